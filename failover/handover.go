package failover

import (
	"time"

	"regent/failover/internal/copies"
	"regent/failover/internal/visit"
)

const (
	// handoverLimit is the longest that writes wait for a target to catch up.
	handoverLimit = time.Second
	// switchoverLimit is the longest that they wait for it to catch up and be promoted, whoever leads meanwhile.
	// A leader that comes late still gives it lastChance.
	switchoverLimit = 2 * time.Second
	lastChance      = 200 * time.Millisecond
	// gatewayLimit is the longest that gateways get to finish their commands before the pause. It is part of handoverLimit.
	gatewayLimit = 500 * time.Millisecond
	// pauseLength outlasts switchoverLimit, and still frees the writers if every
	// coordinator dies. Safety never rests on it: the source is parked before anyone is promoted.
	pauseLength = 3 * time.Second
	// A target is close when it lacks no more than closeBytes, or than was written in closeTime.
	closeBytes = 64 << 10
	closeTime  = 20 * time.Millisecond
	// stragglerLimit is how long a switchover waits for replicas that would need a full resync.
	stragglerLimit = 2 * time.Second
)

func (d changer) switchoverOverdue() bool {
	return d.g.Change.switchingOver() && d.elapsed(d.w.pausedSince, switchoverLimit) && d.elapsed(d.w.stageSince(), lastChance)
}

// chosen returns a fresh sample of the process that the change named, or else whether it has been lost.
func (d changer) chosen(addr, run string) (s *Sample, lost bool) {
	s, pending := d.fresh(addr, d.w.stageSince())
	if s != nil && s.RunID == run && d.g.member(addr).Quarantine == "" {
		return s, false
	}
	return nil, !pending
}

// prepare waits, with writes still flowing, until the pause of a switchover can be short.
func (d changer) prepare() {
	c, since := d.g.Change, d.w.stageSince()
	master, masterLost := d.chosen(d.g.Master, c.DonorRun)
	target, targetLost := d.chosen(c.To, c.ToRun)
	switch {
	case masterLost || master != nil && !visit.Serving(master):
		d.abort("the master stopped serving")
		return
	case targetLost:
		d.abort("%s stopped answering or restarted; %s stays the master", c.To, c.From)
		return
	case d.elapsed(since, d.g.Settings.FailoverTimeout):
		d.abort("%s did not get close to the master within failover-timeout; %s stays the master", c.To, c.From)
		return
	case master == nil || target == nil:
		return
	}

	lag := d.w.log.Lag(target.Offset, d.w.of(c.To).SampledAt)
	ready := target.LinkUp && target.ReplID == master.ReplID && (master.Offset-target.Offset <= closeBytes || lag > 0 && lag <= closeTime)
	for _, m := range d.replicas() {
		s, pending := d.fresh(m.Addr, since)
		straggling := pending && !d.w.log.Suspect(d.w.of(m.Addr).Server, d.now) || s != nil && s.LinkUp && m.Addr != c.To && !visit.CanResume(s, target)
		if straggling && !master.ShuttingDown && !d.elapsed(since, stragglerLimit) {
			d.poll(m.Addr, since)
			ready = false
		}
	}
	if !ready {
		d.poll(d.g.Master, since)
		d.poll(c.To, since)
		return
	}
	d.step("prepare", "%s is %d bytes behind; pausing writes", c.To, max(master.Offset-target.Offset, 0))
	d.g.member(d.g.Master).Demoted = true
	d.enter(phaseHandover)
}

// catchUp makes the donor a master that takes no writes, and attaches all the others to it. One left
// out would not know the donor's id, and would later need a full resync.
func (d changer) catchUp() {
	c, since := d.g.Change, d.w.stageSince()
	donor, donorLost := d.chosen(c.Donor, c.DonorRun)
	target, targetLost := d.chosen(c.To, c.ToRun)
	switch {
	case donorLost || targetLost:
		d.startOver("%s or %s stopped answering or restarted", c.Donor, c.To)
		return
	case donor == nil || d.masterReturned():
		return
	case !donor.Master && d.w.of(c.Donor).refusals[TaskReplicate] != "":
		d.startOver("%s could not be promoted", c.Donor)
		return
	case !donor.Master || !d.paused(c.Donor):
		d.send(c.Donor, Commands{Pause: pauseLength, Promote: !donor.Master})
		return
	case d.g.history().Link(donor.ReplID) == nil:
		d.g.remember(d.g.member(c.Donor), donor)
		return
	}

	attached := true
	for i := range d.g.Members {
		attached = d.attach(&d.g.Members[i], donor) && attached
	}
	linked := target != nil && target.LinkUp && target.ReplID == donor.ReplID
	syncing := target == nil || target.Syncing || target.Loading || d.listing(donor, d.g.member(c.To)) != nil
	late := d.elapsed(since, handoverLimit)
	switch {
	case linked && (attached || late) && donor.Offset-target.Offset <= closeBytes:
		d.step("catch-up", "%s is attached to %s", c.To, c.Donor)
		d.enter(phaseHandover)
	case late && d.announceable(c.Donor), !syncing && d.elapsed(since, d.g.Settings.FailoverTimeout):
		d.startOver("%s did not catch up from %s in time", c.To, c.Donor)
	case late:
		d.block(c.To + " is catching up from " + c.Donor + ", which may not be the master itself")
	}
	d.poll(c.To, since)
}

