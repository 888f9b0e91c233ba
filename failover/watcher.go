package failover

import (
	"maps"
	"time"

	"regent/failover/internal/evidence"
	"regent/failover/internal/visit"
)

// Watcher is what one node has seen of one group. Every node keeps one, so a new leader starts with
// the evidence already gathered. It is not safe for concurrent use, and all times given to it must come
// from one monotonic clock.
type Watcher struct {
	log          *evidence.Log
	observations map[string]*observation

	// g is the latest committed state, and never modified. The times say when this node first saw the
	// present stage of its change, and when it first saw that change stop the master's writes.
	g                    Group
	stageAt, pausedSince time.Time

	leading bool
	// eager holds while a decision waits for replies.
	eager bool
	// news are results of commands, waiting to be committed as events.
	news []Event
	hold hold
	// closedAt is when the master closed a connection, until a later job has read it or been refused.
	closedAt time.Time
	// inTouchAt is when the node last had a leader.
	inTouchAt time.Time
}

// observation is the evidence on one address, with what this node has made of it and done to it.
type observation struct {
	*evidence.Server
	acted
	freshness
	// seenLinkedAt is when it, or the master, last showed a live link between them while it was outside the in-sync set.
	seenLinkedAt time.Time
}

// acted is what this leader has done to the present process.
type acted struct {
	pausedAt, parkedAt, savedAt, releasedAt, guardedAt time.Time
	guard                                              int
	// saved means that the config file has the present role.
	saved    bool
	failedAt time.Time
	refusals map[Task]string
	// triedAt is when each task was last tried.
	triedAt map[Task]time.Time
	// astray is how the server stood when it was parked on its way to its upstream.
	astray *Sample
	// lossTold means that an event says what the server may lose by following.
	lossTold bool
	// news is the event to commit once the job under way has been carried out.
	news Event
}

// NewWatcher returns a Watcher for g whose probes fall on the grid of Tick steps from origin.
func NewWatcher(g Group, origin, now time.Time) *Watcher {
	w := &Watcher{log: evidence.NewLog(origin, now), observations: map[string]*observation{}}
	w.Committed(g, now)
	return w
}

// Committed tells the watcher the group's new state.
func (w *Watcher) Committed(g Group, now time.Time) {
	old := w.g
	w.g = g
	if g.Restored && g.Epoch != old.Epoch {
		w.log.Drop(now)
	}
	if g.Master != old.Master {
		w.closedAt = time.Time{}
	}
	w.log.Watch(g.subject(), now)
	stage := stageOf(&g)
	if stage != stageOf(&old) {
		w.stageAt = now
	}
	evidence.Hold(&w.pausedSince, g.handingOver(), now)
	for _, m := range g.Members {
		if was := old.member(m.Addr); m.Demoted && (was == nil || !was.Demoted) {
			w.of(m.Addr).releasedAt = time.Time{}
		}
	}
}

func (g *Group) subject() evidence.Subject {
	c, stamps := g.Change, !g.Settings.NoStamp
	s := evidence.Subject{
		Master: g.Master, Tip: g.Tip, Epoch: g.Epoch, DownAfter: g.Settings.DownAfter,
		Changing: c != nil, Blocked: c != nil && c.Detail != "",
		ReadGuard: g.Settings.MinAcks > 0, ReadStamp: stamps, WriteStamp: stamps && !g.Paused && (c == nil || c.Phase == phasePrepare),
	}
	for i := range g.Members {
		m := &g.Members[i]
		member := evidence.Member{Addr: m.Addr, Upstream: g.upstreamOf(m), WasMaster: m.BootsAsMaster, Missed: m.Seen != g.Tip}
		if m.Proven {
			member.RunID = m.RunID
		}
		s.Members = append(s.Members, member)
	}
	return s
}

type stage struct {
	change uint64
	phase  Phase
	forced bool
}

func stageOf(g *Group) stage {
	if g.Change == nil {
		return stage{}
	}
	return stage{g.Change.ID, g.Change.Phase, g.Change.forced()}
}

// stageSince returns since when this node has had unbroken evidence on the present stage.
func (w *Watcher) stageSince() time.Time {
	if w.log.Since.After(w.stageAt) {
		return w.log.Since
	}
	return w.stageAt
}

// Lead tells the watcher that this node has begun or ceased to lead. Either way, what it did in an
// earlier term may have been undone since.
func (w *Watcher) Lead(leading bool, now time.Time) {
	w.leading, w.eager, w.stageAt, w.news = leading, false, now, nil
	w.log.Lead(leading)
	for _, o := range w.observations {
		o.acted = acted{}
	}
}

func (w *Watcher) of(addr string) *observation {
	o := w.observations[addr]
	if o == nil {
		o = &observation{Server: w.log.Of(addr)}
		w.observations[addr] = o
	}
	return o
}

// prune forgets the addresses that are neither members nor in keep.
func (w *Watcher) prune(keep map[string]bool) {
	w.log.Prune(keep)
	maps.DeleteFunc(w.observations, func(addr string, _ *observation) bool { return !w.log.Has(addr) })
}

// Due is for a node with a queue, which calls it on every Tick. It says what the group has to do, and issues nothing.
// When the turn for the visits has come, ProbesAt, Dials and StampJob make them.
func (w *Watcher) Due(outOfTouch bool, now time.Time) Due {
	due := w.log.Due(outOfTouch, now)
	if w.leading && w.g.Change != nil && due.Review != (Need{}) {
		// No review is routine during a failover, whose next step may be waiting for it.
		due.Review.Priority = min(due.Review.Priority, w.Urgency(now))
	}
	w.ticked(outOfTouch, due.Review != Need{}, now)
	return due
}

