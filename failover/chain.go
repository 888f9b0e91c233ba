package failover

import (
	"time"

	"regent/failover/internal/evidence"
)

// track records which replicas are where they should be and have caught up, and takes over the chains
// that an operator has built.
func (d reconciler) track(master *Sample) {
	for _, m := range d.replicas() {
		s, o := d.sample(m.Addr), d.w.of(m.Addr)
		if s == nil || !s.LinkUp || s.Loading || s.ReplID != master.ReplID || m.Quarantine != "" {
			continue
		}
		m.hasData(s)
		up := d.followed(s)
		if up != nil && up.Addr != d.g.upstreamOf(m) && (d.g.Paused || m.Unverified || m.Linked == d.g.Epoch) && d.leadsToMaster(up, m) {
			d.rechain(m, up.Addr, "it was pointed there from outside")
		}
		if up == nil || up.Addr != d.g.upstreamOf(m) {
			continue
		}
		if m.Linked != d.g.Epoch && d.g.Change != nil {
			d.emit("+slave-reconf-done", m.Addr, "%s replicates from %s", m.Addr, up.Addr)
		}
		m.Linked, m.Unverified, m.Adopted = d.g.Epoch, false, ""
		if s.Following != up.Addr {
			m.Alias = s.Following
		}
		if !m.Proven {
			// The offset to reach must have been read after this process was first seen.
			m.Proven = d.w.log.CaughtUpTo(s.Offset).After(o.RunSince)
			if !m.Proven && d.now.Sub(o.RunSince) < evidence.LinkGrace {
				d.poll(d.g.Master, o.RunSince)
				d.poll(m.Addr, o.RunSince)
			}
		}
	}
}

// leadsToMaster reports whether up is the master or a replica in its place, with m nowhere above it.
func (d reconciler) leadsToMaster(up, m *Member) bool {
	for range d.g.Members {
		if up.Addr == d.g.Master {
			return true
		}
		if up == m || up.Linked != d.g.Epoch {
			return false
		}
		up = d.g.member(d.g.upstreamOf(up))
	}
	return false
}

// beingRechained reports whether an operator has just pointed a settled replica at another member, and
// its new link may still come up.
func (d reconciler) beingRechained(m *Member, s *Sample) bool {
	up := d.followed(s)
	if up == nil || m.Linked != d.g.Epoch && !m.Unverified || !d.leadsToMaster(up, m) {
		return false
	}
	upstream := d.w.of(up.Addr).Sample
	return s.Syncing || upstream != nil && d.listing(upstream, m) != nil && !s.LinkUp ||
		!d.elapsed(d.w.of(m.Addr).FollowingSince, evidence.LinkGrace)
}

func (d reconciler) rechain(m *Member, upstream, why string) {
	m.Upstream, m.Linked, m.Unverified = upstream, 0, false
	if upstream == d.g.Master {
		m.Upstream = ""
	}
	d.emit("+upstream", m.Addr, "%s now belongs under %s: %s", m.Addr, upstream, why)
}

// mendChains moves the children of a dead link up, and flattens chains while min-acks lacks direct
// replicas. The record changes first, so that a replica counts as direct before it can confirm a write.
func (d reconciler) mendChains(master *Sample) {
	confirming := 0
	for _, m := range d.replicas() {
		if d.g.direct(m) && !d.deadLink(m) {
			confirming++
		}
	}
	for _, m := range d.replicas() {
		if m.Upstream != "" && d.gone(m.Addr) && d.listing(master, m) != nil {
			d.rechain(m, d.g.Master, "it does not answer, but the master lists it")
		}
		if m.Upstream == "" || m.Quarantine != "" || d.sample(m.Addr) == nil {
			continue
		}
		switch parent := d.g.member(m.Upstream); {
		case d.deadLink(parent):
			d.rechain(m, d.g.upstreamOf(parent), parent.Addr+" no longer replicates")
		case confirming < d.g.Settings.MinAcks && master.Master:
			d.rechain(m, d.g.Master, "min-acks needs more direct replicas")
		}
		if m.Upstream == "" {
			confirming++
		}
	}
}

// deadLink reports whether m has passed nothing on for down-after. One that only waits for its own
// parent is not to blame.
func (d reconciler) deadLink(m *Member) bool {
	o := d.w.of(m.Addr)
	cutOff := !o.cutOffSince.IsZero() && d.now.Sub(o.cutOffSince) >= max(d.g.Settings.DownAfter, 2*time.Second)
	if cutOff && m.Upstream != "" {
		cutOff = d.w.of(m.Upstream).unfit == ""
	}
	return m.Quarantine != "" || cutOff || !d.w.log.DownSince(o.Server, d.now).IsZero()
}
