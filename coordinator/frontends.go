package coordinator

import (
	"context"

	"regent/coordinator/internal/frontends"
	"regent/coordinator/internal/guard"
	"regent/coordinator/internal/hooks"
	"regent/coordinator/internal/metrics"
	"regent/coordinator/internal/status"
)

// openFrontends opens the HTTP and Sentinel ports, and checks the secrets, the certificates and the hooks.
func (n *Node) openFrontends() (err error) {
	c := n.config
	list := make([]hooks.Hook, len(c.Hooks))
	for i, h := range c.Hooks {
		list[i] = hooks.Hook(h)
	}
	n.frontends, err = frontends.Open(frontends.Config{
		Name: c.Name, Version: c.Version, Bind: c.Bind, AlsoBind: c.AlsoBind, Port: c.Port, HTTPPort: c.HTTPPort, MaxClients: c.MaxClients,
		Secret: guard.Secret(c.Secret), AdminToken: guard.Secret(c.AdminToken), ClientPassword: guard.Secret(c.ClientPassword),
		HTTPTLS: frontends.TLS(c.HTTPTLS), SentinelTLS: frontends.TLS(c.SentinelTLS), Hooks: list, View: n.published, Log: c.Logger,
	})
	return err
}

// startFrontends serves the view and the operations, and writes the events to the log.
func (n *Node) startFrontends() {
	handler := metrics.New(n.published, n.config.Version).CountGossip(n.cluster.GossipSent).Handler()
	n.run(func(ctx context.Context) { n.frontends.Serve(ctx, n.operations, handler, n.fail) })
	n.run(func(ctx context.Context) { status.LogEvents(ctx, n.published.Events, n.config.Logger) })
}
