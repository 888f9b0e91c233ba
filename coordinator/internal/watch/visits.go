package watch

import (
	"context"
	"runtime"
	"slices"
	"time"

	"regent/coordinator/internal/redislink"
	"regent/coordinator/internal/schedule"
	"regent/failover"
)

// connection is the group's way to one server. The watcher gives it one job at a time, so a sample is never older
// than a command that was sent before it.
type connection struct {
	addr   string
	server Server
	// ctx ends when the connection is no longer wanted.
	ctx    context.Context
	cancel context.CancelFunc
	// sent and heard are for its visits.
	sent, heard func()
	// inUse is full during a visit, and during the closing.
	inUse chan struct{}
}

func (g *Group) connect(addr string) *connection {
	c := &connection{addr: addr, server: g.config.Node.Server(addr), sent: func() {}, heard: func() {}, inUse: make(chan struct{}, 1)}
	c.ctx, c.cancel = context.WithCancel(g.ctx)
	return c
}

func (g *Group) disconnect(c *connection) {
	c.cancel()
	g.config.Running.Go(func() { c.use(c.server.Close) })
}

// use waits until the connection is free, and keeps it for do.
func (c *connection) use(do func()) {
	c.inUse <- struct{}{}
	defer func() { <-c.inUse }()
	do()
}

// connectionTo returns the connection for the probes and commands of addr.
func (g *Group) connectionTo(addr string) *connection {
	if c := g.connections[addr]; c != nil {
		return c
	}
	c := g.connect(addr)
	c.sent = func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.watcher.Sent(addr, time.Now())
	}
	c.heard = func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.watcher.Heard(addr)
	}
	g.connections[addr] = c
	return c
}

// closeUnusedConnections closes those to addresses that the watcher has let go.
func (g *Group) closeUnusedConnections() {
	members := 0
	for _, m := range g.stored.State.Members {
		if g.connections[m.Addr] != nil {
			members++
		}
	}
	if len(g.connections) > members {
		g.closeConnections(g.watcher.Addrs())
	}
}

func (g *Group) closeConnections(except []string) {
	for addr, c := range g.connections {
		if !slices.Contains(except, addr) {
			g.disconnect(c)
			delete(g.connections, addr)
		}
	}
}

// visit is the turn in which the group sends the probes, the redials and the stamp that are due.
func (g *Group) visit(turn *schedule.Turn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.stopped() {
		return
	}
	now := time.Now()
	jobs, review := g.watcher.ProbesAt(turn.Priority, failover.Workload{OutOfTouch: g.outOfTouch, Behind: !turn.Room}, now)
	g.send(turn, jobs, g.reviewSoon)
	g.redial(turn, g.watcher.Dials(now).Redial)
	g.stampIfDue(turn, now)
	if review {
		g.requestReview(now)
	}
}

// probeAtOnce has addr, or with "" every member, probed ahead of all that is less urgent.
func (g *Group) probeAtOnce(addr string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.watcher.Nudge(addr)
	g.requestProbes(time.Now())
}

func (g *Group) requestProbes(now time.Time) {
	g.config.Queue.Request(&g.visiting[failover.ProtectData], failover.Need{Priority: failover.ProtectData, By: now})
}

// send starts a visit for each job, and has onNews called after each reply that needs a review.
func (g *Group) send(turn *schedule.Turn, jobs []failover.Job, onNews func()) {
	for _, job := range jobs {
		g.begin(turn, g.connectionTo(job.Addr), job, g.observe, onNews)
	}
}

// begin starts a visit. take is given the reply, and reports whether that is news.
func (g *Group) begin(turn *schedule.Turn, c *connection, job failover.Job, take func(*Visit, failover.Reply) bool, onNews func()) {
	v, end := &Visit{Job: job, Group: g.stored, Term: g.term, Sent: c.sent, Heard: c.heard}, turn.Begin()
	g.config.Running.Go(func() {
		defer end()
		growStack()
		news := false
		c.use(func() { c.deliver(c.server.Visit(c.ctx, *v), func(reply failover.Reply) { news = take(v, reply) }) })
		if news {
			onNews()
		}
	})
}

// growStack gives a new goroutine at once the stack that a visit needs. Growing it step by step, and copying all its
// frames each time, is 6% of an idle node's work.
//
//go:noinline
func growStack() {
	var frame [4 << 10]byte
	runtime.KeepAlive(&frame)
}

// deliver passes a reply to take, which must release its locks with defer. If the reply makes that panic, the connection
// is dropped and take is told of a local failure, so that the address gets its next job.
func (c *connection) deliver(reply failover.Reply, take func(failover.Reply)) {
	try := func() error { take(reply); return nil }
	if err := redislink.Survive(c.addr, try); err != nil {
		c.server.Close()
		reply = failover.Reply{Status: failover.Local, Detail: err.Error()}
		_ = redislink.Survive(c.addr, try)
	}
}

func (g *Group) observe(v *Visit, reply failover.Reply) (news bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	reply.Fenced = reply.Fenced && v.Term == g.term
	return g.watcher.Observe(v.Job.Addr, reply, time.Now())
}
