// Package cli holds the commands of the regent binary.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"regent/cmd/regent/internal/config"
	"regent/cmd/regent/internal/display"
	"regent/coordinator/api"
)

// The exit statuses.
const (
	exitDone   = 0
	exitFailed = 1
	exitUsage  = 2
)

// Process is all that a command takes from its surroundings.
type Process struct {
	// Args does not include the program's name.
	Args, Environ  []string
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	Version        string
}

type app struct {
	Process
	out, diag *display.Screen
	json      bool
	remote    remoteFlags
	// running is set once cobra has accepted the command line.
	running bool
}

// errReported fails a command whose output has already said what is wrong.
var errReported = errors.New("a problem was found")

// Run carries out one command line and returns its exit status.
func Run(ctx context.Context, p Process) int {
	a := &app{Process: p}
	a.out, a.diag = display.New(p.Stdout, a.getenv), display.New(p.Stderr, a.getenv)
	root := a.rootCommand()
	root.SetArgs(append([]string{}, p.Args...))
	root.SetOut(a.out)
	root.SetErr(a.diag)
	root.SetUsageFunc(a.printUsage)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil && a.out.Err() != nil {
		err = fmt.Errorf("cannot write the output: %w", a.out.Err())
	}
	switch {
	case err == nil:
		return exitDone
	case errors.Is(err, errReported):
		return exitFailed
	}
	return a.fail(cmd, err)
}

func (a *app) fail(cmd *cobra.Command, err error) int {
	failure := &api.Error{Code: "failed", Message: err.Error()}
	if known := new(api.Error); errors.As(err, &known) {
		failure.Code = known.Code
	}
	misused := !a.running || errors.As(err, new(usageError)) || errors.As(err, new(config.FlagError))
	switch {
	case misused:
		failure.Code = "usage"
	case errors.Is(err, context.Canceled):
		failure.Message = "interrupted"
	case failure.Code == api.CodeUnreachable:
		failure.Message += "; " + reachAdvice(failure.Message)
	case failure.Code == api.CodeUnavailable && cmd.Flags().Lookup("stale") != nil:
		// The node words its advice for HTTP.
		failure.Message = strings.ReplaceAll(failure.Message, "?stale=true", "--stale")
	}
	if a.json {
		a.out.JSON(map[string]any{"error": failure})
	}
	problems := []string{failure.Message}
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		// errors.Join puts each on a line of its own. Any other line break is outside text.
		if lines := strings.Split(failure.Message, "\n"); len(lines) == len(joined.Unwrap()) {
			problems = lines
		}
	}
	for _, problem := range problems {
		a.printProblem(problem)
	}
	if !misused {
		return exitFailed
	}
	if cmd.Name() == "help" {
		cmd = cmd.Root()
	}
	a.diag.Linef("See `%s --help`.", cmd.CommandPath())
	return exitUsage
}

func (a *app) printProblem(problem string) {
	a.diag.Linef("%s %s", a.diag.Paint(display.Bad, "regent:"), problem)
}

func (a *app) getenv(name string) string { return config.Getenv(a.Environ, name) }

// show writes value as JSON if that was asked for, and calls forPeople otherwise.
func (a *app) show(value any, forPeople func()) {
	if a.json {
		a.out.JSON(value)
	} else {
		forPeople()
	}
}

// orEmpty keeps a list from becoming null in JSON.
func orEmpty[T any](list []T) []T { return append([]T{}, list...) }

// interruptible returns a context that ends at the first signal to stop. A second one ends the process.
func interruptible(ctx context.Context, more ...os.Signal) (context.Context, func()) {
	ctx, stop := signal.NotifyContext(ctx, append(more, os.Interrupt, syscall.SIGTERM)...)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "regent",
		Short: "Failover for Redis and Valkey",
		Long: `Regent watches groups of Redis or Valkey servers, and fails them over.
Run "regent demo" to see it work.

Exit status: 0 done, 1 failed or found a problem, 2 wrong usage.`,
		SilenceErrors:    true,
		SilenceUsage:     true,
		PersistentPreRun: func(*cobra.Command, []string) { a.running = true },
	}
	root.PersistentFlags().BoolVar(&a.json, "json", false, "print JSON")
	root.SetFlagErrorFunc(flagError)
	root.SetHelpCommand(helpCommand())
	for _, section := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Run:", []*cobra.Command{a.serveCommand(), a.gatewayCommand(), a.demoCommand(), a.configCommand()}},
		{"Look:", []*cobra.Command{a.statusCommand(), a.masterCommand(), a.replicasCommand(), a.eventsCommand(), a.historyCommand(), a.doctorCommand(), a.verifyCommand()}},
		{"Change:", []*cobra.Command{a.groupCommand(), a.failoverCommand(), a.instanceCommand(), a.clusterCommand()}},
	} {
		root.AddGroup(&cobra.Group{ID: section.title, Title: section.title})
		for _, cmd := range section.commands {
			cmd.GroupID = section.title
			root.AddCommand(cmd)
		}
	}
	root.AddCommand(a.versionCommand())
	root.SetOut(a.out)
	root.InitDefaultCompletionCmd()
	commands := root.Commands()
	dispatching(commands[slices.IndexFunc(commands, func(c *cobra.Command) bool { return c.Name() == "completion" })])
	return a.withVersionFlag(dispatching(root))
}

func (a *app) versionCommand() *cobra.Command {
	return command("version", "Print the version", func(*cobra.Command, []string) error {
		platform := runtime.GOOS + "/" + runtime.GOARCH
		a.show(map[string]string{"version": a.Version, "go": runtime.Version(), "platform": platform}, func() {
			a.out.Linef("regent %s (%s, %s)", a.Version, runtime.Version(), platform)
		})
		return nil
	})
}
