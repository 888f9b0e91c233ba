// Package fleet has the groups that a node watches. It passes each what the log and the other nodes say of it, runs
// their queue, and is their way to Raft, to the view and to Redis.
package fleet

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"regent/coordinator/internal/cluster"
	"regent/coordinator/internal/locality"
	"regent/coordinator/internal/schedule"
	"regent/coordinator/internal/view"
	"regent/coordinator/internal/watch"
	"regent/failover"
	"regent/raftstore"
)

const (
	// electionGrace is how long a node trusts its committed state after it was last known to be current.
	electionGrace = 2 * time.Second
	// maxEarly bounds the groups in Fleet.early.
	maxEarly = 1 << 14
)

// Announced takes another node's announcement, which came from the master of g. It must not wait.
type Announced func(ctx context.Context, line string, g *raftstore.Group)

// Fleet is safe for concurrent use.
type Fleet struct {
	published *view.View
	machines  *locality.Machines
	started   time.Time
	watching  watch.Config
	// Attach sets these two.
	cluster   *cluster.Cluster
	announced Announced

	owners owners
	live   atomic.Bool
	// term is nil unless this node leads.
	term atomic.Pointer[term]
	// awaited counts the servers that are being dialled every few milliseconds.
	awaited atomic.Int32

	mu     sync.RWMutex
	groups map[string]*watch.Group
	// list has the same groups, or is nil if they have changed since it was made.
	list []*watch.Group
	// early holds verdicts on groups that this node has not heard of yet, by group and node.
	early map[string]map[string]failover.Verdict
}

// New returns an empty fleet. It takes groups and verdicts at once, and publishes them, but does nothing more until Run.
func New(published *view.View, machines *locality.Machines, log *slog.Logger) *Fleet {
	f := &Fleet{
		published: published, machines: machines, started: time.Now(),
		groups: map[string]*watch.Group{}, early: map[string]map[string]failover.Verdict{},
	}
	f.watching = watch.Config{Node: newNode(f), Queue: schedule.NewQueue(), Running: new(sync.WaitGroup), Log: log}
	return f
}

// Attach gives f the parts of the node that can be made only after it. It must come before Run and Lead.
func (f *Fleet) Attach(c *cluster.Cluster, announced Announced) {
	f.cluster, f.announced = c, announced
}

// Run watches the groups until ctx ends, and then closes their connections. Applied must not be called after that.
func (f *Fleet) Run(ctx context.Context) {
	f.watching.Queue.Run(ctx, f.started, func() {
		outOfTouch := !f.published.InTouch()
		for _, g := range f.Groups() {
			g.Tick(outOfTouch)
		}
	})
	for _, g := range f.Groups() {
		g.Stop()
	}
	f.watching.Running.Wait()
}

// Group returns the named group, or nil.
func (f *Fleet) Group(name string) *watch.Group {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.groups[name]
}

// Groups returns them all, in no order. The list must not be modified.
func (f *Fleet) Groups() []*watch.Group {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.list == nil {
		f.list = slices.Collect(maps.Values(f.groups))
	}
	return f.list
}

// IfUnwatched calls do unless the fleet has the named group, and keeps it from getting that group meanwhile.
func (f *Fleet) IfUnwatched(name string, do func()) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.groups[name] == nil {
		do()
	}
}

// Owner returns a group other than the one named that has a run id or an address on record, or "".
func (f *Fleet) Owner(group, key string) string { return f.owners.other(group, key) }

// Applied takes each update from the log, in order. stored is nil for a group that has been removed. The view shows
// the update by the time this returns.
func (f *Fleet) Applied(name string, stored *raftstore.Group, events []failover.Event) {
	switch g := f.Group(name); {
	case g != nil && stored != nil:
		f.owners.update(name, &g.Stored().State, &stored.State)
		g.Committed(stored, events)
	case stored != nil:
		f.owners.update(name, nil, &stored.State)
		f.mu.Lock()
		defer f.mu.Unlock()
		f.groups[name], f.list = watch.Start(f.watching, stored, f.early[name]), nil
		delete(f.early, name)
	case g != nil:
		f.mu.Lock()
		delete(f.groups, name)
		f.list = nil
		f.mu.Unlock()
		f.owners.update(name, &g.Stored().State, nil)
		g.Remove()
	}
}

// Verdict takes another node's verdict on a group's master. The zero Verdict withdraws its last.
func (f *Fleet) Verdict(node, group string, v failover.Verdict) {
	f.mu.Lock()
	g := f.groups[group]
	if g == nil {
		f.keepEarly(node, group, v)
	}
	f.mu.Unlock()
	if g != nil {
		g.TakeVerdict(node, v)
	}
}

func (f *Fleet) keepEarly(node, group string, v failover.Verdict) {
	switch verdicts := f.early[group]; {
	case v == failover.Verdict{}:
		if delete(verdicts, node); len(verdicts) == 0 {
			delete(f.early, group)
		}
	case verdicts != nil:
		verdicts[node] = v
	case len(f.early) < maxEarly:
		f.early[group] = map[string]failover.Verdict{node: v}
	}
}

// Current takes a recent moment such that this node has applied all that was committed by then.
func (f *Fleet) Current(at time.Time) {
	if !f.published.InTouch() {
		for _, g := range f.Groups() {
			g.BackInTouch()
		}
	}
	f.published.SetInTouchUntil(at.Add(electionGrace))
	f.live.Store(true)
}

// Live reports whether the node has caught up since it started. Until then the log is only being replayed.
func (f *Fleet) Live() bool { return f.live.Load() }
