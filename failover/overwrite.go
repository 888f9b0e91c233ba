package failover

import (
	"regent/failover/internal/copies"
	"regent/failover/internal/rules"
	"regent/failover/internal/visit"
)

// This file brings the members before the gate, and carries out its rulings.

func (g *Group) bounds() rules.Bounds {
	maxLoss, maxLossBytes := g.Settings.LossBounds()
	return rules.Bounds{MinAcks: g.Settings.MinAcks, MaxLossBytes: maxLossBytes, MaxLossOff: maxLoss == Off}
}

// copyOf says what m holds.
func (d *facts) copyOf(m *Member, s *Sample) copies.Copy { return d.copyIn(d.g.history(), m, s) }

func (d *facts) copyIn(h copies.History, m *Member, s *Sample) copies.Copy {
	inRole := m.BootsAsMaster || m.Addr == d.g.Master
	if !s.Master {
		inRole = visit.Parked(s) || m.Proven || s.Following == m.Alias || d.followed(s) != nil
	}
	wasMaster := d.w.of(m.Addr).WasMaster || visit.Parked(s) && m.BootsAsMaster
	return h.Read(s, copies.Record{Live: proven(m, s), Seen: m.Seen, Stamped: m.Stamped, WasMaster: wasMaster, InRole: inRole})
}

// gate rules on whether m may follow the Tip of h.
func (d *facts) gate(h copies.History, m *Member, s *Sample) rules.Ruling {
	c := d.copyIn(h, m, s)
	return rules.Gate(rules.Follower{
		Addr: m.Addr, Copy: c, Cuts: h.Excess(c, m.Wrote != rules.Nothing), Wrote: m.Wrote, Master: s.Master, WasMaster: m.BootsAsMaster,
		Stranger: d.stranger(m, s), Quarantine: m.Quarantine, Adopted: m.Adopted == s.RunID,
	}, d.g.bounds())
}

// follow is the only way by which a server is told to follow another, whose history is h. It reports
// whether the gate let that happen. news gives the event for it, from what may be lost.
func (d *decision) follow(h copies.History, m *Member, s *Sample, c Commands, news func(loss string) Event) bool {
	ruling := d.gate(h, m, s)
	if ruling.Action == rules.Overwrite {
		d.w.of(m.Addr).lossTold = true
		d.send(m.Addr, c, news(ruling.Why))
	}
	return ruling.Action == rules.Overwrite
}

// screen quarantines the members whose data the serving master must not replace. It does not wait for
// their turn to be repointed, since one that boots with the master's address copies it unasked.
func (d reconciler) screen(handsOff bool) {
	for _, m := range d.replicas() {
		s := d.sample(m.Addr)
		if s == nil || s.Loading || m.Quarantine != "" || s.LinkUp && s.ReplID == d.g.Tip || d.joining(m, s) {
			continue
		}
		if handsOff && s.Master && m.Proven {
			// Whoever is in charge of the roles may be promoting it.
			continue
		}
		ruling := d.gate(d.g.history(), m, s)
		if o := d.w.of(m.Addr); ruling.Action == rules.Overwrite {
			if ruling.Why != "" && !o.lossTold && d.follows(s, d.g.upstreamOf(m)) {
				o.lossTold = true
				d.emit("+overwrite", m.Addr, "%s follows %s by itself; %s", m.Addr, d.g.upstreamOf(m), ruling.Why)
			}
			continue
		}
		// The member's id may be one that the master has taken since it was last read.
		if master, _ := d.fresh(d.g.Master, d.w.of(m.Addr).IDSince); master != nil {
			d.quarantine(m, ruling.Why)
		}
	}
}

// joining reports whether m is a new replica that someone has pointed at a member, giving up what it held.
func (d *facts) joining(m *Member, s *Sample) bool {
	return m.Seen == "" && m.Unverified && d.followed(s) != nil && d.copyOf(m, s).Kind != copies.Ours
}

func (d *decision) quarantine(m *Member, why string) {
	if m.Quarantine == "" {
		m.Quarantine, m.Proven, m.Adopted = why, false, ""
		d.emit("+quarantine", m.Addr, "%s is quarantined: %s", m.Addr, why)
	}
}

// keep parks a quarantined member for good, unless it is a stranger.
func (d reconciler) keep(m *Member, s *Sample) {
	done := visit.Parked(s) && !d.w.of(m.Addr).releasedAt.IsZero()
	if !done && !s.Loading && d.gate(d.g.history(), m, s).Action == rules.Keep {
		d.send(m.Addr, Commands{Follow: ParkAddr, CutReplicas: true, DropClients: true, Unpause: true, Save: true})
	}
}

// noteWrites commits that m has taken writes as a master to which nobody was sent. Its counters tell so
// only until it restarts, and for how long only to a node that saw it as that master.
func (d roster) noteWrites(m *Member, s *Sample) {
	if s.Loading || s.LinkUp && s.ReplID == d.g.Tip || m.Addr == d.g.Master && d.intact(m, s) {
		return
	}
	o, c := d.w.of(m.Addr), d.copyOf(m, s)
	if s.Master && c.Exact && !m.Proven {
		// Its next snapshot will have the id that it made up at its start.
		d.g.remember(m, s)
	}
	maxLoss := d.g.Settings.maxLoss()
	least, most := o.WroteFor()
	timed := o.WasMaster || m.Wrote == rules.Nothing
	switch {
	case c.Empty || c.Exact && c.At.Extra == 0 && !c.Own:
		m.Wrote = rules.Nothing
	case c.Unrecorded && !c.Own && m.Wrote == rules.Nothing && d.g.choosing():
		// With no master there is no gate yet to keep it, and its next restart would hide where it has been.
		m.Wrote = rules.Long
	case !c.Own || m.Wrote == rules.Lasting:
	case o.WasMaster && least > maxLoss:
		m.Wrote = rules.Lasting
	case timed && most > maxLoss || m.Wrote == rules.Long:
		m.Wrote = rules.Long
	case visit.Copied(s):
		m.Wrote = rules.Copied
	case m.Wrote == rules.Nothing:
		m.Wrote = rules.Briefly
	}
}
