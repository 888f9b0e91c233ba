package cli

import (
	"context"
	"log/slog"

	"github.com/spf13/cobra"

	"regent/cmd/regent/internal/config"
	"regent/gateway"
)

func (a *app) gatewayCommand() *cobra.Command {
	cmd := command("gateway", "Offer a group as one Redis address that is always the master", func(cmd *cobra.Command, _ []string) error {
		settings, err := config.LoadGateway(cmd.Flags(), a.Environ)
		if err != nil {
			return usageError{err}
		}
		return a.runService(cmd, "gateway", settings.LogFormat, settings.LogLevel, settings.Notes, func(ctx context.Context, log *slog.Logger) error {
			if err := settings.ReadFiles(); err != nil {
				return err
			}
			settings.Version, settings.Logger = a.Version, log
			return gateway.Run(ctx, settings.Config)
		})
	})
	cmd.Long = `Offer a group as one Redis address that is always the master. Applications
connect with any client, and keep their connections through a failover. On
SIGTERM or SIGINT it finishes what is in flight and stops.

Each flag is also a variable (--max-wait is REGENT_MAX_WAIT) and a key of
gateway.yaml. Flags beat variables, which beat the file. A port with no host is
on 127.0.0.1.`
	cmd.Example = `  regent gateway --listen cache=6380
  regent gateway --listen cache=6380 --listen-reads cache=6381 --durable \
      --addr 10.0.0.1,10.0.0.2,10.0.0.3 --token-file /etc/regent/token
  regent gateway --config /etc/regent/gateway.yaml`
	config.AddGatewayFlags(cmd.Flags())
	return cmd
}
