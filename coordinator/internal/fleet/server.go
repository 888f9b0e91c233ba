package fleet

import (
	"context"
	"time"

	"regent/coordinator/internal/redislink"
	"regent/coordinator/internal/settings"
	"regent/coordinator/internal/watch"
	"regent/failover"
	"regent/raftstore"
)

const (
	// redialLimit is how long a fresh dial beside a stuck probe waits for an answer.
	redialLimit = time.Second
	// awaitEvery is how often a server that may boot as a master is dialled. A node does that for at most
	// maxAwaited at a time, and leaves any others to their probes.
	awaitEvery = 3 * time.Millisecond
	maxAwaited = 4
)

// server is a watch.Server that speaks to Redis.
type server struct {
	fleet *Fleet
	link  redislink.Link
	// configured is the state from which the link has its settings.
	configured *raftstore.Group
}

// exchangeLimit is how long to wait for a server. An answer counts for as long as down-after lets it.
func exchangeLimit(g *raftstore.Group) time.Duration {
	return max(g.State.Settings.DownAfter, time.Second)
}

func (s *server) Visit(ctx context.Context, v watch.Visit) failover.Reply {
	link := &s.link
	if g := v.Group; g != s.configured {
		s.configured = g
		if limit := exchangeLimit(g); limit != link.Timeout || !settings.SameAccess(link.Access, g.Access) {
			link.Close()
			link.Access, link.Timeout = g.Access, limit
		}
	}
	if v.Job.Stamp != (failover.Stamp{}) {
		link.Lane = "stamp"
	}
	link.Sent, link.Heard = v.Sent, v.Heard
	var fence *redislink.Fence
	if v.Term != nil {
		fence = v.Term.Fence()
	}
	return link.Visit(ctx, v.Job, fence)
}

func (s *server) Redial(ctx context.Context, access raftstore.Access) {
	s.link.Redial(ctx, access, redialLimit)
}

func (s *server) AwaitPort(ctx context.Context) (accepts bool) {
	defer s.fleet.awaited.Add(-1)
	if s.fleet.awaited.Add(1) > maxAwaited {
		return false
	}
	_ = redislink.Survive(s.link.Addr, func() error {
		accepts = redislink.AwaitPort(ctx, s.link.Addr, awaitEvery)
		return nil
	})
	return accepts
}

func (s *server) Listen(ctx context.Context, g *raftstore.Group, connected func(), heard func(redislink.Hello)) bool {
	return redislink.Listen(ctx, s.link.Addr, g.Access, exchangeLimit(g), connected, func(h redislink.Hello) {
		if h.Announcement != "" {
			s.fleet.announced(ctx, h.Announcement, g)
		} else {
			heard(h)
		}
	})
}

func (s *server) Close() { s.link.Close() }
