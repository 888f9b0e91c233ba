package config

import (
	"cmp"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"regent/coordinator"
)

// Value is one of a node's settings in force.
type Value struct {
	Key string `json:"key"`
	// Value is "(set)" for a secret.
	Value string `json:"value"`
	// From is FILE:LINE, a variable, a flag or "default".
	From string `json:"from"`
}

// Values lists the settings that were given, and the defaults that depend on the machine or on others.
func (n *Node) Values() []Value {
	derived := map[string]string{
		"name": n.Name, "bind": n.Bind, "advertise": n.Advertise, "data-dir": n.DataDir, "join": strings.Join(n.Join, ","),
		"port": strconv.Itoa(n.Port), "http-port": strconv.Itoa(n.HTTPPort), "peer-port": strconv.Itoa(n.PeerPort),
	}
	return values(nodeSettings, n.entries, derived)
}

// GroupValues lists the settings that the file gives or implies for a group.
func (n *Node) GroupValues(name string) []Value {
	return values(slices.Concat(patchSettings, accessSettings), n.groupEntries[name], nil)
}

func values[T any](settings []setting[T], entries section, derived map[string]string) []Value {
	list := []Value{}
	for _, s := range settings {
		e := entries[s.key]
		value := Value{s.key, cmp.Or(derived[s.key], e.value), cmp.Or(e.at.String(), "default")}
		if value.Value == "" {
			continue
		}
		if s.kind == kindSecret {
			value.Value = "(set)"
		}
		list = append(list, value)
	}
	return list
}

// CheckFiles returns an error for each file that the settings name and that this user cannot use.
func (n *Node) CheckFiles() error {
	var problems []error
	readable := func(what, path string) {
		if path == "" {
			return
		}
		file, err := os.Open(path)
		if err != nil {
			problems = append(problems, fmt.Errorf("%s: %w", what, cannotRead(path, err)))
			return
		}
		file.Close()
	}
	for _, s := range nodeSettings {
		if e := n.entries[s.key]; s.kind == kindFile {
			readable(e.at.String(), e.value)
		}
	}
	for _, pair := range []coordinator.TLS{n.HTTPTLS, n.SentinelTLS} {
		if pair.CertFile == "" || len(problems) > 0 {
			continue
		}
		if _, err := tls.LoadX509KeyPair(pair.CertFile, pair.KeyFile); err != nil {
			problems = append(problems, fmt.Errorf("cannot use the certificate %s with the key %s: %w", pair.CertFile, pair.KeyFile, err))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(n.Groups)) {
		g := n.Groups[name]
		for _, path := range []*string{g.PasswordFile, g.TLSCAFile, g.TLSCertFile, g.TLSKeyFile} {
			if path != nil {
				readable("group "+name, *path)
			}
		}
	}
	for _, hook := range n.Hooks {
		for _, script := range []string{hook.NotificationScript, hook.ClientReconfigScript} {
			if _, err := exec.LookPath(script); script != "" && err != nil {
				problems = append(problems, fmt.Errorf("the script %s is missing or not executable; check the path, and chmod +x it", script))
			}
		}
	}
	return errors.Join(problems...)
}

// AssumeFiles takes the files of the node's secrets and certificates to be sound, so that its other
// settings can be validated on another machine. The node must not be started afterwards.
func (n *Node) AssumeFiles() {
	for _, secret := range []*coordinator.Secret{&n.Secret, &n.AdminToken, &n.ClientPassword} {
		if secret.File != "" {
			*secret = coordinator.Secret{Value: rand.Text()}
		}
	}
	n.HTTPTLS, n.SentinelTLS = coordinator.TLS{}, coordinator.TLS{}
}
