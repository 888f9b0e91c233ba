package failover

import (
	"cmp"
	"slices"

	"regent/failover/internal/copies"
	"regent/failover/internal/rules"
	"regent/failover/internal/visit"
)

// promote sends REPLICAOF NO ONE, checks the role, and only then names the new master.
func (d changer) promote() {
	c := d.g.Change
	// Any fenced sample will do: the target's offset was final when it was chosen.
	s, pending := d.fresh(c.To, d.w.log.Since)
	switch {
	case (s == nil || !s.Master) && d.switchoverOverdue():
		d.withdrawPromotion(c.To + " did not confirm its promotion within " + switchoverLimit.String())
		return
	case pending:
		return
	case s == nil || s.RunID != c.ToRun || s.Loading:
		d.withdrawPromotion(c.To + " stopped answering or restarted before it was announced")
		return
	}
	if c.To != c.From && d.masterReturned() {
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
		d.withdrawPromotion(c.To + " refuses to be promoted: " + refusal)
		return
	}
	// Its clients are dropped now, so that none who comes for the new master is cut off in mid-write.
	d.send(c.To, d.guard(d.g.member(c.To), s, Commands{Promote: true, DropClients: c.To != c.From}))
}

// withdrawPromotion restores the master of a switchover, and otherwise chooses again. A target that is
// promoted all the same is parked on sight, like any other stray master.
func (d changer) withdrawPromotion(why string) {
	c := d.g.Change
	if !c.switchingOver() {
		d.startOver("%s", why)
	} else if source, lost := d.chosen(c.Donor, c.DonorRun); lost || source != nil && !visit.Parked(source) {
		d.startOver("%s", why)
	} else if source != nil {
		d.abandonHandover(source, why)
	}
}

// fresherThan returns a member that would now be chosen over the target s, or "". Only one that could not be
// parked can be, such as an old master that has just woken or restarted.
func (d changer) fresherThan(s *Sample) string {
	h, to := d.g.history(), d.g.member(d.g.Change.To)
	if to.Addr == d.g.Master && to.Wrote == rules.Lasting {
		return ""
	}
	target := d.copyOf(to, s)
	for _, m := range d.g.Members {
		other := d.sample(m.Addr)
		if other == nil || other.Loading || m.Quarantine != "" || m.Addr == to.Addr || d.wasCandidate(m.Addr, other) {
			continue
		}
		if (other.ReplID == s.ReplID || other.ReplID == s.PrevID) && other.Offset <= s.Offset {
			// The target has caught up from it, whatever the record makes of the two.
			continue
		}
		c := d.copyOf(&m, other)
		// What only lies on a branch is no reason to choose again, unless the restarted master is still taking it.
		serving := m.Addr == d.g.Master && other.Master
		if h.Compare(c, target) == copies.Ahead && (!c.Exact || c.At.CompareShared(target.At) > 0 || serving) {
			return m.Addr
		}
	}
	return ""
}

// wasCandidate reports whether the parked server s was weighed as it stands when the target was chosen.
func (d changer) wasCandidate(addr string, s *Sample) bool {
	return visit.Parked(s) && slices.ContainsFunc(d.g.Change.Candidates, func(c Candidate) bool {
		return c.Addr == addr && c.Offset == s.Offset && c.Reason != unread && c.Reason != stillLoading
	})
}

func (d changer) announce(s *Sample) {
	c := d.g.Change
	d.step("promote", "%s confirms that it is a master", c.To)
	if c.To != c.Wanted {
		d.requarantine()
	}
	for i := range d.g.Members {
		if m := &d.g.Members[i]; slices.Contains(c.Sacrificed, m.RunID) && m.Quarantine == "" {
			m.Adopted = m.RunID
		}
	}
	d.install(c.To, s, c.Basis)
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
