package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"regent/cmd/regent/internal/config"
)

// usageError is a command line that could never work, whatever the cluster's state.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// command returns a command whose arguments are those that use names; brackets mark one as optional.
// Surplus arguments are not quoted, as one may be a secret.
func command(use, short string, run func(*cobra.Command, []string) error) *cobra.Command {
	names := strings.Fields(use)[1:]
	return &cobra.Command{
		Use: use, Short: short, RunE: run,
		Args: func(cmd *cobra.Command, args []string) error {
			switch empty := slices.Index(args, ""); {
			case len(args) > len(names):
				return usagef("too many arguments; the form is `%s`", cmd.UseLine())
			case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
				return usagef("%s is missing; the form is `%s`", names[len(args)], cmd.UseLine())
			case empty >= 0:
				return usagef("%s is empty", strings.Trim(names[empty], "[]"))
			}
			return nil
		},
	}
}

// optional returns the one optional argument, or "".
func optional(args []string) string { return strings.Join(args, "") }

// family returns a command that only holds others.
func family(name, short string, members ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short}
	cmd.AddCommand(members...)
	return dispatching(cmd)
}

// dispatching makes a missing or unknown subcommand wrong usage, where cobra would print help and succeed.
func dispatching(cmd *cobra.Command) *cobra.Command {
	cmd.Args = cobra.ArbitraryArgs
	cmd.FParseErrWhitelist.UnknownFlags = true
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var names []string
		for _, sub := range cmd.Commands() {
			if sub.IsAvailableCommand() {
				names = append(names, sub.Name())
			}
		}
		choices := "choose from " + strings.Join(names, ", ")
		if len(args) > 0 {
			return usagef("unknown command %.40q; %s", args[0], config.Suggest(args[0], names, choices))
		}
		if !cmd.HasParent() {
			cmd.SetOut(cmd.ErrOrStderr())
			return errors.Join(cmd.Help(), usagef("a command is missing"))
		}
		return usagef("a command is missing; %s", choices)
	}
	return cmd
}

// flagError names an unknown flag without the value that came with it.
func flagError(cmd *cobra.Command, err error) error {
	unknown := new(pflag.NotExistError)
	if !errors.As(err, &unknown) {
		return err
	}
	name := unknown.GetSpecifiedName()
	if unknown.GetSpecifiedShortnames() != "" {
		return usagef("unknown flag -%.1s; long flags start with two dashes", name)
	}
	var names []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, "--"+f.Name) })
	if slices.Contains([]string{"password", "secret", "token", "admin-token", "client-password"}, name) && cmd.Flags().Lookup(name+"-file") != nil {
		return usagef("there is no --%s, because other users can read a process's arguments; use --%s-file", name, name)
	}
	return usagef("unknown flag --%s; %s", name, config.Suggest("--"+name, names, "this command has no such flag"))
}
