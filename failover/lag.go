package failover

import (
	"sort"
	"time"
)

const (
	// maxTrail bounds the master's remembered offsets. The older half is thinned when it is reached.
	maxTrail = 128
	// dwell is how long a replica that fell behind must stay within half the limits to be read again.
	dwell = 2 * time.Second
	// A replica is in a loop after loopSyncs full resyncs with no link that lasted for stableLink.
	loopSyncs  = 3
	stableLink = 30 * time.Second
	loopMemory = 10 * time.Minute
)

// The reasons for which a replica is not fit to read from.
const (
	unfitLagging     = "lagging"
	unfitSyncing     = "syncing"
	unfitLoading     = "loading"
	unfitDrained     = "drained"
	unfitCutOff      = "cut-off"
	unfitDown        = "down"
	unfitQuarantined = "quarantined"
)

// waypoint is an offset of the master, with the first and the last time that it was seen.
type waypoint struct {
	offset      int64
	first, last time.Time
}

func (w *Watcher) extendTrail(offset int64, at time.Time) {
	if n := len(w.trail); n > 0 && offset <= w.trail[n-1].offset {
		w.trail[n-1].last = at
		return
	}
	if len(w.trail) == maxTrail {
		thinned := w.trail[:0]
		for i, p := range w.trail {
			if i%2 == 0 || i >= maxTrail/2 {
				thinned = append(thinned, p)
			}
		}
		w.trail = thinned
	}
	w.trail = append(w.trail, waypoint{offset, at, at})
}

// firstBeyond returns the index of the oldest waypoint that offset has not reached.
func (w *Watcher) firstBeyond(offset int64) int {
	return sort.Search(len(w.trail), func(i int) bool { return w.trail[i].offset > offset })
}

// lag returns the age, when o was sampled, of the oldest master offset that it had not reached.
func (w *Watcher) lag(o *observation, offset int64) time.Duration {
	if i := w.firstBeyond(offset); i < len(w.trail) {
		return max(o.sampledAt.Sub(w.trail[i].first), 0)
	}
	return 0
}

// offsetAt returns the master's offset as sampled on the tick of a given time, or the last before that.
// Against a later one, a replica would seem to lag by all that was written in between.
func (w *Watcher) offsetAt(at time.Time) int64 {
	limit := at.Add(Tick / 2)
	if i := sort.Search(len(w.trail), func(i int) bool { return w.trail[i].first.After(limit) }); i > 0 {
		return w.trail[i-1].offset
	}
	return 0
}

// caughtUpTo returns the latest time at which the master had no more than offset, or the zero time.
func (w *Watcher) caughtUpTo(offset int64) time.Time {
	if i := w.firstBeyond(offset); i > 0 {
		return w.trail[i-1].last
	}
	return time.Time{}
}

// freshness is a replica's standing in the readable set.
type freshness struct {
	judged bool
	// unfit is why it is out of the set.
	unfit    string
	lagTime  time.Duration
	lagBytes int64
	// benched holds from when it fell behind until it has been well since wellSince for dwell.
	benched     bool
	wellSince   time.Time
	cutOffSince time.Time
	// doubtful asks for faster probes while it may be about to leave the set or return to it.
	doubtful bool
}

// judgeFreshness updates the standing of the replica m. master is nil unless the master is serving:
// without one nothing can be fresher than a replica that was fit, so it stays fit.
func (d *decision) judgeFreshness(m *Member, master *Sample) {
	o, s := d.w.of(m.Addr), d.sample(m.Addr)
	o.doubtful = false
	set := func(why string) { o.judged, o.unfit = true, why }
	// A fit replica stays so for the moment in which a failover has it unlinked.
	unlinked := o.judged && o.unfit == "" && s != nil && !s.LinkUp
	switching := unlinked && d.g.Change != nil
	switch {
	case m.Quarantine != "":
		set(unfitQuarantined)
	case d.gone(m.Addr) || o.sample == nil || d.now.Sub(o.sampledAt) > d.g.Settings.MaxLag+max(d.w.pace.info, infoInterval)+2*Tick:
		set(unfitDown)
	case s == nil:
	case s.Loading:
		set(unfitLoading)
	case s.Syncing:
		set(unfitSyncing)
	case master != nil && unlinked && !switching && d.follows(s, d.g.Master) && proven(m, s) && d.w.master.sampledAt.Before(o.unlinkedSince):
		// It may only have been the first to notice that the master is gone.
		o.doubtful = true
	case master != nil && !switching:
		set(d.judgeLag(m, s, master))
	case !d.g.position(s).known || s.Master || !proven(m, s):
		set(unfitCutOff)
	case !o.judged && d.g.position(s).reaches(d.w.mark(d.g)):
		set("")
	}
	if !o.judged {
		o.unfit = unfitCutOff
	}
	hold(&o.cutOffSince, master != nil && o.unfit == unfitCutOff && !s.waitsForSync(d, m), d.now)
}

