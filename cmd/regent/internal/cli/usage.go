package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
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
			case len(args) > len(names) && slices.Contains([]string{"true", "false", "yes", "no"}, args[len(args)-1]):
				return usagef("too many arguments; a switch takes its value after an equals sign, as in --FLAG=false")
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

// parentCommand returns a command that only holds others.
func parentCommand(name, short string, members ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short}
	cmd.AddCommand(members...)
	return dispatching(cmd)
}

// dispatching makes a missing or unknown subcommand wrong usage, where cobra would print help and succeed.
func dispatching(cmd *cobra.Command) *cobra.Command {
	cmd.Args = cobra.ArbitraryArgs
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return unknownCommand(cmd, args[0])
		}
		if !cmd.HasParent() {
			cmd.SetOut(cmd.ErrOrStderr())
			return errors.Join(cmd.Help(), usagef("a command is missing"))
		}
		return usagef("a command is missing; choose from %s", strings.Join(subcommands(cmd), ", "))
	}
	return cmd
}

func subcommands(cmd *cobra.Command) (names []string) {
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			names = append(names, sub.Name())
		}
	}
	return names
}

// unknownCommand looks for the word one level down before it looks for a misspelling.
func unknownCommand(parent *cobra.Command, word string) error {
	var nested []string
	for _, family := range parent.Commands() {
		if slices.Contains(subcommands(family), word) {
			nested = append(nested, strconv.Quote(family.Name()+" "+word))
		}
	}
	if len(nested) > 0 {
		return usagef("unknown command %q; did you mean %s?", word, strings.Join(nested, " or "))
	}
	names := subcommands(parent)
	return usagef("unknown command %.40q; %s", word, config.Suggest(word, names, "choose from "+strings.Join(names, ", ")))
}

// helpCommand replaces cobra's, which succeeds for any topic.
func helpCommand() *cobra.Command {
	return &cobra.Command{
		Use: "help [COMMAND]", Short: "Describe a command",
		RunE: func(cmd *cobra.Command, args []string) error {
			topic, rest, err := cmd.Root().Find(args)
			if err != nil {
				return usageError{err}
			}
			if len(rest) > 0 && topic.HasSubCommands() {
				return unknownCommand(topic, rest[0])
			}
			topic.InitDefaultHelpFlag()
			return topic.Help()
		},
		ValidArgsFunction: func(cmd *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
			topic, _, _ := cmd.Root().Find(args)
			return subcommands(topic), cobra.ShellCompDirectiveNoFileComp
		},
	}
}

// flagValues says what each type of flag takes, in place of the message of Go's parser.
var flagValues = map[string]string{
	"duration": "a number with a unit, such as 500ms or 5s",
	"bool":     "true or false",
	"int":      "a whole number",
	"int64":    "a whole number",
	"uint":     "a whole number, 0 or more",
}

// flagError names an unknown flag without the value that came with it.
func flagError(cmd *cobra.Command, err error) error {
	// The flag may well be right for the command that was meant.
	if words := cmd.Flags().Args(); cmd.HasSubCommands() && len(words) > 0 {
		return unknownCommand(cmd, words[0])
	}
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok && flagValues[invalid.GetFlag().Value.Type()] != "" {
		flag := invalid.GetFlag()
		return usagef("--%s cannot be %.40q; give %s", flag.Name, invalid.GetValue(), flagValues[flag.Value.Type()])
	}
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	name := unknown.GetSpecifiedName()
	if unknown.GetSpecifiedShortnames() != "" {
		return usagef("unknown flag -%.1s; long flags start with two dashes", name)
	}
	var names []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, "--"+f.Name) })
	if slices.Contains([]string{"password", "secret", "token", "admin-token", "client-password", "redis-password"}, name) && cmd.Flags().Lookup(name+"-file") != nil {
		return usagef("there is no --%s, because other users can read a process's arguments; use --%s-file", name, name)
	}
	advice := "this command has no such flag"
	if cmd.HasSubCommands() {
		advice = "name a command first, one of " + strings.Join(subcommands(cmd), ", ")
	}
	return usagef("unknown flag --%s; %s", name, config.Suggest("--"+name, names, advice))
}