// masterReturned starts over if the old master answers with more than the change is about to keep.
func (d changer) masterReturned() bool {
	c := d.g.Change
	s := d.sample(c.From)
	if s == nil || c.forced() || c.From == c.Donor || !visit.Serving(s) || !d.intact(d.g.member(c.From), s) {
		return false
	}
	d.startOver("the master answers again")
	return true
}

// announceable reports whether the donor could be kept as the master.
func (d changer) announceable(addr string) bool {
	for _, c := range d.g.Change.Candidates {
		if m := d.g.member(addr); c.Addr == addr {
			return c.Priority > 0 && !m.Drained && m.Proven || d.g.Change.forced()
		}
	}
	return false
}

// attach points m at the donor, or at its parent in a chain, and reports whether it needs no more time.
func (d changer) attach(m *Member, donor *Sample) bool {
	c := d.g.Change
	if m.Addr == c.Donor || m.Quarantine != "" {
		return true
	}
	s, pending := d.fresh(m.Addr, d.w.log.Since)
	switch {
	case s == nil:
		return !pending
	case s.LinkUp && s.ReplID == donor.ReplID:
		return true
	case s.Loading || s.Master || m.Addr != c.To && !visit.CanResume(s, donor):
		return true
	}
	upstream := c.Donor
	if parent := m.Upstream; parent != "" && parent != c.Donor && m.Addr != c.To {
		if p := d.sample(parent); p == nil || !p.LinkUp || p.ReplID != donor.ReplID {
			return d.gone(parent)
		}
		upstream = parent
	}
	if d.follows(s, upstream) {
		d.poll(m.Addr, d.w.of(m.Addr).FollowingSince)
		return false
	}
	h := d.g.historyUnder(d.g.member(c.Donor), donor, c.Basis)
	attached := func(loss string) Event {
		if loss == "" {
			return Event{}
		}
		return d.event("+overwrite", m.Addr, "%s copies %s; %s", m.Addr, upstream, loss)
	}
	if d.follow(h, m, s, Commands{Follow: upstream}, attached) {
		return false
	}
	if m.Addr == c.To {
		d.quarantine(m, d.gate(h, m, s).Why)
	}
	return true
}

// paused reports whether this leader's write pause on addr has time left, or could not be had.
func (d changer) paused(addr string) bool {
	at := d.w.of(addr).pausedAt
	return !at.IsZero() && !d.elapsed(at, pauseLength/2)
}

// handover moves the last writes from the source, a master or a donor, to the target. The source is
// parked before the target is promoted, so a pause that runs out never leaves two masters, and its
// offset is compared once more after that. Without CLIENT PAUSE the park alone stops the writes.
func (d changer) handover() {
	c, since := d.g.Change, d.w.stageSince()
	source, sourceLost := d.chosen(c.Donor, c.DonorRun)
	target, targetLost := d.chosen(c.To, c.ToRun)
	late := d.elapsed(since, handoverLimit) || d.switchoverOverdue()
	o := d.w.of(c.Donor)
	switch {
	case sourceLost:
		d.abandonHandover(nil, c.Donor+" stopped answering or restarted")
		return
	case source == nil:
		return
	case targetLost:
		d.abandonHandover(source, c.To+" stopped answering or restarted")
		return
	}

	level := target != nil && target.ReplID == source.ReplID && target.Offset >= source.Offset && !target.Loading
	switch {
	case level && d.isParked(c.Donor):
		d.step("handover", "%s is parked, and %s has its last offset, %d", c.Donor, c.To, source.Offset)
		d.g.member(c.To).BootsAsMaster = true
		c.Basis.Whole = c.Basis.Whole || c.switchingOver()
		d.keepMark()
		d.enter(phasePromote)
	case late && o.refusals[TaskReplicate] != "":
		d.abandonHandover(source, c.Donor+" cannot be parked: "+o.refusals[TaskReplicate])
	case late:
		d.abandonHandover(source, c.To+" did not catch up within "+handoverLimit.String())
	case c.switchingOver() && d.GatewaysBusy > 0 && !d.elapsed(since, gatewayLimit):
		// A write that the pause caught would be cut off with its connection, and be in doubt.
	case source.Master && !d.paused(c.Donor):
		d.send(c.Donor, Commands{Pause: pauseLength})
	case !d.isParked(c.Donor) && (level || !source.Master || o.refusals[TaskPause] != ""):
		d.send(c.Donor, Commands{Follow: ParkAddr, Save: d.g.Settings.MinAcks > 0})
	default:
		d.poll(c.To, since)
	}
}

// abandonHandover leaves the old master in place if this is a switchover, and otherwise chooses again.
func (d changer) abandonHandover(source *Sample, why string) {
	c := d.g.Change
	switch {
	case !c.Planned || c.Donated:
		d.startOver("%s", why)
	case source != nil && visit.Parked(source):
		d.step("retry", "%s", why)
		d.target(d.g.member(c.From), source)
		d.enter(phasePromote)
		c.Detail, c.Basis = why, copies.Basis{Whole: true}
	default:
		d.abort("%s; %s stays the master", why, c.From)
	}
}
