package failover

import (
	"maps"
	"slices"
	"time"
)

// Watcher is what one node has seen of one group. Every node keeps one, so a new leader starts with
// the evidence already gathered. It is not safe for concurrent use, and all times given to it must come
// from one monotonic clock.
type Watcher struct {
	// origin is the start of the tick grid that all of a node's watchers share.
	origin   time.Time
	lastTick time.Time
	pace     pace
	concern  concern
	// since is when the node last woke from a stall, or the group was restored. Nothing older counts as evidence.
	since time.Time
	seen  map[string]*observation
	// master and members are those of g, looked up once for all the ticks.
	master  *observation
	members []*observation

	// g is the latest committed state, and never modified. The times say when this node first saw its
	// epoch and the present stage of its change.
	g                      Group
	epochSince, stageSince time.Time

	leading bool
	// eager holds while a decision waits for replies.
	eager bool
	// highest is the sample with the highest offset seen under g.Tip, or nil.
	highest *Sample
	// trail has the master's recent offsets, from which lag in time is read.
	trail []waypoint
	// news are results of commands, waiting to be committed as events.
	news []Event
}

// observation is what is known of one address.
type observation struct {
	// job is out while busy. sent is when it last went to the server, and zero while it waits elsewhere.
	job             Job
	busy            bool
	sent            time.Time
	pingedAt, asked time.Time
	// nudged asks for a probe as soon as the instance is free, and scrutinised for a thorough one.
	nudged, scrutinised bool

	status    Status
	detail    string
	repliedAt time.Time
	// silentSince is when the first unanswered probe was sent. The next two start a run of such replies.
	silentSince, busySince, cannotPersistSince time.Time

	// sample was asked for at sampledAt, and came sampleTook later.
	sample     *Sample
	sampledAt  time.Time
	sampleTook time.Duration
	fenced     bool
	// runSince, roleSince and followingSince are when the present values were first seen.
	runSince, roleSince, followingSince time.Time
	// foundRunning means that the process had long been serving when this node first saw it.
	foundRunning bool
	// usurper means that the process is older than the last sight of the one before it at the address,
	// and so is not that one restarted.
	usurper bool
	// advancedAfter is a time after which the replica's offset is known to have grown.
	advancedAfter time.Time
	// unlinkedSince is when the first of a run of samples with no link came in.
	unlinkedSince time.Time

	acted
	freshness
	resyncs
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
}

const (
	// established is the uptime from which a master is taken to have been serving clients unobserved.
	established = 30 * time.Second
	// uptimeSlack allows for uptime being counted in whole seconds.
	uptimeSlack = 2 * time.Second
)

// NewWatcher returns a Watcher for g whose probes fall on the grid of Tick steps from origin.
func NewWatcher(g Group, origin, now time.Time) *Watcher {
	w := &Watcher{origin: origin, lastTick: now, since: now, seen: map[string]*observation{}}
	w.Committed(g, now)
	return w
}

