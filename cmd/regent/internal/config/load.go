package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"regent/coordinator"
	"regent/coordinator/api"
)

// Load works out a node's settings from the flags of AddNodeFlags, from environ's NAME=VALUE pairs, and
// from the file that either names. It reads no other file and contacts nothing.
func Load(flags *pflag.FlagSet, environ []string) (*Node, error) {
	flagged, err := fromFlags(flags, nodeSettings)
	if err != nil {
		return nil, err
	}
	doc := &document{}
	if path := configPath(flags, environ); path != "" {
		if doc, err = readDocument(path); err != nil {
			return nil, err
		}
	}
	n := &Node{LogFormat: "text"}
	if n.entries, err = resolve(nodeSettings, doc, environ, flagged, n); err != nil {
		return nil, err
	}
	if err := n.takeGroups(doc); err != nil {
		return nil, err
	}
	if err := n.takeHooks(doc); err != nil {
		return nil, err
	}
	if err := n.fillPorts(); err != nil {
		return nil, err
	}
	if doc.sentinel != nil {
		if err := n.applyImplied(doc); err != nil {
			return nil, err
		}
	}
	if err := n.fillIdentity(environ); err != nil {
		return nil, err
	}
	// With no addresses to choose from, the error gives the fix.
	local, _ := net.InterfaceAddrs()
	if err := n.fillAddresses(doc, local); err != nil {
		return nil, err
	}
	n.noteForming(doc)
	n.Notes = doc.notes
	return n, n.checkTLS()
}

// Getenv returns a variable from a list of NAME=VALUE pairs.
func Getenv(environ []string, name string) (value string) {
	for _, pair := range environ {
		if rest, ok := strings.CutPrefix(pair, name+"="); ok {
			value = rest
		}
	}
	return value
}

// yamlStart does not match a directive whose value starts with a colon, such as `bind ::1`.
var yamlStart = regexp.MustCompile(`^(---|%YAML|\{|- |["']?[\w-]+["']?(:|\s+:(\s|$)))`)

// readDocument tells the formats apart by the file's extension, or else by its first statement.
func readDocument(path string) (*document, error) {
	budget := maxFileBytes
	text, err := readFile(path, &budget)
	if err != nil {
		return nil, err
	}
	// Left by a failed copy, it would otherwise start a cluster of one.
	if strings.TrimSpace(text) == "" {
		return nil, fmt.Errorf("%s is empty; restore it, or leave out --config to run on the defaults", path)
	}
	if slices.Contains([]string{".yaml", ".yml"}, strings.ToLower(filepath.Ext(path))) {
		return parseYAML(path, text, (*yamlReader).readNode)
	}
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); yamlStart.MatchString(line) {
			return parseYAML(path, text, (*yamlReader).readNode)
		} else if line != "" && line[0] != '#' {
			break
		}
	}
	return parseSentinel(path, text, func(path string) (string, error) { return readFile(path, &budget) })
}

func (n *Node) takeGroups(doc *document) error {
	n.Groups = make(map[string]api.GroupSpec, len(doc.groups))
	n.groupEntries = make(map[string]section, len(doc.groups))
	for _, g := range doc.groups {
		// A node must be able to start while Redis is down.
		group := spec{AllowUnreachable: true, Paused: n.paused}
		group.RenameCommands = g.renames
		if err := apply(groupSettings, g.settings, &group, validPatch); err != nil {
			return err
		}
		if group.Addr == "" {
			return g.at.errorf("the group %.40q has no addr; give any member's HOST:PORT", g.name)
		}
		if err := group.Validate(g.name); err != nil {
			return g.at.errorf("%w", err)
		}
		if (group.TLSCertFile == nil) != (group.TLSKeyFile == nil) {
			return g.at.errorf("the group %q needs both tls-cert-file and tls-key-file, or neither", g.name)
		}
		if group.TLS == nil && cmp.Or(group.TLSCAFile, group.TLSCertFile, group.TLSServerName) != nil {
			return g.at.errorf("the group %q has TLS settings, but TLS is off; add tls: true", g.name)
		}
		n.Groups[g.name], n.groupEntries[g.name] = group, g.settings
	}
	return nil
}

