package evidence

import (
	"time"

	"regent/failover/internal/visit"
)

const (
	// LinkGrace is how long a replica may take to show a link or a sync after it has been repointed.
	LinkGrace = 3 * time.Second
	// A replica is in a loop after loopSyncs full resyncs with no link that lasted for stableLink.
	loopSyncs  = 3
	stableLink = 30 * time.Second
	loopMemory = 10 * time.Minute
)

// resyncs counts a replica's full resyncs since it last had a lasting link.
type resyncs struct {
	count       int
	countedAt   time.Time
	linkedSince time.Time
	// brokeAt is when it was last seen without a link.
	brokeAt time.Time
}

// countResyncs reads full resyncs off the upstream's counter, which misses none however short, and lays
// them at the door of those of its replicas that have lately had no link.
func (l *Log) countResyncs(o *Server, old *visit.Sample, at time.Time) {
	s := o.Sample
	Hold(&o.linkedSince, s.LinkUp, at)
	if !s.LinkUp {
		o.brokeAt = at
	} else if at.Sub(o.linkedSince) >= stableLink {
		o.count = 0
	}
	if old == nil || old.RunID != s.RunID || s.FullSyncs <= old.FullSyncs {
		return
	}
	var blamed []*Server
	for i := range l.subject.Members {
		m := &l.subject.Members[i]
		r := l.Of(m.Addr)
		if r != o && l.Of(m.Upstream) == o && r.Sample != nil && !visit.Parked(r.Sample) && at.Sub(r.brokeAt) < 2*LinkGrace {
			blamed = append(blamed, r)
		}
	}
	// With several replicas starting out, each one's only resync must not be charged to all of them.
	for _, r := range blamed {
		r.count += int(s.FullSyncs-old.FullSyncs) * share / len(blamed)
		r.countedAt = at
	}
}

// share is the unit in which a resync is divided among the replicas that may have caused it.
const share = 60

// Looping reports whether the replica keeps starting full resyncs.
func (r *resyncs) Looping(now time.Time) bool {
	return r.count >= loopSyncs*share && now.Sub(r.countedAt) < loopMemory
}