// waitsForSync reports whether the replica has no link only because a full resync has yet to start.
func (s *Sample) waitsForSync(d *decision, m *Member) bool {
	upstream := d.w.of(d.g.upstreamOf(m)).sample
	if s == nil || s.parked() {
		return true
	}
	return !s.LinkUp && upstream != nil && d.listing(upstream, m) != nil && !d.listing(upstream, m).Online
}

func (d *decision) judgeLag(m *Member, s, master *Sample) string {
	o, limits := d.w.of(m.Addr), d.g.Settings
	held := int64(0)
	if p := d.g.position(s); p.known {
		held = max(p.held, 0)
	}
	o.lagBytes, o.lagTime = max(d.w.offsetAt(o.sampledAt)-held, 0), d.w.lag(o, held)

	// In an idle group no offset moves, and only the upstream's count of missed acknowledgements shows
	// a link that has died without closing.
	var ackAge time.Duration
	if upstream := d.sample(d.g.upstreamOf(m)); upstream != nil {
		if listed := d.listing(upstream, m); listed != nil && listed.Online {
			ackAge = listed.AckAge
		}
	}
	o.doubtful = !s.LinkUp && d.now.Sub(o.followingSince) < linkGrace
	switch {
	case !s.LinkUp && !s.parked() && s.waitsForSync(d, m):
		return unfitSyncing
	case !s.LinkUp || s.ReplID != master.ReplID && d.g.Change == nil:
		return unfitCutOff
	case ackAge >= max(limits.MaxLag, 3*time.Second):
		o.benched, o.wellSince = true, time.Time{}
		return unfitCutOff
	case m.Upstream != "" && d.w.of(m.Upstream).unfit == unfitCutOff:
		return unfitCutOff
	}
	within := func(part int64) bool {
		return o.lagTime <= limits.MaxLag/time.Duration(part) && (limits.MaxLagBytes == 0 || o.lagBytes <= limits.MaxLagBytes/part)
	}
	hold(&o.wellSince, within(2) && ackAge < 2*time.Second, d.now)
	o.benched = !within(1) || o.benched && (o.wellSince.IsZero() || d.now.Sub(o.wellSince) < dwell)
	o.doubtful = !o.benched && (o.lagTime > Tick || ackAge >= 2*time.Second)
	if o.benched {
		return unfitLagging
	}
	return ""
}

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
func (w *Watcher) countResyncs(o *observation, old *Sample, at time.Time) {
	s := o.sample
	hold(&o.linkedSince, s.LinkUp, at)
	if !s.LinkUp {
		o.brokeAt = at
	} else if at.Sub(o.linkedSince) >= stableLink {
		o.count = 0
	}
	if old.RunID != s.RunID || s.FullSyncs <= old.FullSyncs {
		return
	}
	var blamed []*observation
	for i := range w.g.Members {
		m := &w.g.Members[i]
		r := w.of(m.Addr)
		if r != o && w.of(w.g.upstreamOf(m)) == o && r.sample != nil && !r.sample.parked() && at.Sub(r.brokeAt) < 2*linkGrace {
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

func (r *resyncs) looping(now time.Time) bool {
	return r.count >= loopSyncs*share && now.Sub(r.countedAt) < loopMemory
}
