package watch

import (
	"time"

	"regent/coordinator/internal/schedule"
	"regent/failover"
)

// stamperIdle is how long the connection for stamps outlives the last of them.
const stamperIdle = 5 * time.Second

// stamper is the leader's connection for the stamps. They need one of their own, since a write pause holds them up.
type stamper struct {
	// connection is nil while the group is not written to.
	connection *connection
	// idleSince is zero while a stamp is under way.
	idleSince time.Time
}

func (s *stamper) idle(now time.Time) bool {
	return !s.idleSince.IsZero() && now.Sub(s.idleSince) >= stamperIdle
}

func (g *Group) stampIfDue(turn *schedule.Turn, now time.Time) {
	job, due := g.watcher.StampJob(now)
	if !due {
		return
	}
	if c := g.stamper.connection; c == nil || c.addr != job.Addr {
		g.closeStamper()
		g.stamper.connection = g.connect(job.Addr)
	}
	g.stamper.idleSince = time.Time{}
	g.begin(turn, g.stamper.connection, job, g.stamped, g.reviewSoon)
}

func (g *Group) stamped(_ *Visit, reply failover.Reply) (news bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.stamper.idleSince = time.Now()
	return g.watcher.Stamped(reply, g.stamper.idleSince)
}

func (g *Group) closeStamper() {
	if g.stamper.connection != nil {
		g.disconnect(g.stamper.connection)
	}
	g.stamper = stamper{}
}
