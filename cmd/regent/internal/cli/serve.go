package cli

import (
	"context"
	"errors"
	"log/slog"

	"github.com/spf13/cobra"

	"regent/cmd/regent/internal/config"
	"regent/coordinator"
)

func (a *app) serveCommand() *cobra.Command {
	cmd := command("serve", "Run a node", func(cmd *cobra.Command, _ []string) error {
		settings, err := config.Load(cmd.Flags(), a.Environ)
		if err != nil {
			return err
		}
		return a.runService(cmd, "node", settings.LogFormat, settings.LogLevel, settings.Notes, func(ctx context.Context, log *slog.Logger) error {
			settings.Version, settings.Logger = a.Version, log
			return serve(ctx, settings.Config)
		})
	})
	cmd.Long = `Run a node. On SIGTERM or SIGINT it hands leadership over and stops.

Each flag is also a variable (--data-dir is REGENT_DATA_DIR) and a key of
regent.yaml. Flags beat variables, which beat the file. Without a secret, a
node stays on loopback.`
	cmd.Example = `  regent serve
  regent serve --name n1 --bind 10.0.0.1 --data-dir /var/lib/regent \
      --join 10.0.0.1,10.0.0.2,10.0.0.3 --secret-file /etc/regent/secret
  regent serve --config /etc/redis/sentinel.conf --paused`
	config.AddNodeFlags(cmd.Flags())
	return cmd
}

func serve(ctx context.Context, settings coordinator.Config) error {
	node, err := coordinator.Start(settings)
	for err == nil {
		select {
		case err = <-node.Failed():
		case <-ctx.Done():
			settings.Logger.Info("stopping", "cause", context.Cause(ctx))
		}
		if closing := node.Close(); closing != nil || !errors.Is(err, coordinator.ErrLeftCluster) {
			return errors.Join(err, closing)
		}
		node, err = coordinator.Rejoin(settings)
	}
	return err
}
