package watch

import (
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/status"
	"regent/coordinator/internal/view"
	"regent/failover"
	"regent/raftstore"
)

// describe returns the group's present entry, with the events for what this node has newly seen for itself.
func (g *Group) describe(node NodeState, now time.Time) (*view.Entry, []api.Event) {
	assessment := g.watcher.Assess(g.circumstances(node, now), now)
	return g.reporter.Describe(status.Evidence{
		Stored: g.stored, Assessment: assessment, Verdicts: g.publicVerdicts(node.Cluster, now), Sentinels: g.listener.sentinels(),
	}, node.Live, now)
}

func (g *Group) publish(node NodeState, now time.Time) {
	entry, events := g.describe(node, now)
	g.config.Node.Publish(g.name, entry, events)
}

// BackInTouch is to be called just before a node that was out of touch with its leader answers look-ups again.
func (g *Group) BackInTouch() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.stopped() && g.watcher.RenewHold() {
		g.publish(g.config.Node.State(), time.Now())
	}
}

// publishUpdate shows a newly committed state, and then tells of it. old is nil for a new group.
func (g *Group) publishUpdate(old *raftstore.Group, committed []failover.Event, now time.Time) {
	if g.stopped() {
		return
	}
	node := g.config.Node.State()
	entry, events := g.describe(node, now)
	// What the node replays or catches up on after a start is not news.
	if node.Live || len(committed) > 0 && !committed[0].At.Before(node.Started) {
		events = append(events, g.reporter.UpdateEvents(old, committed)...)
	}
	g.config.Node.Publish(g.name, entry, events)
}

func (g *Group) publishRemoval() {
	var events []api.Event
	if g.config.Node.State().Live {
		events = append(events, g.reporter.RemovalEvent())
	}
	g.config.Node.Publish(g.name, nil, events)
}
