package failover

import (
	"time"

	"regent/failover/internal/evidence"
)

// The reasons for which a member is outside the in-sync set.
const (
	outNew         = "it has not been seen caught up"
	outDown        = "it was down for longer than max-loss"
	outUnlinked    = "it was unlinked for longer than max-loss"
	outBehind      = "it was behind for longer than max-loss"
	outQuarantined = "it is quarantined"
)

// silentLink is the age of its last acknowledgement from which a replica's link may be dead. It sends one a second.
const silentLink = 2 * time.Second

// outOfSync returns why m is outside the in-sync set, or "".
func (g *Group) outOfSync(m *Member) string {
	switch maxLoss, _ := g.Settings.LossBounds(); {
	case m.Quarantine != "":
		return outQuarantined
	case maxLoss == Off:
		return ""
	}
	return m.OutOfSync
}

// keepInSyncSet moves replicas in and out of the set. It is called only while the master serves, and counts
// only the time in which this node has seen it do so. An outage of everything leaves the set as it was.
func (d reconciler) keepInSyncSet() {
	service, watched := d.w.log.Service(d.now)
	maxLoss := d.g.Settings.maxLoss()
	if !watched || service.Sample.ReplID != d.g.Tip {
		return
	}
	for _, m := range d.replicas() {
		was := d.g.outOfSync(m)
		switch out, why := d.outOfStep(m, service); {
		case why == outBehind && out <= min(maxLoss/2, time.Second) && m.Proven:
			m.OutOfSync = ""
		case min(out, service.SampledAt.Sub(service.Since)) > maxLoss && (m.OutOfSync != outNew || why == outDown):
			m.OutOfSync = why
		}
		if is := d.g.outOfSync(m); was == "" && is != "" {
			d.emit("+out-of-sync", m.Addr, "%s leaves the in-sync set: %s", m.Addr, is)
		} else if was != "" && is == "" {
			d.emit("-out-of-sync", m.Addr, "%s joins the in-sync set", m.Addr)
		}
	}
}

// outOfStep returns for how long m had been out of step at the master's last sample, and in what way.
func (d reconciler) outOfStep(m *Member, service evidence.Service) (time.Duration, string) {
	o, s := d.w.of(m.Addr), d.sample(m.Addr)
	var listed *Follower
	if upstream := d.w.of(d.g.upstreamOf(m)).Sample; upstream != nil {
		listed = d.listing(upstream, m)
	}
	online := listed != nil && listed.Online
	unlinked := service.SampledAt.Sub(o.LinkedAt)
	if last := o.Sample; last != nil && last.WasLinked && last.ReplID == d.g.Tip {
		// It may have been behind already when it lost its link.
		unlinked = max(unlinked, d.w.log.Lag(last.Offset, service.SampledAt))
	}
	switch {
	case online && listed.AckAge >= silentLink && !d.gone(m.Addr):
		return listed.AckAge, outUnlinked
	case s != nil && s.LinkUp && s.ReplID == d.g.Tip:
		return d.w.log.Lag(s.Offset, o.SampledAt), outBehind
	case s == nil && online && listed.AckAge < silentLink:
		// Only this node cannot read it. The offset that it has acknowledged is up to a second old.
		return d.w.log.Lag(listed.Offset, service.SampledAt.Add(-time.Second)), outBehind
	case d.gone(m.Addr):
		return unlinked, outDown
	case s == nil:
		return 0, outUnlinked
	case s.LinkUp:
		return service.SampledAt.Sub(o.IDSince), outUnlinked
	}
	return unlinked, outUnlinked
}
