package cli

import (
	"cmp"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"regent/cmd/regent/internal/config"
	"regent/cmd/regent/internal/display"
)

func (a *app) configCommand() *cobra.Command {
	return parentCommand("config", "Check a node's or a gateway's settings, or convert a sentinel.conf", a.checkCommand(), a.convertCommand())
}

// takeFileArgument lets a file be named without --config.
func takeFileArgument(cmd *cobra.Command, args []string) error {
	switch {
	case len(args) == 0:
		return nil
	case cmd.Flags().Changed("config"):
		return usagef("the file is given twice; keep the argument or --config")
	}
	return cmd.Flags().Set("config", args[0])
}

// checkedGroup is what `config check` says of a group. It leaves out all that may be secret.
type checkedGroup struct {
	Name     string         `json:"name"`
	Addrs    []string       `json:"addrs"`
	Paused   bool           `json:"paused"`
	Settings []config.Value `json:"settings"`
}

func (a *app) checkCommand() *cobra.Command {
	var skipFiles bool
	cmd := command("check [FILE]", "Show the settings that serve would use, and find mistakes", func(cmd *cobra.Command, args []string) error {
		if err := takeFileArgument(cmd, args); err != nil {
			return err
		}
		node, err := config.Load(cmd.Flags(), a.Environ)
		if errors.Is(err, config.ErrGatewayFile) {
			return a.checkGateway(cmd, skipFiles)
		} else if err != nil {
			return err
		}
		if skipFiles {
			node.AssumeFiles()
		} else if err := node.CheckFiles(); err != nil {
			return err
		}
		if err := node.Validate(); err != nil {
			return err
		}
		groups := []checkedGroup{}
		for _, name := range slices.Sorted(maps.Keys(node.Groups)) {
			g := node.Groups[name]
			groups = append(groups, checkedGroup{name, append([]string{g.Addr}, g.Members...), g.Paused, node.GroupValues(name)})
		}
		a.show(map[string]any{"settings": node.Values(), "groups": groups, "hooks": len(node.Hooks), "notes": orEmpty(node.Notes)}, func() {
			a.showValues(node.Values())
			for _, g := range groups {
				a.out.Blank()
				a.out.Linef("group %s: %s%s", a.out.Paint(display.Bold, g.Name), strings.Join(g.Addrs, ", "), map[bool]string{true: " (paused)"}[g.Paused])
				a.out.Table("  ", a.valueRows(g.Settings))
			}
			a.out.Blank()
			showNotes(a.out, node.Notes)
			a.out.Linef("%s %s, %s.", a.out.Paint(display.Good, "The settings are valid:"), display.Count(len(groups), "group"), display.Count(len(node.Hooks), "hook"))
		})
		return nil
	})
	cmd.Long = "Read the same flags, variables and file as serve, and show the result.\nA file with listen or listen-reads is read as a gateway's. Nothing is started."
	config.AddNodeFlags(cmd.Flags())
	cmd.Flags().BoolVar(&skipFiles, "skip-files", false, "do not open the secrets, certificates and scripts that are named, as for another machine")
	return cmd
}

func (a *app) checkGateway(cmd *cobra.Command, skipFiles bool) error {
	g, err := config.LoadGateway(cmd.Flags(), a.Environ)
	if err == nil && !skipFiles {
		err = g.ReadFiles()
	}
	if err != nil {
		return err
	}
	a.show(map[string]any{"gateway": true, "settings": g.Values(), "notes": orEmpty(g.Notes)}, func() {
		a.showValues(g.Values())
		a.out.Blank()
		showNotes(a.out, g.Notes)
		a.out.Linef("%s a gateway with %s.", a.out.Paint(display.Good, "The settings are valid:"), display.Count(len(g.Listen)+len(g.ListenReads), "listener"))
	})
	return nil
}

func (a *app) showValues(values []config.Value) {
	a.out.Table("", append([][]display.Text{a.out.Header("SETTING", "VALUE", "FROM")}, a.valueRows(values)...))
}

func (a *app) valueRows(values []config.Value) (rows [][]display.Text) {
	for _, v := range values {
		rows = append(rows, []display.Text{display.Safe(v.Key), display.Safe(v.Value), a.out.Paint(display.Dim, v.From)})
	}
	return rows
}

func showNotes(s *display.Screen, notes []config.Note) {
	for _, note := range notes {
		s.Linef("%s %s", s.Paint(display.Warn, "note:"), note)
	}
}

func (a *app) convertCommand() *cobra.Command {
	var source, output string
	cmd := command("convert [FILE]", "Print a sentinel.conf as a regent.yaml", func(cmd *cobra.Command, args []string) error {
		if err := takeFileArgument(cmd, args); err != nil {
			return err
		}
		if source = cmp.Or(source, a.getenv("REGENT_CONFIG")); source == "" {
			return usagef("FILE is missing; give the sentinel.conf to convert")
		}
		result, err := config.Convert(source)
		if err != nil {
			return err
		}
		if output == "" {
			a.show(result, func() { _, _ = a.out.Write([]byte(result.YAML)) })
		} else {
			if _, err := os.Lstat(output); !errors.Is(err, os.ErrNotExist) {
				return cmp.Or(err, errors.New(output+" exists, and is not overwritten; name another file"))
			}
			if err := writePrivate(output, []byte(result.YAML)); err != nil {
				return err
			}
			a.show(map[string]any{"file": output, "notes": result.Notes}, func() { a.out.Linef("Wrote %s.", output) })
		}
		if !a.json {
			showNotes(a.diag, result.Notes)
			if result.HasSecrets && output == "" {
				a.diag.Linef("The YAML holds the original's passwords. --output writes it so that only you can read it.")
			}
		}
		return nil
	})
	cmd.Long = "Print a sentinel.conf as a regent.yaml.\nEach directive that has no effect in Regent is reported."
	cmd.Flags().StringVar(&source, "config", "", "the sentinel.conf, in place of `FILE`")
	cmd.Flags().StringVarP(&output, "output", "o", "", "write to this new `FILE`, readable only by its owner")
	return cmd
}
