package watch

import (
	"context"
	"log/slog"
	"maps"
	"sync"
	"time"

	"regent/coordinator/internal/schedule"
	"regent/coordinator/internal/settings"
	"regent/coordinator/internal/status"
	"regent/failover"
	"regent/raftstore"
)

// Config is what the groups of one node share.
type Config struct {
	Node  Node
	Queue *schedule.Queue
	// Running counts the goroutines that the groups start. Those end soon after their group is stopped.
	Running *sync.WaitGroup
	Log     *slog.Logger
}

// Group is one group, as one node watches it. Its methods are safe for concurrent use.
type Group struct {
	config Config
	name   string
	// ctx ends when the group is stopped.
	ctx    context.Context
	cancel context.CancelFunc
	// These are what it asks for turns for. Visits of each priority wait apart, so that none rides on a more urgent one.
	visiting  [failover.Routine + 1]schedule.Task
	reviewing schedule.Task
	// deciding is held from a decision to the end of its commit, by a review or by an operator's change.
	deciding sync.Mutex

	// mu guards the rest, and is never held while waiting.
	mu      sync.Mutex
	stored  *raftstore.Group
	watcher *failover.Watcher
	// masterless holds while a failover is on its way to a master, and waits for nothing but its own next step.
	masterless bool
	// outOfTouch is what the last tick said of the node.
	outOfTouch bool
	// term is the leadership that the watcher has been told of.
	term Term
	// own is the verdict that the other nodes have been sent, and verdicts are theirs by node.
	own      failover.Verdict
	verdicts map[string]failover.Verdict
	reviews  reviews
	// connections has one for each address that the watcher has jobs for.
	connections map[string]*connection
	stamper     stamper
	listener    listener
	reporter    status.Reporter
	gateways    gateways
}

// Start begins to watch a group, and publishes it. verdicts has those that the other nodes have sent so far, by node.
func Start(config Config, stored *raftstore.Group, verdicts map[string]failover.Verdict) *Group {
	now := time.Now()
	g := &Group{
		config: config, name: stored.State.Name, stored: stored,
		watcher:  failover.NewWatcher(stored.State, config.Node.State().Started, now),
		verdicts: map[string]failover.Verdict{}, connections: map[string]*connection{},
	}
	maps.Copy(g.verdicts, verdicts)
	g.ctx, g.cancel = context.WithCancel(context.Background())
	g.reviewing.Run = g.review
	for p := range g.visiting {
		g.visiting[p].Run = g.visit
	}
	g.noteMasterless()
	g.publishUpdate(nil, nil, now)
	g.requestReview(now)
	return g
}

// Stop closes the group's connections. Nothing more is sent, decided or published.
func (g *Group) Stop() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.stop()
}

func (g *Group) stop() {
	g.cancel()
	g.noteMasterless()
	g.reviews.setAlarm(time.Time{}, nil)
	g.closeConnections(nil)
	g.closeStamper()
}

func (g *Group) stopped() bool { return g.ctx.Err() != nil }

// Remove is Stop for a group that has been deleted. It also withdraws the group's entry and this node's verdict.
func (g *Group) Remove() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.stop()
	g.publishRemoval()
	g.shareVerdict(time.Now())
}

// Committed takes the group's new state from the log. It has been published when this returns.
func (g *Group) Committed(stored *raftstore.Group, events []failover.Event) {
	g.mu.Lock()
	defer g.mu.Unlock()
	old, now := g.stored, time.Now()
	g.stored = stored
	g.noteMasterless()
	g.watcher.Committed(stored.State, now)
	g.publishUpdate(old, events, now)
	if stored.State.Master != old.State.Master || !settings.SameAccess(stored.Access, old.Access) {
		g.listener.stop()
	}
	// Until a failover has named a master, a follower has nothing to do about it.
	if g.config.Node.State().Term != nil || !g.masterless {
		g.requestReview(now)
	}
}

// noteMasterless keeps g.masterless, and the queue's count of such groups, current.
func (g *Group) noteMasterless() {
	c := g.stored.State.Change
	masterless := c != nil && !c.Planned && c.Epoch == 0 && c.Detail == "" && !g.stopped()
	if masterless && !g.masterless {
		g.config.Queue.AddMasterless(1)
	} else if g.masterless && !masterless {
		g.config.Queue.AddMasterless(-1)
	}
	g.masterless = masterless
}

// LeadershipChanged is to be called when the node has begun or ceased to lead.
func (g *Group) LeadershipChanged() {
	g.mu.Lock()
	g.followTerm(time.Now())
	g.mu.Unlock()
	g.reviewSoon()
}

func (g *Group) followTerm(now time.Time) {
	if t := g.config.Node.State().Term; t != g.term {
		g.term = t
		g.watcher.Lead(t != nil, now)
	}
}

// Tick must be called on every failover.Tick. It asks for the turns that are due.
func (g *Group) Tick(outOfTouch bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.stopped() {
		return
	}
	now := time.Now()
	g.outOfTouch = outOfTouch
	due := g.watcher.Due(outOfTouch, now)
	for p, need := range due.Visits {
		g.config.Queue.Request(&g.visiting[p], need)
	}
	if due.Review != (failover.Need{}) {
		g.shareVerdict(now)
		g.requestReviewAt(due.Review.Priority, now)
	}
	for _, addr := range due.Await {
		g.awaitPort(addr)
	}
	if g.mayListen(now) {
		g.config.Queue.Request(&g.reviewing, failover.Need{Priority: failover.Routine, By: now.Add(longestPause)})
	}
	if g.stamper.idle(now) {
		g.closeStamper()
	}
}

// Stored returns the group's committed state, which must not be modified.
func (g *Group) Stored() *raftstore.Group {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.stored
}

// Knows reports whether addr is a member's address, or what a member's name resolves to.
func (g *Group) Knows(addr string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.watcher.Knows(addr)
}
