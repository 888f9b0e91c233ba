package evidence

import (
	"slices"
	"time"

	"regent/failover/internal/visit"
)

// Workload is the state of the node that probes.
type Workload struct {
	// Groups and Troubled are for a caller that has no queue of its own. From manyGroups of them on, the routine
	// probes or the others, in that order, are sent as if the node were Behind.
	Groups, Troubled int
	// OutOfTouch means with the leader. The node then probes faster, since it answers look-ups on the
	// strength of its own samples.
	OutOfTouch bool
	// Behind means that the node is busy. Only the probes that can wait no longer are sent, and the rest stay due.
	Behind bool
}

const manyGroups = 100

// spacing returns the time between two probes of a kind on such a node.
func (node Workload) spacing(i interval) time.Duration {
	if node.Behind || node.Groups >= manyGroups && i.priority == visit.Routine || node.Troubled >= manyGroups {
		return i.limit
	}
	return i.usual
}

// Probes returns the probes that are to be sent now, leaving out those of a lower priority than least, and whether
// the group needs a review. It or Due must be called on every Tick.
func (l *Log) Probes(node Workload, least visit.Priority, now time.Time) (jobs []visit.Job, review bool) {
	review = l.advance(now) != Need{}
	l.workload = node
	pingEvery, putOff := node.spacing(l.intervals.ping), false
	for i, o := range l.members {
		if o.Busy {
			continue
		}
		m := &l.subject.Members[i]
		every := l.infoIntervalOf(m, o, node.OutOfTouch)
		info := o.Nudged || every.priority <= least && l.crossed(o.Asked, now, node.spacing(every))
		putOff = putOff || !info && l.crossed(o.Asked, now, every.usual)
		ping := l.pings(o) && (info || l.intervals.ping.priority <= least) && l.crossed(o.pingedAt, now, pingEvery)
		if ping && info && pingEvery <= KeenInterval && every == l.intervals.info {
			// INFO will do as this heartbeat, and the next PING is soon enough to show MISCONF.
			ping, o.pingedAt = false, now
		}
		// A server that is gone tells nothing, and its return is news at once.
		if info && o.Status != visit.Refused && o.Status != visit.Silent {
			l.review.add(every.priority, l.multipleAfter(now, Tick).Add(reviewLag-Tick))
		}
		if info || ping {
			jobs = append(jobs, l.Issue(visit.Job{Addr: m.Addr, Ping: ping, Info: info || o.Status != visit.Answered}, now))
		}
	}
	Hold(&l.late.since, putOff, now)
	return jobs, review
}

// pings reports whether o gets heartbeats beside its samples.
func (l *Log) pings(o *Server) bool { return o == l.master && !l.concern.refused }

// infoIntervalOf returns how often the member m is to be read.
func (l *Log) infoIntervalOf(m *Member, o *Server, outOfTouch bool) interval {
	switch c, master := l.concern, o == l.master; {
	case master && l.leading && o.Status == visit.Answered && o.Sample != nil && o.Sample.Loading:
		// If it lacks history, it must be parked before its replicas reconnect, and cannot be until it has loaded.
		return interval{visit.ProtectData, Tick, Tick}
	case master && c.refused && l.subject.Changing && !l.subject.Blocked:
		return l.intervals.replaced
	case master && c.refused && l.leading:
		// It may come back empty, and replicas that are not parked would copy it a second later. So this cannot wait.
		return interval{visit.ProtectData, KeenInterval, KeenInterval}
	case master && c.refused:
		return l.intervals.masterless
	case c.silent:
		return l.intervals.witness
	case l.leading && o.Status != visit.Answered && (m.WasMaster || m.Missed):
		return l.intervals.returning
	case c.blocked:
		return l.intervals.masterless
	case outOfTouch:
		return l.intervals.vouch
	case c.doubt && o.Status != visit.Refused:
		return l.intervals.doubt
	}
	return l.intervals.info
}

// Nudge asks for addr to be probed at once, as when a connection to it has closed. An empty address
// means every member.
func (l *Log) Nudge(addr string) {
	for _, m := range l.subject.Members {
		if addr == "" || addr == m.Addr {
			o := l.Of(m.Addr)
			o.Nudged, o.scrutinised = true, true
		}
	}
}

// Nudged returns the probes that should not wait for the next Tick.
func (l *Log) Nudged(now time.Time) (jobs []visit.Job) {
	for _, m := range l.subject.Members {
		if o := l.Of(m.Addr); o.Nudged && !o.Busy {
			jobs = append(jobs, l.Issue(visit.Job{Addr: m.Addr, Info: true}, now))
		}
	}
	return jobs
}

// Refreshed reports whether every member has been heard from, or found down, since a given time.
func (l *Log) Refreshed(since, now time.Time) bool {
	for _, m := range l.subject.Members {
		o := l.Of(m.Addr)
		heard := !o.SampledAt.Before(since) || !o.Busy && !o.Asked.Before(since)
		if !heard && (o.Status == visit.Refused || l.DownSince(o, now).IsZero()) {
			return false
		}
	}
	return true
}

// Deadline returns when silence would next change this node's verdict, or the zero time.
func (l *Log) Deadline(now time.Time) time.Time {
	o := l.Of(l.subject.Master)
	if !l.Suspect(o, now) || !l.DownSince(o, now).IsZero() {
		return time.Time{}
	}
	return l.Unanswered(o).Add(l.subject.DownAfter)
}

// Issue completes a job and marks its instance busy.
func (l *Log) Issue(job visit.Job, now time.Time) visit.Job {
	o := l.Of(job.Addr)
	if job.Ping {
		o.pingedAt = now
	}
	if job.Info {
		job.Thorough = job.Thorough || o.scrutinised
		o.Asked, o.Nudged, o.scrutinised = now, false, false
		job.Fence = l.leading && slices.Contains(l.members, o)
		job.ReadGuard = job.Fence && l.subject.ReadGuard
		job.ReadStamp = l.subject.ReadStamp
	}
	o.Job, o.Busy = job, true
	return job
}
