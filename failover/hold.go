package failover

import (
	"time"

	"regent/failover/internal/visit"
)

const (
	// holdFor is how long look-ups wait for the answer, once the master is found refusing, restarted, parked or handing over.
	// A client that has lost its connection is then not sent back to a master that is about to be replaced.
	holdFor = 500 * time.Millisecond
	// holdForStep takes its place when the answer needs a step by the leader, which a slow disk or a busy node delays.
	holdForStep = switchoverLimit
)

// hold is when this node found the master of an epoch so: as the process run or, with none, out of reach.
type hold struct {
	epoch uint64
	run   string
	since time.Time
}

// MasterClosed notes that the master has closed a connection. It is probed at once, and look-ups wait until it is read.
func (w *Watcher) MasterClosed(now time.Time) {
	w.closedAt = now
	w.Nudge(w.g.Master)
}

// RenewHold is for a node that is about to be in touch with a leader again. Until then no answer could have come, so a
// hold that has run out begins afresh. It reports whether there is one, and so whether the group needs a new Assessment.
func (w *Watcher) RenewHold() bool {
	was := w.hold
	w.hold = hold{}
	return was != hold{}
}

// holdUntil returns how long look-ups should wait, or the zero time. down is whether the master is objectively down.
func (d describer) holdUntil(down bool) time.Time {
	o, h := d.w.of(d.g.Master), &d.w.hold
	found, stepDue := hold{epoch: d.g.Epoch, since: h.since}, d.g.Change != nil || down && !d.g.Paused
	switch s := d.sample(d.g.Master); {
	case o.Status == Refused && !o.Asked.Before(d.w.log.EpochSince):
	case o.RepliedAt.Before(d.w.log.Since) && o.SilentSince.IsZero():
		// The node has just started or woken, and the master may have restarted meanwhile.
		found.run = "unread"
	case s != nil && (visit.Parked(s) || !proven(d.g.member(d.g.Master), s)):
		found.run, stepDue = s.RunID, true
	case d.g.handingOver():
		// Its clients are about to be dropped, and come back sooner than a probe could show it parked.
		found.run = "handing over"
	case !d.w.closedAt.IsZero():
		// A supervisor can restart it sooner than a busy node can dial it.
		found.run = "closed"
	default:
		*h = hold{}
		return time.Time{}
	}
	if found != *h {
		*h, h.since = found, d.now
	}
	since, length := h.since, holdFor
	// Each step toward the answer, by a new leader or a failover, is given as long again.
	if d.w.stageAt.After(since) && !d.g.Paused {
		since = d.w.stageAt
	}
	if stepDue {
		length = holdForStep
	}
	return since.Add(length)
}
