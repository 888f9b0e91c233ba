package config

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"regent/internal/address"
)

// Conversion is a sentinel.conf in Regent's own format.
type Conversion struct {
	YAML string `json:"yaml"`
	// Notes name what was left out. They are also comments in YAML.
	Notes []Note `json:"notes"`
	// HasSecrets means that YAML holds passwords, as its source did.
	HasSecrets bool `json:"has_secrets"`
}

// Convert translates the sentinel.conf at path into a regent.yaml that runs the same node.
func Convert(path string) (Conversion, error) {
	doc, err := readDocument(path)
	if err != nil {
		return Conversion{}, err
	}
	if doc.sentinel == nil {
		return Conversion{}, place{source: path}.errorf("this is YAML already; give a sentinel.conf")
	}
	return convert(doc)
}

func convert(doc *document) (Conversion, error) {
	n, in := new(Node), doc.sentinel
	if err := cmp.Or(apply(nodeSettings, doc.node, n, nil), n.takeGroups(doc), n.takeHooks(doc)); err != nil {
		return Conversion{}, err
	}
	if in.closed.line != 0 && n.ClientPassword.Value == "" {
		doc.node["client-password-file"] = entry{value: "/etc/regent/client-password"}
		doc.notef(in.closed, "Sentinel kept clients out with ACL users; put a password for them in /etc/regent/client-password")
	}
	port := cmp.Or(n.Port, defaultPort)
	name, dataDir, err := in.nameAndDataDir(port)
	if err != nil {
		return Conversion{}, err
	}
	if port != defaultPort {
		doc.node["name"] = entry{value: name}
	}
	doc.node["data-dir"] = entry{value: dataDir}
	if n.Bind == "" && n.usesOtherMachines() {
		n.Bind = "0.0.0.0"
		doc.node["bind"] = entry{value: n.Bind}
	}
	switch {
	case n.Bind == "":
		doc.notef(in.file, "Sentinel listened on every address, and this listens on 127.0.0.1; to serve other machines, set bind and secret-file")
	case !address.LoopbackHost(n.Bind):
		doc.notef(in.file, "to serve other machines Regent needs a cluster secret; %s", secretAdvice)
	}

	result := Conversion{Notes: append([]Note{}, doc.notes...)}
	result.YAML, err = result.render(doc)
	return result, err
}

func scalar(text string) *yaml.Node {
	n := &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
	if strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' }) || text == "<<" {
		n.Style = yaml.DoubleQuotedStyle
	}
	return n
}

func put(mapping *yaml.Node, key string, value *yaml.Node) {
	if value.Kind == yaml.ScalarNode || len(value.Content) > 0 {
		mapping.Content = append(mapping.Content, scalar(key), value)
	}
}

func renderSection[T any](c *Conversion, settings []setting[T], entries section) *yaml.Node {
	mapping := &yaml.Node{Kind: yaml.MappingNode}
	for _, s := range settings {
		e, ok := entries[s.key]
		if !ok {
			continue
		}
		value := scalar(e.value)
		switch s.kind {
		case kindNumber, kindSwitch:
			value.Tag = ""
		case kindSecret:
			c.HasSecrets = true
		case kindList:
			value = &yaml.Node{Kind: yaml.SequenceNode}
			for _, item := range splitList(e.value) {
				value.Content = append(value.Content, scalar(item))
			}
		}
		put(mapping, s.key, value)
	}
	return mapping
}

func (c *Conversion) render(doc *document) (string, error) {
	root := renderSection(c, nodeSettings, doc.node)
	groups, hooks := &yaml.Node{Kind: yaml.MappingNode}, &yaml.Node{Kind: yaml.SequenceNode}
	for _, g := range doc.groups {
		group, renames := renderSection(c, groupSettings, g.settings), &yaml.Node{Kind: yaml.MappingNode}
		for _, command := range slices.Sorted(maps.Keys(g.renames)) {
			c.HasSecrets = true
			put(renames, command, scalar(g.renames[command]))
		}
		put(group, "rename-commands", renames)
		put(groups, g.name, group)
	}
	for _, h := range doc.hooks {
		hooks.Content = append(hooks.Content, renderSection(c, hookSettings, h.settings))
	}
	put(root, "groups", groups)
	put(root, "hooks", hooks)

	var out bytes.Buffer
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	if err := cmp.Or(encoder.Encode(root), encoder.Close()); err != nil {
		return "", err
	}
	if len(c.Notes) > 0 {
		out.WriteString("\n# Notes on the original:\n")
	}
	for _, note := range c.Notes {
		out.WriteString("# " + strings.Join(strings.FieldsFunc(note.String(), func(r rune) bool { return !unicode.IsPrint(r) }), " ") + "\n")
	}
	return out.String(), nil
}
