package watch

import (
	"context"
	"maps"
	"slices"
	"time"

	"regent/coordinator/internal/redislink"
	"regent/coordinator/internal/schedule"
)

const (
	// The pause between two attempts at the blocked read doubles from shortestPause to longestPause while they fail.
	shortestPause, longestPause = 250 * time.Millisecond, time.Second
	// helloLife outlasts three of a Sentinel's hellos.
	helloLife = 7 * time.Second
	maxHellos = 32
)

// listener is the read that is kept blocked on the master. It notices a crash at once, and hears any Sentinel's hellos.
type listener struct {
	// cancel is set while the read is under way.
	cancel context.CancelFunc
	// The next attempt is made no sooner than after, which is pause from the end of the last.
	after time.Time
	pause time.Duration
	// hellos has the last of each Sentinel, by its address.
	hellos map[string]hello
}

type hello struct {
	redislink.Hello
	at time.Time
}

// stop ends the read, so that it starts afresh on the present master.
func (l *listener) stop() {
	if l.cancel != nil {
		l.cancel()
	}
	l.cancel, l.after, l.pause = nil, time.Time{}, 0
}

// mayListen leaves a master that is down to the probes.
func (g *Group) mayListen(now time.Time) bool {
	return g.listener.cancel == nil && !now.Before(g.listener.after) && g.own.Epoch != g.stored.State.Epoch
}

func (g *Group) listenIfDue(turn *schedule.Turn, now time.Time) {
	if !g.mayListen(now) {
		return
	}
	ctx, cancel := context.WithCancel(g.ctx)
	g.listener.cancel = cancel
	stored, server, end := g.stored, g.config.Node.Server(g.stored.State.Master), turn.Begin()
	g.config.Running.Go(func() {
		// Only the connecting counts as a visit under way.
		defer end()
		defer cancel()
		g.listenEnded(ctx, server.Listen(ctx, stored, end, g.hear))
	})
}

// listenEnded is told whether the read had begun, and so whether it was the master that closed the socket.
func (g *Group) listenEnded(ctx context.Context, connected bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if ctx.Err() != nil {
		return
	}
	l, now := &g.listener, time.Now()
	if l.pause = min(2*max(l.pause, shortestPause), longestPause); connected {
		l.pause = shortestPause
		// The hold on look-ups must not wait for a turn.
		g.watcher.MasterClosed(now)
		g.publish(g.config.Node.State(), now)
		g.requestProbes(now)
	}
	l.cancel, l.after = nil, now.Add(l.pause)
}

func (g *Group) hear(h redislink.Hello) {
	g.mu.Lock()
	defer g.mu.Unlock()
	l, now := &g.listener, time.Now()
	old, known := l.hellos[h.Sentinel]
	if !known && len(l.hellos) >= maxHellos {
		return
	}
	if l.hellos == nil {
		l.hellos = map[string]hello{}
	}
	l.hellos[h.Sentinel] = hello{h, now}
	if old.Master != h.Master {
		g.watcher.Nudge("")
		g.requestReview(now)
	}
}

// sentinelMaster returns the master that the Sentinel with the latest epoch names, or "". It forgets those that have
// fallen silent.
func (l *listener) sentinelMaster(now time.Time) (master string) {
	epoch := int64(-1)
	for addr, h := range l.hellos {
		if now.Sub(h.at) > helloLife {
			delete(l.hellos, addr)
		} else if h.Epoch > epoch {
			epoch, master = h.Epoch, h.Master
		}
	}
	return master
}

// sentinels returns the addresses of those that are heard, in order.
func (l *listener) sentinels() []string {
	if len(l.hellos) == 0 {
		return nil
	}
	return slices.Sorted(maps.Keys(l.hellos))
}