// Committed tells the watcher the group's new state.
func (w *Watcher) Committed(g Group, now time.Time) {
	old := w.g
	w.g = g
	if g.Tip != old.Tip {
		w.highest, w.trail = nil, nil
	}
	if g.Epoch != old.Epoch {
		w.epochSince = now
		if g.Restored {
			w.dropEvidence(now)
		}
	}
	if stageOf(&g) != stageOf(&old) {
		w.stageSince = now
	}
	w.master, w.members = w.of(g.Master), w.members[:0]
	for _, m := range g.Members {
		o := w.of(m.Addr)
		w.members = append(w.members, o)
		if !w.leading && o.status != Refused && (g.Epoch != old.Epoch && m.Addr == g.Master || g.Change == nil && old.Change != nil) {
			o.nudged = true
		}
		if was := old.member(m.Addr); m.Demoted && (was == nil || !was.Demoted) {
			o.releasedAt = time.Time{}
		}
	}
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

// Lead tells the watcher that this node has begun or ceased to lead. Either way, what it did in an
// earlier term may have been undone since.
func (w *Watcher) Lead(leading bool, now time.Time) {
	w.leading, w.eager, w.stageSince, w.news = leading, false, now, nil
	for _, o := range w.seen {
		o.fenced, o.acted = false, acted{}
	}
}

func (w *Watcher) of(addr string) *observation {
	o := w.seen[addr]
	if o == nil {
		o = &observation{}
		w.seen[addr] = o
	}
	return o
}

// Sent notes that the job for addr is on its way to the server. Silence is counted from here.
func (w *Watcher) Sent(addr string, now time.Time) { w.of(addr).sent = now }

// Heard notes that the server has answered and its job now waits for something else.
func (w *Watcher) Heard(addr string) {
	o := w.of(addr)
	o.sent, o.silentSince = time.Time{}, time.Time{}
}

// Observe takes the reply to the job for addr, and reports whether the group needs a review now.
func (w *Watcher) Observe(addr string, r Reply, now time.Time) bool {
	w.checkStall(now)
	o := w.of(addr)
	job, sent := o.job, o.sent
	if sent.IsZero() {
		sent = now
	}
	o.busy, o.sent = false, time.Time{}
	if sent.Before(w.since) {
		// The reply sat out a stall, so neither its silence nor its content is evidence.
		o.nudged = true
		return true
	}

	changed := r.Status != o.status || !o.silentSince.IsZero() && r.Status == Answered
	o.status, o.detail = r.Status, r.Detail
	silent := r.Status == Silent || r.Status == Refused
	hold(&o.silentSince, silent, sent)
	hold(&o.busySince, r.Status == Busy, sent)
	if job.Ping {
		if r.CannotPersist && o.cannotPersistSince.IsZero() {
			// Routine samples do not say whether the replicas' disks still work.
			w.Nudge("")
		}
		hold(&o.cannotPersistSince, r.CannotPersist, sent)
	}
	if !silent {
		o.repliedAt = now
	}
	if r.Sample != nil {
		changed = w.takeSample(addr, o, r, sent) || changed
	} else if r.Status != Answered {
		o.fenced = false
	}
	if w.leading {
		w.takeResult(o, job, r, sent)
	}
	return changed || w.eager || o.nudged
}

// hold keeps *since at the start of an unbroken run of cond.
func hold(since *time.Time, cond bool, now time.Time) {
	if !cond {
		*since = time.Time{}
	} else if since.IsZero() {
		*since = now
	}
}

func (w *Watcher) takeSample(addr string, o *observation, r Reply, at time.Time) (changed bool) {
	s, old := r.Sample, o.sample
	if old == nil || old.RunID != s.RunID {
		o.runSince, o.acted, o.resyncs = at, acted{}, resyncs{}
		o.foundRunning = s.Uptime >= established && !s.Loading
		o.usurper = old != nil && s.Uptime > o.repliedAt.Sub(o.sampledAt)+uptimeSlack
		old = &Sample{Master: !s.Master, Following: "?"}
	}
	if old.Master != s.Master {
		o.roleSince = at
	}
	if old.Following != s.Following {
		o.followingSince, o.saved = at, false
	}
	if !s.parked() {
		o.parkedAt = time.Time{}
	}
	hold(&o.unlinkedSince, !s.LinkUp, o.repliedAt)
	if s.LinkUp && s.ReplID == old.ReplID && s.Offset > old.Offset {
		o.advancedAfter = o.sampledAt
	}
	changed = old.Following != s.Following || old.ReplID != s.ReplID || old.LinkUp != s.LinkUp ||
		old.Loading != s.Loading || len(old.Replicas) != len(s.Replicas) ||
		o.fenced != r.Fenced || o.sampledAt.Before(w.epochSince)
	o.sample, o.sampledAt, o.sampleTook, o.fenced = s, at, o.repliedAt.Sub(at), r.Fenced && w.leading

	if s.ReplID == w.g.Tip && !s.Loading && !s.Flushed {
		if w.highest == nil || s.Offset >= w.highest.Offset {
			w.highest = s
		}
		if addr == w.g.Master {
			w.extendTrail(s.Offset, at)
		}
	}
	w.countResyncs(o, old, at)
	return changed
}

func (w *Watcher) takeResult(o *observation, job Job, r Reply, at time.Time) {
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
		return
	}
	if job.SetGuard {
		o.guardedAt, o.guard = at, job.Guard
	}
	if job.Pause > 0 {
		o.pausedAt, o.releasedAt = at, time.Time{}
	}
	if job.Follow == ParkAddr {
		o.parkedAt = at
	}
	if job.Unpause {
		o.pausedAt, o.releasedAt = time.Time{}, at
	}
	if job.Save {
		o.savedAt, o.saved = at, r.Refusals[TaskSave] == ""
	}
	if job.news.Type != "" {
		w.news = append(w.news, job.news)
	}
}

