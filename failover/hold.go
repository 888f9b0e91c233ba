package failover

import (
	"time"

	"regent/failover/internal/visit"
)

// holdFor is how long look-ups wait for the answer, once the master is found refusing, restarted or parked.
// A client that has lost its connection is then not sent back to a master that is about to be replaced.
const holdFor = 500 * time.Millisecond

// hold is when this node found the master of an epoch so, as the process run or, with none, refusing.
type hold struct {
	epoch uint64
	run   string
	since time.Time
}

// holdUntil returns how long look-ups should wait, or the zero time.
func (d *decision) holdUntil() time.Time {
	o, h := d.w.of(d.g.Master), &d.w.hold
	found := hold{epoch: d.g.Epoch, since: h.since}
	switch s := d.sample(d.g.Master); {
	case o.Status == Refused && !o.Asked.Before(d.w.log.EpochSince):
	case s != nil && (visit.Parked(s) || !proven(d.g.member(d.g.Master), s)):
		found.run = s.RunID
	default:
		*h = hold{}
		return time.Time{}
	}
	if found != *h {
		*h, h.since = found, d.now
	}
	return h.since.Add(holdFor)
}
