package failover

import (
	"cmp"
	"fmt"

	"regent/failover/internal/copies"
	"regent/failover/internal/rules"
	"regent/failover/internal/visit"
)

// changer takes a change through its phases, up to naming the master.
type changer struct{ *decision }

func (d changer) advance() {
	switch d.g.Change.Phase {
	case phasePark:
		d.park()
	case phaseCatchUp:
		d.catchUp()
	case phasePrepare:
		d.prepare()
	case phaseHandover:
		d.handover()
	case phasePromote:
		d.promote()
	}
}

// park stops every reachable member from receiving or acknowledging, and then chooses among offsets
// that can no longer move.
func (d changer) park() {
	if d.giveUp() {
		return
	}
	c := d.g.Change
	waiting := false
	for i := range d.g.Members {
		if m := &d.g.Members[i]; m.Quarantine == "" {
			waiting = d.parkOne(m) || waiting
		}
	}
	if waiting {
		return
	}

	f := d.survey(func(m *Member) *Sample {
		if s := d.sample(m.Addr); s != nil && (s.Loading || d.isParked(m.Addr)) {
			return s
		}
		return nil
	})
	if c.forced() && !f.hasAll(c.Forced) {
		d.step("retry", "a member has stopped answering or restarted since the loss was accepted, so the safety rules apply again")
		d.requarantine()
		c.Forced, c.Wanted, c.Loss = nil, "", ""
		return
	}
	f.TimedOut = d.elapsed(d.w.stageSince(), d.g.Settings.FailoverTimeout)
	ch := d.choose(f, c)
	if why := d.unparkable(ch); why != "" && !c.forced() {
		ch = choice{wait: why}
	}
	if ch.wait != "" {
		if c.Detail != ch.wait {
			c.Candidates = f.candidates(ch)
		}
		d.block(ch.wait)
		return
	}

	d.keepMark()
	var sacrificed []*sampledMember
	if c.forced() {
		sacrificed = d.sacrificed(f, ch)
	}
	for _, e := range sacrificed {
		c.Sacrificed = append(c.Sacrificed, e.sample.RunID)
	}
	c.Candidates, c.Loss, c.Basis, c.Lossy = f.candidates(ch), f.loss(ch, sacrificed), ch.basis, copies.Lossy(ch.basis)
	d.step("park", "parked %s, and read the final offsets", rules.Addrs(f.Read))
	d.step("choose", "%s, at offset %d: %s", ch.to.Addr, ch.to.sample.Offset, f.standing(ch.to, ch))
	d.target(ch.to.record, ch.to.sample)
	if ch.donor == nil {
		d.enter(phasePromote)
		return
	}
	c.Donor, c.DonorRun, c.Donated = ch.donor.Addr, ch.donor.sample.RunID, true
	donor := ch.donor.record
	donor.Demoted, donor.BootsAsMaster, donor.Unverified = true, true, false
	d.g.remember(donor, ch.donor.sample)
	d.enter(phaseCatchUp)
}

// target records m as the next master.
func (d changer) target(m *Member, s *Sample) {
	d.g.Change.To, d.g.Change.ToRun = m.Addr, s.RunID
	m.BootsAsMaster, m.Unverified = true, false
	d.g.remember(m, s)
	if m.Addr != d.g.Master {
		d.emit("+selected-slave", m.Addr, "%s is chosen as the next master", m.Addr)
	}
}

func (d changer) isParked(addr string) bool {
	at := d.w.of(addr).parkedAt
	return !at.IsZero() && !at.Before(d.w.stageSince())
}

// parkOne reports whether m is worth waiting for.
func (d changer) parkOne(m *Member) bool {
	o := d.w.of(m.Addr)
	// Any fenced sample will do to start with, since the commands go only to the process that it names.
	s, pending := d.fresh(m.Addr, d.w.log.Since)
	switch {
	case s == nil:
		return pending
	case s.Loading:
		d.poll(m.Addr, o.RunSince)
		return false
	case d.isParked(m.Addr):
		return false
	}
	if s.Master {
		m.Demoted = true
	}
	// With min-acks the park is saved, or a restart would let the member confirm writes again.
	d.send(m.Addr, Commands{Follow: ParkAddr, CutReplicas: !proven(m, s), Save: d.g.Settings.MinAcks > 0})
	return o.refusals[TaskReplicate] == ""
}

// unparkable returns why a member that refuses REPLICAOF stands in the way of the choice, or "".
func (d changer) unparkable(ch choice) string {
	source := cmp.Or(ch.donor, ch.to)
	for _, m := range d.g.Members {
		s, refusal := d.sample(m.Addr), d.w.of(m.Addr).refusals[TaskReplicate]
		if s == nil || refusal == "" || m.Quarantine != "" {
			continue
		}
		if source == nil || !s.Loading && d.g.history().Compare(d.copyOf(&m, s), source.Copy) == copies.Ahead {
			return fmt.Sprintf("%s cannot be parked or promoted: %s", m.Addr, refusal)
		}
	}
	return ""
}

// giveUp ends the change if it is no longer wanted, or the master is back with all that it had. It also
// reports true while that is being found out, since parking the master would settle the question.
func (d changer) giveUp() bool {
	c := d.g.Change
	switch {
	case c.forced():
		return false
	case d.g.Paused && c.Cause != causeManual:
		d.abort("the group was paused; parked members stay parked until it is resumed")
		return true
	}
	m, s := d.g.member(d.g.Master), d.sample(d.g.Master)
	if s == nil || !visit.Serving(s) || m.Quarantine != "" {
		return false
	}
	s, pending := d.fresh(m.Addr, d.w.stageSince())
	switch {
	case s == nil:
		return pending && d.intact(m, d.w.of(m.Addr).Sample)
	case d.intact(m, s):
		d.abort("the master answers again")
		return true
	}
	f := detector(d).judgeRestart(s)
	if f.sample != nil {
		d.abort("the master has restarted, and %s", f.reason)
		d.accept(f)
	}
	return f.cause == ""
}
