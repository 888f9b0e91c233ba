package watch

import (
	"time"

	"regent/coordinator/internal/schedule"
	"regent/failover"
	"regent/raftstore"
)

const (
	// commitRetry spaces out decisions whose commit has failed.
	commitRetry = 100 * time.Millisecond
	// repointLimit is how long each step of repointing may be put off for the sake of other groups.
	repointLimit = time.Second
)

// reviews is what a group remembers from one review to the next.
type reviews struct {
	// missed means that a turn came while a commit was under way, so that another is needed when that has ended.
	missed bool
	// last is when the last review began whose commit, if it had one, has ended.
	last time.Time
	// alarm asks for a review when the passing of time alone may change the verdict or the decision.
	alarm *time.Timer
}

// setAlarm has ring called at the given time, or with the zero time never.
func (r *reviews) setAlarm(at time.Time, ring func()) {
	switch {
	case r.alarm == nil && !at.IsZero():
		r.alarm = time.AfterFunc(time.Until(at), ring)
	case !at.IsZero():
		r.alarm.Reset(time.Until(at))
	case r.alarm != nil:
		r.alarm.Stop()
	}
}

// reviewSoon is for when the evidence may have changed, by a reply or by the passing of time.
func (g *Group) reviewSoon() {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	g.shareVerdict(now)
	g.requestReview(now)
}

func (g *Group) requestReview(now time.Time) { g.requestReviewAt(g.watcher.Urgency(now), now) }

func (g *Group) requestReviewAt(priority failover.Priority, now time.Time) {
	need := failover.Need{Priority: priority, By: now}
	if priority == failover.Repoint {
		need.By = now.Add(repointLimit)
	}
	g.config.Queue.Request(&g.reviewing, need)
}

// review is the turn in which the group looks at its evidence. The leader decides, and either commits or sends
// commands. Every node publishes what it sees.
func (g *Group) review(turn *schedule.Turn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	if g.shareVerdict(now); g.stopped() {
		return
	}
	if g.reviews.missed = !g.deciding.TryLock(); g.reviews.missed {
		return
	}
	g.followTerm(now)
	node := g.config.Node.State()
	var plan failover.Plan
	if g.term != nil {
		plan = g.watcher.Decide(g.circumstances(node, now), now)
	}
	// Some steps need a sample that is a moment old, and would never get one if its reply had to wait in the queue.
	g.send(turn, plan.Jobs, func() { g.review(turn) })
	g.send(turn, g.watcher.Nudged(now), g.reviewSoon)
	g.stampIfDue(turn, now)
	g.listenIfDue(turn, now)
	// A commit publishes too. But +odown must not wait for it.
	if plan.Next == nil || !g.reporter.Down() {
		g.publish(node, now)
	}
	g.closeUnusedConnections()

	next := g.watcher.Deadline(now)
	if next.IsZero() || !plan.Wake.IsZero() && plan.Wake.Before(next) {
		next = plan.Wake
	}
	g.reviews.setAlarm(next, g.reviewSoon)
	if plan.Next == nil {
		g.reviews.last = now
		g.deciding.Unlock()
		return
	}
	term, update, end := g.term, updateFor(plan), turn.Begin()
	update.Version = g.stored.Version
	g.config.Running.Go(func() {
		defer end()
		g.commitDecision(term, update, now)
	})
}

func updateFor(plan failover.Plan) *raftstore.Update {
	return &raftstore.Update{Name: plan.Next.Name, State: plan.Next, Records: plan.Records, Events: plan.Events}
}

// commitDecision ends the review that began at the given time. Applying the commit asks for the next.
func (g *Group) commitDecision(term Term, update *raftstore.Update, began time.Time) {
	err := term.Commit(*update)
	g.mu.Lock()
	defer g.mu.Unlock()
	if err != nil && !g.stopped() {
		g.config.Log.Debug("a decision was not committed", "group", g.name, "error", err)
		g.reviews.setAlarm(time.Now().Add(commitRetry), g.reviewSoon)
	}
	g.reviews.last = began
	g.doneDeciding()
}

// doneDeciding releases g.deciding. It needs g.mu, so that no review can find that taken and then be forgotten.
func (g *Group) doneDeciding() {
	g.deciding.Unlock()
	if g.reviews.missed {
		g.requestReview(time.Now())
	}
}
