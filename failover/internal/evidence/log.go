// Package evidence is what one node has seen of one group's servers, and when it looks at each next. It
// decides nothing. All times given to it must come from one monotonic clock.
package evidence

import (
	"maps"
	"slices"
	"time"

	"regent/failover/internal/visit"
)

// Subject is as much of a group's committed state as watching it takes.
type Subject struct {
	Master, Tip string
	Epoch       uint64
	Members     []Member
	DownAfter   time.Duration
	// Changing holds while a failover is under way, and Blocked while that waits for a member.
	Changing, Blocked bool
	// ReadGuard and ReadStamp are for the jobs. WriteStamp means that a leader may stamp the master.
	ReadGuard, ReadStamp, WriteStamp bool
}

// Member is a server on record.
type Member struct {
	Addr, Upstream string
	// RunID is set for a process that has been the master or caught up with it.
	RunID string
	// WasMaster means that it may boot as a master. Missed means that it has not had the present master's
	// data, so that it may hold writes which it would lose by following that.
	WasMaster, Missed bool
}

// Log is the evidence on one group. It is not safe for concurrent use.
type Log struct {
	// Since is when the node last woke from a stall, or the group was restored. Nothing older counts.
	Since time.Time
	// EpochSince is when the node first saw the present epoch.
	EpochSince time.Time

	subject Subject
	leading bool
	// origin is the start of the tick grid that all of a node's logs share.
	origin, lastTick time.Time
	intervals        intervals
	late             lateness
	concern          concern
	// review is for the samples that were last sent, and falls due at its By.
	review Need
	// workload is what Probes was last told.
	workload Workload

	servers map[string]*Server
	// master and members are those of the subject, looked up once for all the ticks.
	master  *Server
	members []*Server

	// highest is the sample with the highest offset seen under the Tip, or nil.
	highest *visit.Sample
	// trail has the master's recent offsets, from which lag in time is read.
	trail   []waypoint
	service service
	stamper stamper
}

// NewLog returns a Log whose probes fall on the grid of Tick steps from origin. Watch must be called next.
func NewLog(origin, now time.Time) *Log {
	return &Log{origin: origin, lastTick: now, Since: now, servers: map[string]*Server{}}
}

// Watch tells the log the group's new state.
func (l *Log) Watch(subject Subject, now time.Time) {
	old := l.subject
	l.subject, l.intervals = subject, intervalsFor(subject.DownAfter)
	if subject.Epoch != old.Epoch {
		l.EpochSince = now
	}
	l.master, l.members = l.Of(subject.Master), l.members[:0]
	for _, m := range subject.Members {
		o := l.Of(m.Addr)
		l.members = append(l.members, o)
		if !l.leading && (subject.Epoch != old.Epoch && o == l.master || old.Changing && !subject.Changing && o.Status != visit.Refused) {
			o.Nudged = true
		}
	}
	if subject.Tip != old.Tip {
		l.highest, l.trail = nil, nil
		if l.service.sample != nil && !l.onRecord(l.service.sample) {
			l.service = service{}
		}
		if s := l.master.Sample; s != nil && l.master.Status == visit.Answered {
			l.takeOffset(l.master, l.master.SampledAt)
		}
	}
}

// Lead tells the log that this node has begun or ceased to lead.
func (l *Log) Lead(leading bool) {
	l.leading = leading
	for _, o := range l.servers {
		o.Fenced = false
	}
}

// Of returns what is known of addr, which is watched from now on.
func (l *Log) Of(addr string) *Server {
	o := l.servers[addr]
	if o == nil {
		o = &Server{}
		l.servers[addr] = o
	}
	return o
}

// Has reports whether addr is being watched.
func (l *Log) Has(addr string) bool { return l.servers[addr] != nil }

// Addrs returns the addresses being watched, in order.
func (l *Log) Addrs() []string { return slices.Sorted(maps.Keys(l.servers)) }

// Prune forgets the addresses that are neither members nor in keep.
func (l *Log) Prune(keep map[string]bool) {
	for addr, o := range l.servers {
		if !keep[addr] && !o.Busy && !slices.Contains(l.members, o) {
			delete(l.servers, addr)
		}
	}
}

// Highest returns the sample with the highest offset seen under the Tip, or nil.
func (l *Log) Highest() *visit.Sample { return l.highest }

// Sent notes that the job for addr is on its way to the server. Silence is counted from here.
func (l *Log) Sent(addr string, now time.Time) { l.Of(addr).sent = now }

