package config

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"regent/coordinator/api"
)

// textFlag keeps a flag's text, which is parsed together with the other sources.
type textFlag struct {
	kind kind
	text string
}

func (f *textFlag) String() string { return f.text }
func (f *textFlag) Type() string   { return string(f.kind) }

func (f *textFlag) Set(text string) error {
	if f.kind.isList() && f.text != "" {
		text = f.text + "," + text
	}
	f.text = text
	return nil
}

func addFlags[T any](flags *pflag.FlagSet, settings []setting[T]) {
	flags.SortFlags = false
	for _, s := range settings {
		if s.kind == kindSecret {
			continue
		}
		flag := flags.VarPF(&textFlag{kind: s.kind}, s.key, "", s.help)
		if s.kind == kindSwitch {
			flag.NoOptDefVal = "true"
		}
	}
}

// AddNodeFlags defines the flags that Load reads.
func AddNodeFlags(flags *pflag.FlagSet) {
	flags.Var(&textFlag{kind: kindFile}, "config", "a regent.yaml or a sentinel.conf; it is never written to")
	addFlags(flags, nodeSettings)
}

// AddGroupFlags defines the flags for all of a group's settings, which Patch reads.
func AddGroupFlags(flags *pflag.FlagSet) {
	addFlags(flags, slices.Concat(patchSettings, accessSettings))
}

// AddAccessFlags defines only those that say how to reach Redis.
func AddAccessFlags(flags *pflag.FlagSet) { addFlags(flags, accessSettings) }

// FlagError is a mistake on the command line, as opposed to one in a file or a variable.
type FlagError struct{ error }

// fromFlags returns the flags that were given, once it has found that they can be parsed.
func fromFlags[T any](flags *pflag.FlagSet, settings []setting[T]) (section, error) {
	entries := section{}
	for _, s := range settings {
		flag := flags.Lookup(s.key)
		if flag == nil || !flag.Changed {
			continue
		}
		if text, ours := flag.Value.(*textFlag); ours {
			entries[s.key] = entry{absolute(s.kind, "", text.text), place{source: "--" + s.key}}
		}
	}
	if err := apply(settings, entries, new(T), nil); err != nil {
		return nil, FlagError{err}
	}
	return entries, nil
}

// absolute resolves a path against base, or against the working directory if that is empty.
func absolute(k kind, base, value string) string {
	if !k.isPath() || value == "" || filepath.IsAbs(value) {
		return value
	}
	if path, err := filepath.Abs(filepath.Join(base, value)); err == nil {
		return path
	}
	return value
}

// Patch returns the group settings that were given as flags.
func Patch(flags *pflag.FlagSet) (api.SettingsPatch, error) {
	entries, err := fromFlags(flags, groupSettings)
	if err != nil {
		return api.SettingsPatch{}, err
	}
	var group spec
	if err := apply(groupSettings, entries, &group, validPatch); err != nil {
		return api.SettingsPatch{}, FlagError{err}
	}
	return group.SettingsPatch, nil
}

func validPatch(s *spec) error { return s.SettingsPatch.Validate() }

func variableFor(key string) string {
	return "REGENT_" + strings.ToUpper(strings.ReplaceAll(key, "-", "_"))
}

// fromEnvironment returns the settings among environ's NAME=VALUE pairs. An empty variable is not set.
// One that is meant for another command is no misspelling.
func fromEnvironment[T any](settings []setting[T], environ []string, doc *document) section {
	entries := section{}
	known := slices.Concat(keysOf(settings), keysOf(nodeSettings), keysOf(gatewaySettings), []string{"config"})
	for _, pair := range environ {
		name, value, _ := strings.Cut(pair, "=")
		suffix, ours := strings.CutPrefix(name, "REGENT_")
		if !ours || value == "" {
			continue
		}
		at := place{source: name}
		i := slices.IndexFunc(settings, func(s setting[T]) bool { return variableFor(s.key) == name })
		switch likely := closest(suffix, known); {
		case i < 0 && likely != "" && variableFor(likely) != name:
			doc.notef(at, "this variable has no effect; did you mean %s?", variableFor(likely))
		case i < 0:
		case settings[i].kind == kindNumber && (strings.HasPrefix(value, "tcp://") || strings.HasPrefix(value, "udp://")):
			doc.notef(at, "ignored, since Kubernetes or Docker set it to a service's address; enableServiceLinks: false prevents that")
		default:
			entries[settings[i].key] = entry{absolute(settings[i].kind, "", value), at}
		}
	}
	return entries
}

// resolve gives target the settings of the file, the variables and the flags, and returns the entries that won.
func resolve[T any](settings []setting[T], doc *document, environ []string, flagged section, target *T) (section, error) {
	// A mistake in the file is reported even if a flag hides it today.
	if err := apply(settings, doc.node, new(T), nil); err != nil {
		return nil, err
	}
	entries := section{}
	for _, layer := range []section{doc.node, fromEnvironment(settings, environ, doc), flagged} {
		if err := overlay(entries, layer); err != nil {
			return nil, err
		}
	}
	return entries, apply(settings, entries, target, nil)
}

// configPath is the file that --config or else REGENT_CONFIG names, or "".
func configPath(flags *pflag.FlagSet, environ []string) string {
	if flags.Changed("config") {
		return flags.Lookup("config").Value.String()
	}
	return Getenv(environ, "REGENT_CONFIG")
}

// overlay lays upper over lower. A secret and its file are one setting: either replaces both.
func overlay(lower, upper section) error {
	for _, key := range []string{"secret", "admin-token", "client-password", "token", "redis-password"} {
		value, hasValue := upper[key]
		file, hasFile := upper[key+"-file"]
		if hasValue && hasFile {
			return fmt.Errorf("%s and %s give both %s and %s-file; keep one", value.at, file.at, key, key)
		}
		if hasValue || hasFile {
			delete(lower, key)
			delete(lower, key+"-file")
		}
	}
	maps.Copy(lower, upper)
	return nil
}