// Probes returns the probes that are to be sent now, and whether the group needs a review. It or Due must be called
// on every Tick.
func (w *Watcher) Probes(node Workload, now time.Time) (jobs []Job, review bool) {
	return w.ProbesAt(Routine, node, now)
}

// ProbesAt is Probes for a turn of some priority. It leaves out the probes that are less urgent.
func (w *Watcher) ProbesAt(priority Priority, node Workload, now time.Time) (jobs []Job, review bool) {
	jobs, review = w.log.Probes(node, priority, now)
	w.ticked(node.OutOfTouch, review, now)
	return jobs, review
}

func (w *Watcher) ticked(outOfTouch, review bool, now time.Time) {
	if !outOfTouch {
		w.inTouchAt = now
	}
	// The leader prunes as it decides.
	if review && !w.leading {
		w.prune(nil)
	}
}

// Dials is to be called after Probes. It returns the connections to try beside them.
func (w *Watcher) Dials(now time.Time) Dials { return w.log.Dials(now) }

// StampJob is to be called after Probes and after every review. It returns the job that writes the stamp, if
// one is due. That needs a connection of its own, since a write pause holds it up.
func (w *Watcher) StampJob(now time.Time) (job Job, due bool) { return w.log.StampJob(now) }

// Stamped takes the reply to the job that writes the stamp, and reports whether the group needs a review now.
func (w *Watcher) Stamped(r Reply, now time.Time) bool { return w.log.Stamped(r, now) }

// Troubled reports whether the last Tick found a reason to probe more than usual.
func (w *Watcher) Troubled() bool { return w.log.Troubled() }

// Nudge asks for addr to be probed at once, as when a connection to it has closed. An empty address
// means every member.
func (w *Watcher) Nudge(addr string) { w.log.Nudge(addr) }

// Nudged returns the probes that should not wait for the next Tick.
func (w *Watcher) Nudged(now time.Time) []Job { return w.log.Nudged(now) }

// Refreshed reports whether every member has been heard from, or found down, since a given time.
func (w *Watcher) Refreshed(since, now time.Time) bool { return w.log.Refreshed(since, now) }

// Deadline returns when silence would next change this node's verdict, or the zero time.
func (w *Watcher) Deadline(now time.Time) time.Time { return w.log.Deadline(now) }

// Sent notes that the job for addr is on its way to the server. Silence is counted from here.
func (w *Watcher) Sent(addr string, now time.Time) { w.log.Sent(addr, now) }

// Heard notes that the server has answered and its job now waits for something else.
func (w *Watcher) Heard(addr string) { w.log.Heard(addr) }

// Observe takes the reply to the job for addr, and reports whether the group needs a review now.
func (w *Watcher) Observe(addr string, r Reply, now time.Time) bool {
	o := w.of(addr)
	old, news := o.Sample, o.news
	sent, changed := w.log.Observe(addr, r, now)
	if s := o.Sample; s != old {
		if old == nil || old.RunID != s.RunID {
			o.acted = acted{}
		}
		o.saved = o.saved && old.Following == s.Following
		if !visit.Parked(s) {
			o.parkedAt = time.Time{}
		}
	}
	// A proxy in front of a dead master accepts and then closes, which tells nothing.
	told := !sent.IsZero() && (r.Sample != nil || r.Status == Refused)
	if told && addr == w.g.Master && !w.closedAt.IsZero() && !o.Asked.Before(w.closedAt) {
		w.closedAt, changed = time.Time{}, true
	}
	if w.leading && !sent.IsZero() && o.takeResult(r, sent) && news.Type != "" {
		w.news = append(w.news, news)
	}
	return changed || w.eager
}

// takeResult reports whether the job's commands were carried out.
func (o *observation) takeResult(r Reply, at time.Time) bool {
	job := o.Job
	for task, refusal := range r.Refusals {
		if o.refusals == nil {
			o.refusals, o.triedAt = map[Task]string{}, map[Task]time.Time{}
		}
		o.refusals[task], o.triedAt[task] = refusal, at
	}
	if job.Fence && !r.Fenced && r.Status == Answered || r.Refusals[TaskReplicate] != "" || job.Recheck != "" && !r.Done {
		o.failedAt = at
	}
	if !r.Done || !r.Fenced || r.Refusals[TaskReplicate] != "" {
		return false
	}
	if job.SetGuard {
		o.guardedAt, o.guard = at, job.Guard
	}
	if job.Pause > 0 {
		o.pausedAt, o.releasedAt = at, time.Time{}
	}
	if job.Follow == ParkAddr {
		o.parkedAt = at
	} else if job.Follow != "" || job.Promote {
		o.astray = nil
	}
	if job.Unpause {
		o.pausedAt, o.releasedAt = time.Time{}, at
	}
	if job.Save {
		o.savedAt, o.saved = at, r.Refusals[TaskSave] == ""
	}
	return true
}

// Verdict returns this node's finding on the master.
func (w *Watcher) Verdict(now time.Time) Verdict {
	w.log.CheckStall(now)
	o := w.log.Of(w.g.Master)
	v := Verdict{Epoch: w.g.Epoch, Down: !w.log.DownSince(o, now).IsZero(), Refused: o.Status == Refused}
	if !v.Down && !v.Refused {
		return Verdict{}
	}
	return v
}

// Addrs returns the addresses to keep connections to: the members, and those that may become members.
func (w *Watcher) Addrs() []string { return w.log.Addrs() }

// Knows reports whether addr is a member's address, or what a member's name resolves to.
func (w *Watcher) Knows(addr string) bool { return (&facts{w: w, g: &w.g}).memberAt(addr) != nil }
