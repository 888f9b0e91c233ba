package evidence

import (
	"time"

	"regent/failover/internal/visit"
)

// reviewLag is how long after samples are sent the group is reviewed. By then they are in.
const reviewLag = 2 * Tick

// Need asks for a turn in the node's queue. The zero Need asks for none.
type Need struct {
	Priority visit.Priority
	// By is how long the turn may be put off for the sake of other groups.
	By time.Time
}

// add makes n cover one more thing.
func (n *Need) add(priority visit.Priority, by time.Time) {
	if n.By.IsZero() {
		*n = Need{priority, by}
	} else if n.Priority = min(n.Priority, priority); by.Before(n.By) {
		n.By = by
	}
}

// Due is what a group has to do on a Tick.
type Due struct {
	// Visits is for the probes, the redials and the stamp, by their priority.
	Visits [visit.Routine + 1]Need
	// Review is for a fresh look at the evidence.
	Review Need
	// Await is as in Dials.
	Await []string
}

func (d *Due) visit(priority visit.Priority, by time.Time) { d.Visits[priority].add(priority, by) }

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

// Troubled reports whether the last Tick found a reason to probe more than usual.
func (l *Log) Troubled() bool { return l.concern != concern{} }

// Due says what the group has to do, and issues nothing. The jobs are made by Probes, Dials and StampJob when the
// turn has come, so that no server is held up by a job that is only waiting.
func (l *Log) Due(outOfTouch bool, now time.Time) Due {
	due := Due{Review: l.advance(now), Await: l.awaited(now)}
	sampling := false
	for i, o := range l.members {
		m := &l.subject.Members[i]
		if o.Busy {
			if redial := l.redialIntervalOf(m, o); l.redialDue(o, redial.usual, now) {
				due.visit(redial.priority, o.redialAt(redial.limit))
			}
			continue
		}
		info := l.infoIntervalOf(m, o, outOfTouch)
		if o.Nudged {
			due.visit(info.priority, now)
		} else if l.crossed(o.Asked, now, info.usual) {
			sampling = true
			due.visit(info.priority, l.multipleAfter(o.Asked, info.limit))
		}
		if ping := l.intervals.ping; l.pings(o) && l.crossed(o.pingedAt, now, ping.usual) {
			due.visit(ping.priority, l.multipleAfter(o.pingedAt, ping.limit))
		}
	}
	Hold(&l.late.since, sampling, now)
	if _, stamp := l.stampDue(now); stamp {
		due.visit(visit.ProtectData, now)
	}
	return due
}

// multipleAfter returns the first multiple of step after then.
func (l *Log) multipleAfter(then time.Time, step time.Duration) time.Time {
	if then.Before(l.origin) {
		return l.origin
	}
	return l.origin.Add((then.Sub(l.origin)/step + 1) * step)
}

// advance takes the log to the present, and returns what the time since the last call asks for in the way of a review.
func (l *Log) advance(now time.Time) (review Need) {
	l.CheckStall(now)
	if !l.late.since.IsZero() {
		l.late.current = max(l.late.current, now.Sub(l.late.since).Truncate(Tick))
	}
	c := concern{refused: l.master.Status == visit.Refused, blocked: l.leading && l.subject.Blocked}
	c.silent = l.Suspect(l.master, now) && !c.refused
	for _, o := range l.members {
		c.doubt = c.doubt || o.Doubtful
	}

	if !l.review.By.IsZero() && !now.Before(l.review.By) {
		review, l.review = l.review, Need{}
	}
	// Servers that hang are not sampled, and their silence must be looked at all the same.
	atLeast := l.intervals.info
	if c.silent {
		atLeast = l.intervals.witness
	}
	// The first review of a silent master sets the Deadline.
	if c.silent && !l.concern.silent || l.crossed(l.lastTick.Add(-reviewLag), now.Add(-reviewLag), atLeast.limit) {
		review.add(atLeast.priority, now)
	}
	l.lastTick, l.concern = now, c
	return review
}