func (n *Node) takeHooks(doc *document) error {
	for _, h := range doc.hooks {
		var hook coordinator.Hook
		if err := apply(hookSettings, h.settings, &hook, nil); err != nil {
			return err
		}
		if hook == (coordinator.Hook{Group: hook.Group}) {
			return h.at.errorf("this hook does nothing; give it a notification-script, a client-reconfig-script or a webhook")
		}
		n.Hooks = append(n.Hooks, hook)
	}
	return nil
}

func (n *Node) fillPorts() error {
	n.Port = cmp.Or(n.Port, defaultPort)
	n.HTTPPort = cmp.Or(n.HTTPPort, n.Port+httpOffset)
	n.PeerPort = cmp.Or(n.PeerPort, n.Port+peerOffset)
	switch {
	case max(n.HTTPPort, n.PeerPort) > 65535:
		return n.entries["port"].at.errorf("port %d leaves no room for the ports 1000 and 2000 above it; set http-port and peer-port", n.Port)
	case n.Port == n.HTTPPort || n.Port == n.PeerPort || n.HTTPPort == n.PeerPort:
		return fmt.Errorf("port, http-port and peer-port are %d, %d and %d; give three different ports", n.Port, n.HTTPPort, n.PeerPort)
	}
	for i, peer := range n.Join {
		if _, _, err := net.SplitHostPort(peer); err != nil {
			n.Join[i] = net.JoinHostPort(peer, strconv.Itoa(n.PeerPort))
		}
	}
	n.Join = distinct(n.Join)
	return nil
}

func (n *Node) fillIdentity(environ []string) (err error) {
	if n.Name == "" {
		if n.Name, err = machineName(); err != nil {
			return err
		}
	}
	if n.DataDir == "" {
		state, home := Getenv(environ, "XDG_STATE_HOME"), Getenv(environ, "HOME")
		if state == "" && home == "" {
			return errors.New("there is no home directory to keep the node's state in; give --data-dir")
		}
		n.DataDir = filepath.Join(cmp.Or(state, filepath.Join(home, ".local", "state")), "regent", url.PathEscape(n.Name))
	}
	return nil
}

// noteForming warns of what may keep a new cluster from forming, or let two form.
func (n *Node) noteForming(doc *document) {
	if 0 < n.Expect && n.Expect <= len(n.Join)/2 {
		doc.notef(n.entries["expect"].at, "two sets of the %d nodes in join could each form a cluster; give more than half", len(n.Join))
	}
	var quorum int
	var highest *groupSection
	for _, g := range doc.groups {
		if q := n.Groups[g.name].Quorum; q != nil && *q > quorum {
			quorum, highest = *q, g
		}
	}
	switch {
	case quorum <= len(n.Join)+1:
	case len(n.Join) == 0:
		doc.notef(highest.at, "the quorum is %d, so alone this node can never fail over; it forms no cluster until %[1]d nodes with its secret have met through this master, or through --join", quorum)
	default:
		doc.notef(highest.at, "the quorum is %d, and join names only %d; no cluster forms until %[1]d nodes have met, since fewer could never fail over", quorum, len(n.Join))
	}
}

func machineName() (string, error) {
	name, err := os.Hostname()
	if err != nil {
		return "", fmt.Errorf("the host name is unknown (%w); give --name", err)
	}
	return name, nil
}

func (n *Node) checkTLS() error {
	for _, prefix := range []string{"http-tls-", "sentinel-tls-"} {
		cert, key, ca := n.entries[prefix+"cert-file"], n.entries[prefix+"key-file"], n.entries[prefix+"client-ca-file"]
		if cert.value+key.value+ca.value != "" && (cert.value == "" || key.value == "") {
			return cmp.Or(cert.at, key.at, ca.at).errorf("TLS needs both %scert-file and %skey-file", prefix, prefix)
		}
	}
	return nil
}
