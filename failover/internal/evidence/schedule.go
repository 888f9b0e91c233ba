package evidence

import (
	"slices"
	"time"

	"regent/failover/internal/visit"
)

// concern is why a group needs more than its routine probes.
type concern struct {
	// silent means that the master has missed a heartbeat. The replicas' offsets may then show that it still
	// serves. A refusal needs no such witness.
	silent, refused bool
	// doubt means that a replica may be about to leave the readable set or return to it.
	doubt bool
	// blocked means that this node leads, and a change is waiting for a member.
	blocked bool
}

// Probes must be called on every Tick. It returns the probes that are due and whether the group needs a review.
func (l *Log) Probes(node Workload, now time.Time) (jobs []visit.Job, review bool) {
	l.CheckStall(now)
	l.pace = l.paceFor(node)
	// A review comes two ticks after the samples that it is for, when they are in.
	last := l.lastTick
	sampled := func(interval time.Duration) bool { return l.crossed(last.Add(-2*Tick), now.Add(-2*Tick), interval) }
	review, l.lastTick = sampled(l.pace.info), now

	c := concern{refused: l.master.Status == visit.Refused, blocked: l.leading && l.subject.Blocked}
	c.silent = l.Suspect(l.master, now) && !c.refused
	for _, o := range l.members {
		c.doubt = c.doubt || o.Doubtful
	}
	for i, o := range l.members {
		if o.Busy || node.Behind && !c.silent && !o.Nudged {
			continue
		}
		m := &l.subject.Members[i]
		interval := l.infoIntervalOf(m, o, c, node)
		info := o.Nudged || l.crossed(o.Asked, now, interval)
		ping := o == l.master && !c.refused && l.crossed(o.pingedAt, now, l.pace.ping)
		if ping && info && l.pace.ping <= KeenInterval && interval == l.pace.info {
			// INFO will do as this heartbeat, and the next PING is soon enough to show MISCONF.
			ping, o.pingedAt = false, now
		}
		if info || ping {
			jobs = append(jobs, l.Issue(visit.Job{Addr: m.Addr, Ping: ping, Info: info || o.Status != visit.Answered}, now))
		}
	}
	switch {
	case c.silent:
		// The first review sets the Deadline. Only a crowd has to do without one on every tick.
		review = review || !l.concern.silent || l.pace.witness <= KeenInterval || sampled(l.pace.witness)
	case c.doubt:
		review = review || sampled(l.pace.keen)
	}
	l.concern = c
	return jobs, review || node.OutOfTouch && sampled(l.pace.vouch)
}

// Troubled reports whether the last call of Probes found a reason to probe more than usual.
func (l *Log) Troubled() bool { return l.concern != concern{} }

// infoIntervalOf returns how often the member m is to be read.
func (l *Log) infoIntervalOf(m *Member, o *Server, c concern, node Workload) time.Duration {
	switch master := o == l.master; {
	case master && l.leading && o.Status == visit.Answered && o.Sample != nil && o.Sample.Loading:
		// If it lacks history, it must be parked before its replicas reconnect, and cannot be until it has loaded.
		return Tick
	case master && c.refused && l.subject.Changing && !l.subject.Blocked:
		return l.pace.info
	case master && c.refused && l.leading:
		// It may come back empty, and replicas that are not parked would copy it a second later. So this never stretches.
		return KeenInterval
	case master && c.refused:
		return l.pace.keen
	case c.silent:
		return l.pace.witness
	case l.leading && o.Status != visit.Answered && (m.WasMaster || m.Missed):
		// It must be parked before it takes writes, or copies the master.
		return max(l.pace.ping, KeenInterval)
	case c.doubt && o.Status != visit.Refused || c.blocked:
		return l.pace.keen
	case node.OutOfTouch:
		return l.pace.vouch
	}
	return l.pace.info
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