// checkStall drops the evidence if this node has not been running: its probes went unanswered only
// because it was not listening, and its samples are older than they look to those who wait for them.
func (w *Watcher) checkStall(now time.Time) {
	limit := min(max(w.g.Settings.DownAfter/2, 3*Tick), time.Second)
	if now.Sub(w.lastTick) > limit {
		w.dropEvidence(now)
	}
}

func (w *Watcher) dropEvidence(now time.Time) {
	w.lastTick, w.since, w.stageSince = now, now, now
	for _, o := range w.seen {
		o.status, o.fenced, o.nudged = Silent, false, true
		o.silentSince, o.busySince, o.cannotPersistSince = time.Time{}, time.Time{}, time.Time{}
	}
}

// unanswered returns when the oldest probe that is still unanswered was sent, or the zero time.
func (w *Watcher) unanswered(o *observation) time.Time {
	if !o.silentSince.IsZero() || o.sent.Before(w.since) {
		return o.silentSince
	}
	return o.sent
}

// busyGrace is how many times down-after a server may spend in a script before it counts as down.
const busyGrace = 6

// downSince returns when o became subjectively down, or the zero time if it is not.
func (w *Watcher) downSince(o *observation, now time.Time) time.Time {
	for _, limit := range []struct {
		since time.Time
		after time.Duration
	}{{w.unanswered(o), w.g.Settings.DownAfter}, {o.busySince, busyGrace * w.g.Settings.DownAfter}} {
		if !limit.since.IsZero() && now.Sub(limit.since) >= limit.after {
			return limit.since.Add(limit.after)
		}
	}
	return time.Time{}
}

// suspect reports whether o has missed a heartbeat.
func (w *Watcher) suspect(o *observation, now time.Time) bool {
	return !o.silentSince.IsZero() || !w.unanswered(o).IsZero() && now.Sub(o.sent) >= w.pingInterval()/2
}

// Verdict returns this node's finding on the master.
func (w *Watcher) Verdict(now time.Time) Verdict {
	w.checkStall(now)
	o := w.of(w.g.Master)
	v := Verdict{Epoch: w.g.Epoch, Down: !w.downSince(o, now).IsZero(), Refused: o.status == Refused}
	if !v.Down && !v.Refused {
		return Verdict{}
	}
	return v
}

// marks returns the highest offset that the group is known to have reached under its Tip, and how many
// keys it had there.
func (w *Watcher) marks(g *Group) (offset, keys int64) {
	offset, keys = g.Mark, g.MarkKeys
	if l := g.link(g.Tip); l != nil {
		offset = max(offset, l.Fork)
	}
	if s := w.highest; s != nil && s.ReplID == g.Tip && s.Offset >= offset {
		return s.Offset, s.Keys
	}
	return offset, keys
}

func (w *Watcher) mark(g *Group) int64 {
	offset, _ := w.marks(g)
	return offset
}

// Addrs returns the addresses to keep connections to: the members, and those that may become members.
func (w *Watcher) Addrs() []string { return slices.Sorted(maps.Keys(w.seen)) }

// Knows reports whether addr is a member's address, or what a member's name resolves to.
func (w *Watcher) Knows(addr string) bool { return (&decision{w: w, g: &w.g}).memberAt(addr) != nil }
