package cli

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

// This file does without cobra's templates. A template can call any method by its name, so with one in the program the
// linker must keep every exported method of every type. That nearly doubles the code, which a node holds in memory.

// printUsage writes the part of a command's help that follows its description.
func (a *app) printUsage(cmd *cobra.Command) error {
	var sections []string
	add := func(title, body string) {
		if body = strings.TrimRight(body, " \n"); body != "" {
			sections = append(sections, title+"\n"+body)
		}
	}
	if cmd.HasSubCommands() {
		// A parent command runs only in order to refuse, so it is not shown without a subcommand.
		add("Usage:", "  "+cmd.CommandPath()+" [command]")
	} else {
		add("Usage:", "  "+cmd.UseLine())
	}
	add("Examples:", cmd.Example)
	ungrouped := "Available Commands:"
	for _, group := range cmd.Groups() {
		add(group.Title, listCommands(cmd, group.ID))
		ungrouped = "Additional Commands:"
	}
	add(ungrouped, listCommands(cmd, ""))
	add("Flags:", cmd.LocalFlags().FlagUsagesWrapped(a.out.Columns()))
	add("Global Flags:", cmd.InheritedFlags().FlagUsagesWrapped(a.out.Columns()))
	if cmd.HasSubCommands() {
		sections = append(sections, fmt.Sprintf(`Use "%s [command] --help" for more information about a command.`, cmd.CommandPath()))
	}
	_, err := io.WriteString(cmd.OutOrStderr(), strings.Join(sections, "\n\n")+"\n")
	return err
}

// listCommands returns a line for each subcommand in a group.
func listCommands(parent *cobra.Command, group string) string {
	var lines strings.Builder
	for _, sub := range parent.Commands() {
		if sub.GroupID == group && !sub.Hidden {
			fmt.Fprintf(&lines, "  %-*s %s\n", sub.NamePadding(), sub.Name(), sub.Short)
		}
	}
	return lines.String()
}

// withVersionFlag adds --version to the root command. Cobra's own flag takes its wording from a template.
func (a *app) withVersionFlag(root *cobra.Command) *cobra.Command {
	wanted, otherwise := root.Flags().BoolP("version", "v", false, "version for regent"), root.RunE
	root.RunE = func(cmd *cobra.Command, args []string) error {
		if !*wanted {
			return otherwise(cmd, args)
		}
		a.out.Linef("regent %s", a.Version)
		return nil
	}
	return root
}