// Heard notes that the server has answered and its job now waits for something else.
func (l *Log) Heard(addr string) {
	o := l.Of(addr)
	o.sent, o.SilentSince = time.Time{}, time.Time{}
}

// Observe takes the reply to the job for addr. It returns when that was sent, or the zero time if the reply
// sat out a stall and is no evidence, and whether anything has changed that may call for a decision.
func (l *Log) Observe(addr string, r visit.Reply, now time.Time) (sent time.Time, changed bool) {
	l.CheckStall(now)
	o := l.Of(addr)
	if sent = o.sent; sent.IsZero() {
		sent = now
	}
	o.Busy, o.sent = false, time.Time{}
	if sent.Before(l.Since) {
		o.Nudged = true
		return time.Time{}, true
	}

	changed = r.Status != o.Status || !o.SilentSince.IsZero() && r.Status == visit.Answered
	if o.Job.Ping && r.CannotPersist && o.CannotPersistSince.IsZero() {
		// Routine samples do not say whether the replicas' disks still work.
		l.Nudge("")
	}
	o.takeStatus(r, sent, now)
	if r.Sample != nil {
		changed = changed || o.Fenced != r.Fenced || o.SampledAt.Before(l.EpochSince)
		old := o.Sample
		changed = o.takeSample(r.Sample, sent) || changed
		o.Fenced = r.Fenced && l.leading
		l.takeOffset(o, sent)
		l.countResyncs(o, old, sent)
		if o != l.master && old != nil && old.LinkUp && !r.Sample.LinkUp && r.Sample.Following == old.Following && !l.subject.Changing {
			// The master may have restarted without a word.
			l.master.Nudged = l.master.Nudged || l.master.Status != visit.Refused
		}
	} else if r.Status != visit.Answered {
		o.Fenced = false
	}
	if o == l.master {
		l.takeService(r, sent)
	}
	return sent, changed || o.Nudged
}

func (l *Log) takeOffset(o *Server, at time.Time) {
	s := o.Sample
	if s.ReplID != l.subject.Tip || s.Loading || s.Flushed {
		return
	}
	if l.highest == nil || s.Offset >= l.highest.Offset {
		l.highest = s
	}
	if o == l.master && s.Master {
		l.extendTrail(s.Offset, at)
		l.service.take(s, at, l.sampleGap())
		l.late.previous, l.late.current = l.late.current, 0
	}
}

// CheckStall drops the evidence if this node has not been running: its probes went unanswered only
// because it was not listening, and its samples are older than they look to those who wait for them.
func (l *Log) CheckStall(now time.Time) {
	if now.Sub(l.lastTick) > min(max(l.subject.DownAfter/2, 3*Tick), time.Second) {
		l.Drop(now)
	}
}

// Drop voids what has been seen of every server's present state.
func (l *Log) Drop(now time.Time) {
	if now.Sub(l.lastTick) > l.service.gap {
		l.service = service{}
	}
	l.lastTick, l.Since, l.late.since = now, now, time.Time{}
	for _, o := range l.servers {
		o.Status, o.Fenced, o.Nudged = visit.Silent, false, true
		o.SilentSince, o.BusySince, o.CannotPersistSince, o.detachedSince = time.Time{}, time.Time{}, time.Time{}, time.Time{}
		o.LocalSince, o.FailingOverSince = time.Time{}, time.Time{}
	}
}

// Unanswered returns when the oldest probe of o that is still unanswered was sent, or the zero time.
func (l *Log) Unanswered(o *Server) time.Time {
	if !o.SilentSince.IsZero() || o.sent.Before(l.Since) {
		return o.SilentSince
	}
	return o.sent
}

// BusyGrace is how many times down-after a server may spend in a script before it counts as down.
const BusyGrace = 6

// DownSince returns when o became subjectively down, or the zero time if it is not.
func (l *Log) DownSince(o *Server, now time.Time) time.Time {
	for _, limit := range []struct {
		since time.Time
		after time.Duration
	}{{l.Unanswered(o), l.subject.DownAfter}, {o.BusySince, BusyGrace * l.subject.DownAfter}} {
		if !limit.since.IsZero() && now.Sub(limit.since) >= limit.after {
			return limit.since.Add(limit.after)
		}
	}
	return time.Time{}
}

// Suspect reports whether o has missed a heartbeat.
func (l *Log) Suspect(o *Server, now time.Time) bool {
	return !o.SilentSince.IsZero() || !l.Unanswered(o).IsZero() && now.Sub(o.sent) >= l.intervals.ping.usual/2
}
