package config

import (
	"errors"
	"io"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// yamlReader walks the syntax tree, which unlike a decoded struct knows every line and coerces nothing.
type yamlReader struct {
	path string
	// items and bytes count what aliases can multiply.
	items, bytes int
}

// pair is one key of a mapping, with its value.
type pair struct {
	key   string
	at    place
	value *yaml.Node
}

// parseYAML has readRoot read the one document in text.
func parseYAML(path, text string, readRoot func(*yamlReader, *yaml.Node, *document) error) (*document, error) {
	if err := checkMarks(path, text); err != nil {
		return nil, err
	}
	r := &yamlReader{path: path}
	doc := &document{node: section{}}
	decoder := yaml.NewDecoder(strings.NewReader(text))
	for seen := false; ; {
		var root yaml.Node
		switch err := decoder.Decode(&root); {
		case errors.Is(err, io.EOF):
			return doc, nil
		case err != nil:
			return nil, syntaxError(path, text, err)
		case isEmpty(root.Content[0]):
		case seen:
			return nil, r.at(&root).errorf("a second document starts here; remove the --- and merge the two")
		default:
			seen = true
			if err := readRoot(r, root.Content[0], doc); err != nil {
				return nil, err
			}
		}
	}
}

// checkMarks bounds the syntax tree before the library builds it. Each mark begins at most a key and a value,
// or a comment.
func checkMarks(path, text string) error {
	at, marks := place{source: path}, 0
	for line := range strings.Lines(text) {
		at.line++
		for i := range len(line) {
			if strings.IndexByte(",:?[{#", line[i]) >= 0 || line[i] == '-' && (i+1 == len(line) || line[i+1] <= ' ' || line[i+1] > '~') {
				marks++
			}
		}
		if marks > maxItems/2 {
			return at.errorf("the file has over %d keys, items and comments; %s", maxItems/2, overLimitAdvice)
		}
	}
	return nil
}

var (
	yamlError     = regexp.MustCompile(`^yaml: (?:line (\d+): )?(.*)`)
	unknownAnchor = regexp.MustCompile(`^unknown anchor '(.*)' referenced`)
)

// yamlMistakes are causes that the library reports in other words, or on another line.
var yamlMistakes = []struct {
	pattern *regexp.Regexp
	message string
}{
	{regexp.MustCompile(`[^\P{Cc}\n\t]`), "this line holds a control character; remove it"},
	{regexp.MustCompile(`(?m)^ *\t[ \t]*[^#\s]`), "this line is indented with a tab, which YAML forbids; use spaces"},
	{regexp.MustCompile("(?m)^```"), "this line is a Markdown fence that was copied with the text; remove it"},
	{regexp.MustCompile(`(?m)^[^#"'\n]*[^\P{Zs} ]`), errTypography.Error()},
	{regexp.MustCompile(`(?m)^ *[a-z-]+:[^\s]`), "a space must follow the colon"},
}

// syntaxError rewords the library's error, which has its line only as text.
func syntaxError(path, text string, err error) error {
	at, problem := place{path, 1}, "this is not YAML"
	if m := yamlError.FindStringSubmatch(err.Error()); m != nil {
		line, _ := strconv.Atoi(m[1])
		at.line, problem = max(line, 1), m[2]
	}
	lineOf := func(offset int) int { return 1 + strings.Count(text[:max(offset, 0)], "\n") }
	// The anchor's name may be a password that begins with *.
	if m := unknownAnchor.FindStringSubmatch(problem); m != nil {
		at.line = lineOf(strings.Index(text, "*"+m[1]))
		return at.errorf("a value that starts with * refers to an anchor, and there is none by that name; put the value in quotes")
	}
	for _, slip := range yamlMistakes {
		if found := slip.pattern.FindStringIndex(text); found != nil {
			return place{path, lineOf(found[0])}.errorf("%s", slip.message)
		}
	}
	return at.errorf("%s; check the indentation and the colons here and just below, and quote values that hold punctuation", problem)
}

func (r *yamlReader) at(n *yaml.Node) place { return place{r.path, n.Line} }

func isEmpty(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }

// follow resolves an alias, and refuses a tag, which would swallow the start of a value.
func (r *yamlReader) follow(n *yaml.Node) (*yaml.Node, error) {
	at := r.at(n)
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	if r.items, r.bytes = r.items+1, r.bytes+len(n.Value); r.items > maxItems || r.bytes > maxFileBytes {
		return nil, at.errorf("the aliases expand to too much; write the values out")
	}
	if n.Style&yaml.TaggedStyle != 0 && n.Tag != "!!str" {
		return nil, at.errorf("a value that starts with ! is a YAML tag; put the value in quotes")
	}
	return n, nil
}

// pairs returns a mapping's own keys, then those that << merges in. want describes the mapping.
func (r *yamlReader) pairs(n *yaml.Node, want string, depth int) ([]pair, error) {
	at := r.at(n)
	n, err := r.follow(n)
	switch {
	case err != nil || isEmpty(n):
		return nil, err
	case n.Kind != yaml.MappingNode:
		return nil, at.errorf("expected %s", want)
	case depth > 8:
		return nil, at.errorf("<< is nested too deeply, or merges a mapping into itself")
	}
	var own, merged []pair
	lines := map[string]int{}
	for kv := range slices.Chunk(n.Content, 2) {
		key, err := r.follow(kv[0])
		if err != nil {
			return nil, err
		}
		if key.Kind != yaml.ScalarNode {
			return nil, r.at(kv[0]).errorf("expected %s", want)
		}
		if first, repeated := lines[key.Value]; repeated {
			return nil, r.at(kv[0]).errorf("the key %s is already on line %d; keep one", quoteKeyword(key.Value), first)
		}
		lines[key.Value] = kv[0].Line
		if key.Tag != "!!merge" {
			own = append(own, pair{key.Value, r.at(kv[0]), kv[1]})
			continue
		}
		for _, source := range itemsOf(kv[1]) {
			more, err := r.pairs(source, want, depth+1)
			if err != nil {
				return nil, err
			}
			merged = append(merged, more...)
		}
	}
	for _, p := range merged {
		if _, overridden := lines[p.key]; !overridden {
			lines[p.key], own = p.at.line, append(own, p)
		}
	}
	return own, nil
}

// itemsOf takes anything but a list as a list of one.
func itemsOf(n *yaml.Node) []*yaml.Node {
	if n.Kind == yaml.SequenceNode {
		return n.Content
	}
	return []*yaml.Node{n}
}

// text returns a value as it was written: 007 and no stay text until a setting parses them.
func (r *yamlReader) text(p pair, k kind) (string, error) {
	n, err := r.follow(p.value)
	switch {
	case err != nil:
		return "", err
	case n.Kind == yaml.MappingNode && k == kindListeners:
		return r.listeners(p.value)
	case n.Kind == yaml.SequenceNode && k.isList():
		items := make([]string, len(n.Content))
		for i, item := range n.Content {
			if k == kindListeners && item.Kind == yaml.MappingNode {
				items[i], err = r.listeners(item)
			} else {
				items[i], err = r.text(pair{p.key, r.at(item), item}, kindText)
			}
			if err != nil {
				return "", err
			}
		}
		return strings.Join(items, ","), nil
	case n.Kind != yaml.ScalarNode:
		return "", p.at.errorf("expected a single value; put it in quotes if it holds brackets, braces or a colon")
	case isEmpty(n), n.Value == "" && k == kindSecret:
		return "", p.at.errorf("the value is missing; give one, in quotes if it starts with # or &, or remove the line")
	case n.Style == 0 && hasTypography(n.Value):
		return "", p.at.errorf("%w", errTypography)
	case n.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0:
		return absolute(k, filepath.Dir(r.path), strings.TrimRight(n.Value, "\n")), nil
	}
	return absolute(k, filepath.Dir(r.path), n.Value), nil
}

// readSection reads a mapping of settings. nested reads the keys that hold more than one value.
func readSection[T any](r *yamlReader, n *yaml.Node, what string, settings []setting[T], nested map[string]func(*yaml.Node) error) (section, error) {
	pairs, err := r.pairs(n, what+" settings, each as `key: value` on its own line", 0)
	if err != nil {
		return nil, err
	}
	entries := section{}
	for _, p := range pairs {
		i := slices.IndexFunc(settings, func(s setting[T]) bool { return s.key == p.key })
		switch {
		case i >= 0:
			var text string
			text, err = r.text(p, settings[i].kind)
			entries[p.key] = entry{text, p.at}
		case nested[p.key] != nil:
			err = nested[p.key](p.value)
		default:
			err = unknownKey(p, what, append(keysOf(settings), slices.Sorted(maps.Keys(nested))...))
		}
		if err != nil {
			return nil, err
		}
	}
	return entries, nil
}

func unknownKey(p pair, what string, known []string) error {
	advice := Suggest(p.key, known, "the keys here are "+strings.Join(known, ", "))
	nodeKey := slices.Contains(keysOf(nodeSettings), p.key) || p.key == "groups" || p.key == "hooks"
	switch {
	case what == "gateway" && nodeKey:
		advice = "it is a node's, and a gateway needs a file of its own"
	case what == "gateway":
	case slices.Contains(keysOf(groupSettings), p.key):
		advice = "it is a group's setting, so indent it under the group's name in groups"
	case nodeKey:
		advice = "it belongs at the top level, with no indentation"
	case slices.Contains(keysOf(hookSettings), p.key) && closest(p.key, known) == "":
		advice = "it belongs in an item of the list hooks"
	}
	return p.at.errorf("unknown %s setting %s; %s", what, quoteKeyword(p.key), advice)
}

func (r *yamlReader) readNode(n *yaml.Node, doc *document) (err error) {
	for i, key := range n.Content {
		if n.Kind == yaml.MappingNode && i%2 == 0 && (key.Value == "listen" || key.Value == "listen-reads") {
			return r.at(key).errorf("%s is %w; give the file to that command, or use bind and port for a node", key.Value, ErrGatewayFile)
		}
	}
	doc.node, err = readSection(r, n, "node", nodeSettings, map[string]func(*yaml.Node) error{
		"groups": func(n *yaml.Node) error { return r.readGroups(n, doc) },
		"hooks":  func(n *yaml.Node) error { return r.readHooks(n, doc) },
	})
	return err
}

func (r *yamlReader) readGateway(n *yaml.Node, doc *document) (err error) {
	doc.node, err = readSection(r, n, "gateway", gatewaySettings, nil)
	return err
}

// listeners turns a mapping from groups to addresses into a list of GROUP=ADDR.
func (r *yamlReader) listeners(n *yaml.Node) (string, error) {
	pairs, err := r.pairs(n, "each group's name as a key, with its address as the value", 0)
	if err != nil {
		return "", err
	}
	items := make([]string, len(pairs))
	for i, p := range pairs {
		addr, err := r.text(p, kindText)
		if err != nil {
			return "", err
		}
		items[i] = p.key + "=" + addr
		if _, err := parseListener(items[i]); err != nil {
			return "", p.at.errorf("%w", err)
		}
	}
	return strings.Join(items, ","), nil
}

func (r *yamlReader) readGroups(n *yaml.Node, doc *document) error {
	pairs, err := r.pairs(n, "each group's name as a key, with its settings indented below it", 0)
	if err != nil {
		return err
	}
	if len(pairs) > maxSections {
		return pairs[maxSections].at.errorf("the file has over %d groups; %s", maxSections, overLimitAdvice)
	}
	for _, p := range pairs {
		g := &groupSection{name: p.key, at: p.at}
		g.settings, err = readSection(r, p.value, "group", groupSettings, map[string]func(*yaml.Node) error{
			"rename-commands": func(n *yaml.Node) error { return r.readRenames(n, g) },
		})
		if err != nil {
			return err
		}
		doc.groups = append(doc.groups, g)
	}
	return nil
}

func (r *yamlReader) readRenames(n *yaml.Node, g *groupSection) error {
	pairs, err := r.pairs(n, "each command as a key, with its new name as the value", 0)
	if err != nil {
		return err
	}
	for _, p := range pairs {
		renamed, err := r.text(p, kindSecret)
		if err != nil {
			return err
		}
		if err := g.rename(p.at, p.key, renamed); err != nil {
			return err
		}
	}
	return nil
}

func (r *yamlReader) readHooks(n *yaml.Node, doc *document) error {
	if isEmpty(n) {
		return nil
	}
	for _, item := range itemsOf(n) {
		if len(doc.hooks) == maxSections {
			return r.at(item).errorf("the file has over %d hooks; a hook with no group serves all groups", maxSections)
		}
		settings, err := readSection(r, item, "hook", hookSettings, nil)
		if err != nil {
			return err
		}
		doc.hooks = append(doc.hooks, hookSection{r.at(item), settings})
	}
	return nil
}
