package evidence

import (
	"time"

	"regent/failover/internal/visit"
)

// service is what was seen of the master on record while it served.
type service struct {
	// sample is the last, taken at sampledAt. The master was seen serving from since to until without a
	// break, and endedAt is when it then was not.
	sample                           *visit.Sample
	sampledAt, since, until, endedAt time.Time
	// unstampedSince is set while there are writes after the last stamp. From the stamp currentFrom on,
	// each was followed by the next within a sampleGap of the first write after it.
	unstampedSince time.Time
	currentFrom    visit.Stamp
	// gap is the sampleGap at the last sample. What was seen is judged by that, however busy the node gets later.
	gap time.Duration
}

// sampleGap is the longest that two samples of a watched master lie apart, and a write and its stamp.
func (l *Log) sampleGap() time.Duration {
	routine, _ := l.Intervals()
	return 2*routine + 10*Tick
}

// onRecord reports whether s comes from the process that is on record as the master.
func (l *Log) onRecord(s *visit.Sample) bool {
	for _, m := range l.subject.Members {
		if m.Addr == l.subject.Master {
			return m.RunID == s.RunID
		}
	}
	return false
}

func (v *service) take(s *visit.Sample, at time.Time, gap time.Duration) {
	old, oldAt := v.sample, v.sampledAt
	if old == nil || old.RunID != s.RunID {
		*v, old = service{}, s
	}
	if !v.endedAt.IsZero() || at.Sub(oldAt) > gap || v.since.IsZero() {
		v.since = at
	}
	v.sample, v.sampledAt, v.until, v.endedAt, v.gap = s, at, at, time.Time{}, gap

	// A write that changes nothing, such as a worker's wait on an empty queue, moves no offset.
	moved := s.Offset - old.Offset
	wrote := s.Writes != old.Writes && (s.BacklogStart == 0 || moved != 0 && moved != visit.PingSize)
	Hold(&v.unstampedSince, wrote || !v.unstampedSince.IsZero(), oldAt)
	if s.Stamp != old.Stamp {
		if v.currentFrom.ID == "" || s.Stamp.ID == "" || v.lapsed() {
			v.currentFrom = s.Stamp
		}
		v.unstampedSince = time.Time{}
		Hold(&v.unstampedSince, wrote, oldAt)
	}
}

func (v *service) lapsed() bool {
	return !v.unstampedSince.IsZero() && v.sampledAt.Sub(v.unstampedSince) > v.gap
}

// takeService follows a reply from the master's address, after its sample has been taken.
func (l *Log) takeService(r visit.Reply, sent time.Time) {
	v, s := &l.service, l.master.Sample
	switch {
	case v.sample == nil:
	case r.Status == visit.Answered && s != nil && s.RunID == v.sample.RunID && s.Master:
		v.until, v.endedAt = sent, time.Time{}
	case r.Status == visit.Denied || r.Status == visit.Local:
		// It may be serving others, unseen.
		v.endedAt = time.Time{}
	case v.endedAt.IsZero():
		v.endedAt = sent
	}
}

// Service is the last that this node saw of the master as it served.
type Service struct {
	// Sample is the last, and was taken at SampledAt. Since and Until bound its last unbroken service.
	Sample                  *visit.Sample
	SampledAt, Since, Until time.Time
	// CurrentFrom is the earliest stamp since which the stamps have kept up with the writes, if any is
	// known. Lapsed means that they had fallen behind at the end.
	CurrentFrom visit.Stamp
	Lapsed      bool
}

// Service returns what was seen of the master, provided that this node watched it up to its end or to now.
func (l *Log) Service(now time.Time) (_ Service, watched bool) {
	v, end := &l.service, now
	if !v.endedAt.IsZero() {
		end = v.endedAt
	} else if sent := l.Unanswered(l.master); !sent.IsZero() {
		end = sent
	}
	if v.sample == nil || end.Sub(v.sampledAt) > v.gap {
		return Service{}, false
	}
	for _, o := range l.members {
		if o.Sample != nil && o.Sample.ReplID == l.subject.Tip && o.Sample.Offset > v.sample.Offset && o.AdvancedAfter.Sub(v.sampledAt) > v.gap {
			// It went on serving where this node could not see it.
			return Service{}, false
		}
	}
	return Service{v.sample, v.sampledAt, v.since, v.until, v.currentFrom, v.lapsed()}, true
}

// Detached reports whether o has been refusing connections or unlinked, at every look since before a sample
// of the serving master. It returns that sample's offset, beyond which o has confirmed nothing.
func (l *Log) Detached(o *Server) (offset int64, detached bool) {
	for _, p := range l.trail {
		if !o.detachedSince.IsZero() && p.last.After(o.detachedSince) {
			return p.offset, true
		}
	}
	return 0, false
}
