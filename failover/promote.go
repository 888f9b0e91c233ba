package failover

import "cmp"

// promote sends REPLICAOF NO ONE, checks the role, and only then names the new master.
func (d *decision) promote() {
	c := d.g.Change
	// Any fenced sample will do: the target's offset was final when it was chosen.
	s, pending := d.fresh(c.To, d.w.since)
	switch {
	case pending:
		return
	case s == nil || s.RunID != c.ToRun || s.Loading:
		d.startOver("%s stopped answering or restarted before it was announced", c.To)
		return
	}
	if rival := d.fresherThan(s); rival != "" && !c.forced() {
		d.startOver("%s has come back with more history than %s", rival, c.To)
		return
	}
	if s.Master {
		d.announce(s)
		return
	}
	if refusal := d.w.of(c.To).refusals[TaskReplicate]; refusal != "" {
		d.refusedPromotion(refusal)
		return
	}
	// Its clients are dropped now, so that none who comes for the new master is cut off in mid-write.
	d.send(c.To, d.guard(d.g.member(c.To), s, Commands{Promote: true, DropClients: c.To != c.From}))
}

func (d *decision) refusedPromotion(refusal string) {
	c := d.g.Change
	why := c.To + " refuses to be promoted: " + refusal
	if source := d.sample(c.From); c.Planned && c.To != c.From && source != nil {
		d.abandonHandover(source, why)
	} else {
		d.startOver("%s", why)
	}
}

// fresherThan returns a member that holds more of the history than s, or "". Only one that could not be
// parked can, such as an old master that has just woken.
func (d *decision) fresherThan(s *Sample) string {
	p := d.g.position(s)
	for _, m := range d.g.Members {
		other := d.sample(m.Addr)
		if p.known && other != nil && m.Quarantine == "" && d.g.position(other).compareShared(p) > 0 {
			return m.Addr
		}
	}
	return ""
}

func (d *decision) announce(s *Sample) {
	c := d.g.Change
	d.step("promote", "%s confirms that it is a master", c.To)
	if c.To != c.Wanted {
		d.requarantine()
	}
	if !c.forced() {
		d.spareOpaqueHolders(s)
	}
	d.install(c.To, s, c.Lossy)
	d.g.member(c.To).Unsaved = true
	if c.To == c.From {
		d.abort("%s; %s stays the master", cmp.Or(c.Detail, "no other member can be shown to hold more"), c.From)
		return
	}
	d.emit("+promoted-slave", c.To, "%s is promoted", c.To)
	if c.Cause == causeTimeout {
		d.g.noteFlap(d.now)
	}
	c.Epoch = d.g.Epoch
	d.step("announce", "%s is the master of epoch %d", c.To, c.Epoch)
	d.emit("+failover-state-reconf-slaves", "", "repointing the other members")
	d.enter(phaseRepoint)
}

// spareOpaqueHolders quarantines the replicas that may hold what the next master is known to lack. Back
// from an append-only file, they have no id by which to be ranked.
func (d *decision) spareOpaqueHolders(next *Sample) {
	if p := d.g.position(next); !p.known || p.held < 0 || p.reaches(d.g.Mark) {
		return
	}
	for _, m := range d.replicas() {
		s := d.sample(m.Addr)
		if s == nil || !s.AOF || s.Keys == 0 || d.g.related(s) || proven(m, s) || m.Adopted == s.RunID {
			continue
		}
		// The count of keys that goes with the mark may be some seconds older than it.
		if s.Keys >= next.Keys || keyGap(s, d.g.MarkKeys) <= keyGap(next, d.g.MarkKeys) {
			d.quarantine(m, "it restarted from an append-only file, which may hold writes that the master lacks")
		}
	}
}
