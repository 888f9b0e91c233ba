package cli

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"regent/cmd/regent/internal/config"
)

// runService gives a node or a gateway its log, and a context that ends at the first signal to stop.
func (a *app) runService(cmd *cobra.Command, what, format string, level slog.Level, notes []config.Note, run func(context.Context, *slog.Logger) error) error {
	ctx, stop := interruptible(cmd.Context())
	defer stop()
	// Files are reloaded unasked, so a request to reload must not end the process. Nor must a log reader that
	// has gone. Unlike ignored signals, caught ones are not inherited by hook scripts.
	discarded := make(chan os.Signal, 1)
	signal.Notify(discarded, syscall.SIGHUP, syscall.SIGPIPE)
	defer signal.Stop(discarded)

	options := &slog.HandlerOptions{Level: level}
	asJSON := format == "json" || a.json
	log := slog.New(slog.NewTextHandler(a.Stderr, options))
	if asJSON {
		log = slog.New(slog.NewJSONHandler(a.Stderr, options))
	}
	slog.SetDefault(log)
	for _, note := range notes {
		log.Warn(note.Message, "at", note.Where)
	}
	err := run(ctx, log)
	if err != nil && asJSON {
		log.Error("the "+what+" cannot run", "error", err)
		return errReported
	}
	return err
}
