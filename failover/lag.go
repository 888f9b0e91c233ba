package failover

import (
	"time"

	"regent/failover/internal/evidence"
	"regent/failover/internal/visit"
)

const (
	// dwell is how long a replica that fell behind must stay within half the limits to be read again.
	dwell = 2 * time.Second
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
}

// judgeFreshness updates the standing of the replica m. master is nil unless the master is serving:
// without one nothing can be fresher than a replica that was fit, so it stays fit.
func (d describer) judgeFreshness(m *Member, master *Sample) {
	o, s := d.w.of(m.Addr), d.sample(m.Addr)
	o.Doubtful = false
	interval, _ := d.w.log.Intervals()
	set := func(why string) { o.judged, o.unfit = true, why }
	// A fit replica stays so for the moment in which a failover has it unlinked.
	unlinked := o.judged && o.unfit == "" && s != nil && !s.LinkUp
	switching := unlinked && d.g.Change != nil
	switch {
	case m.Quarantine != "":
		set(unfitQuarantined)
	case d.gone(m.Addr) || o.Sample == nil || d.now.Sub(o.SampledAt) > d.g.Settings.MaxLag+interval+2*Tick:
		set(unfitDown)
	case s == nil:
	case s.Loading:
		set(unfitLoading)
	case s.Syncing:
		set(unfitSyncing)
	case master != nil && unlinked && !switching && d.follows(s, d.g.Master) && proven(m, s) && d.w.of(d.g.Master).SampledAt.Before(o.UnlinkedSince):
		// It may only have been the first to notice that the master is gone.
		o.Doubtful = true
	case master != nil && !switching:
		set(d.judgeLag(m, s, master))
	case !d.g.history().Position(s).Known || s.Master || !proven(m, s):
		set(unfitCutOff)
	case !o.judged && d.g.history().Position(s).Reaches(d.mark()):
		set("")
	}
	if !o.judged {
		o.unfit = unfitCutOff
	}
	evidence.Hold(&o.cutOffSince, master != nil && o.unfit == unfitCutOff && !d.waitsForSync(m, s), d.now)
}

// waitsForSync reports whether the replica has no link only because a full resync has yet to start.
func (d describer) waitsForSync(m *Member, s *Sample) bool {
	upstream := d.w.of(d.g.upstreamOf(m)).Sample
	if s == nil || visit.Parked(s) {
		return true
	}
	return !s.LinkUp && upstream != nil && d.listing(upstream, m) != nil && !d.listing(upstream, m).Online
}

func (d describer) judgeLag(m *Member, s, master *Sample) string {
	o, limits := d.w.of(m.Addr), d.g.Settings
	held := int64(0)
	if p := d.g.history().Position(s); p.Known {
		held = max(p.Held, 0)
	}
	o.lagBytes, o.lagTime = max(d.w.log.OffsetAt(o.SampledAt)-held, 0), d.w.log.Lag(held, o.SampledAt)

	// In an idle group no offset moves, and only the upstream's count of missed acknowledgements shows
	// a link that has died without closing.
	var ackAge time.Duration
	if upstream := d.sample(d.g.upstreamOf(m)); upstream != nil {
		if listed := d.listing(upstream, m); listed != nil && listed.Online {
			ackAge = listed.AckAge
		}
	}
	o.Doubtful = !s.LinkUp && d.now.Sub(o.FollowingSince) < evidence.LinkGrace
	switch {
	case !s.LinkUp && !visit.Parked(s) && d.waitsForSync(m, s):
		return unfitSyncing
	case !s.LinkUp || s.ReplID != master.ReplID && d.g.Change == nil:
		return unfitCutOff
	case ackAge >= max(limits.MaxLag, silentLink+time.Second):
		o.benched, o.wellSince = true, time.Time{}
		return unfitCutOff
	case m.Upstream != "" && d.w.of(m.Upstream).unfit == unfitCutOff:
		return unfitCutOff
	}
	within := func(part int64) bool {
		return o.lagTime <= limits.MaxLag/time.Duration(part) && (limits.MaxLagBytes == 0 || o.lagBytes <= limits.MaxLagBytes/part)
	}
	evidence.Hold(&o.wellSince, within(2) && ackAge < silentLink, d.now)
	o.benched = !within(1) || o.benched && (o.wellSince.IsZero() || d.now.Sub(o.wellSince) < dwell)
	o.Doubtful = !o.benched && (o.lagTime > Tick || ackAge >= silentLink)
	if o.benched {
		return unfitLagging
	}
	return ""
}
