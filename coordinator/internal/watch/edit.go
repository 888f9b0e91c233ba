package watch

import (
	"context"
	"time"

	"regent/failover"
	"regent/internal/poll"
	"regent/raftstore"
)

// refreshLimit is how long an operator's request waits for a member that is slow to answer.
const refreshLimit = 500 * time.Millisecond

// Edit commits the update that change returns, if any, with no decision in between. change is given the committed
// state, which it must not modify, and must neither wait nor call the group.
func (g *Group) Edit(term Term, change func(*raftstore.Group) (*raftstore.Update, error)) error {
	g.deciding.Lock()
	defer func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.doneDeciding()
	}()
	update, err := g.prepare(change)
	if err != nil || update == nil {
		return err
	}
	return term.Commit(*update)
}

func (g *Group) prepare(change func(*raftstore.Group) (*raftstore.Update, error)) (*raftstore.Update, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.followTerm(time.Now())
	update, err := change(g.stored)
	if update != nil {
		update.Name, update.Version = g.name, g.stored.Version
	}
	return update, err
}

// Plan is Edit for a change that the watcher works out. Every member is probed first, so that nothing is refused
// or done on old evidence.
func (g *Group) Plan(ctx context.Context, term Term, decide func(*failover.Watcher, failover.Circumstances, time.Time) (failover.Plan, error)) error {
	g.refresh(ctx)
	return g.Edit(term, func(*raftstore.Group) (*raftstore.Update, error) {
		now := time.Now()
		plan, err := decide(g.watcher, g.circumstances(g.config.Node.State(), now), now)
		if err != nil || plan.Next == nil {
			return nil, err
		}
		return updateFor(plan), nil
	})
}

// Inspect probes every member, and returns once what that showed has been published.
func (g *Group) Inspect(ctx context.Context) {
	g.refresh(ctx)
	since := time.Now()
	g.requestReviewAt(failover.GiveMaster, since)
	g.await(ctx, func() bool { return !g.reviews.last.Before(since) })
}

func (g *Group) refresh(ctx context.Context) {
	since := time.Now()
	g.probeAtOnce("")
	g.await(ctx, func() bool { return g.watcher.Refreshed(since, time.Now()) })
}

// await gives cond, which is called under the group's lock, up to refreshLimit to come true.
func (g *Group) await(ctx context.Context, cond func() bool) {
	poll.Until(ctx, refreshLimit, func() bool {
		g.mu.Lock()
		defer g.mu.Unlock()
		return g.stopped() || cond()
	})
}
