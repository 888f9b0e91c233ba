package watch

import (
	"context"
	"time"

	"regent/coordinator/internal/schedule"
	"regent/failover"
)

// redial dials afresh beside each of the visits that may be stuck on a dead connection.
func (g *Group) redial(turn *schedule.Turn, addrs []string) {
	for _, addr := range addrs {
		c, access, end := g.connectionTo(addr), g.stored.Access, turn.Begin()
		g.config.Running.Go(func() {
			defer end()
			c.server.Redial(c.ctx, access)
		})
	}
}

// awaitPort dials addr until the next tick, and has it probed the moment that it accepts.
func (g *Group) awaitPort(addr string) {
	c := g.connectionTo(addr)
	g.config.Running.Go(func() {
		ctx, cancel := context.WithTimeout(c.ctx, failover.Tick-time.Millisecond)
		defer cancel()
		if c.server.AwaitPort(ctx) {
			g.probeAtOnce(addr)
		}
	})
}
