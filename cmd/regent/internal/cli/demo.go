package cli

import (
	"syscall"

	"github.com/spf13/cobra"

	"regent/cmd/regent/internal/demo"
)

func (a *app) demoCommand() *cobra.Command {
	var once bool
	cmd := command("demo", "Watch a failover in a whole cluster on this machine", func(cmd *cobra.Command, _ []string) error {
		ctx, stop := interruptible(cmd.Context(), syscall.SIGHUP)
		defer stop()
		story := a.out
		if a.json {
			story = a.diag
		}
		return demo.Run(ctx, demo.Options{Once: once, Environ: a.Environ, Screen: story, Told: func(r demo.Result) { a.show(r, func() {}) }})
	})
	cmd.Long = `Start three nodes, a master, two replicas and a durable gateway on free loopback
ports. Kill the master while a client writes through the gateway, show the
failover, and count the errors and the lost writes. Then bring the old master
back, and stay up until Ctrl-C, which removes everything.

It needs redis-server or valkey-server.`
	cmd.Flags().BoolVar(&once, "once", false, "exit after the story")
	return cmd
}
