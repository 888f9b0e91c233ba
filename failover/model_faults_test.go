package failover_test

import (
	"time"

	"regent/failover"
)

// This file draws groups and schedules of faults from a seed.

// randomWorld draws the group's shape and its servers' settings. The bounds are small enough to bite.
func randomWorld(seed uint64, verbose bool) *world {
	replicas, minAcks := []int{2, 2, 3, 4, 1}[seed%5], int(seed/5%2)
	if replicas > 2 && seed/10%3 == 0 {
		minAcks *= 2
	}
	limits := settings(minAcks)
	limits.MaxLag, limits.MaxLoss, limits.MaxLossBytes = 2*time.Second, 3*time.Second, 80*writeSize
	w := newWorld(seed, replicas, limits, verbose)
	w.load = failover.Workload{Behind: *busy}
	w.syncDelay = pick(w, 0, 900*time.Millisecond, 2*time.Second, 2*time.Second)
	w.pingPeriod, w.backlogTTL = pick(w, time.Second, 10*time.Second), pick(w, 2*time.Second, time.Hour, time.Hour)
	w.expiring, w.flushing = pick(w, 0, 0, 3, 1), pick(w, 0, 0, 0, 60)
	shared, mixed := pick(w, keepsNothing, keepsSnapshot, keepsAOF, keepsAOF), w.oneIn(4)
	for i, s := range w.servers {
		if s.persistence = shared; mixed {
			s.persistence = pick(w, keepsNothing, keepsSnapshot, keepsAOF)
		}
		s.backlogSize, s.rewritten = pick(w, 30, 1000, 1000), i > 0
		if i > 1 {
			s.priority = pick(w, 100, 100, 100, 10, 0)
		}
		if i > max(minAcks, 1) && w.oneIn(3) {
			s.following = w.servers[1+w.rng.IntN(i-1)].addr
			s.saved = s.config
		}
	}
	return w
}

// neglect gives the servers what a careless installation has: configs that are not saved, and no stamp.
func (w *world) neglect() {
	regenerates := w.oneIn(5)
	for _, s := range w.servers {
		s.canSave = !w.oneIn(8)
		if regenerates {
			s.regenerated = &config{following: pick(w, s.following, "")}
		}
	}
	switch w.rng.IntN(12) {
	case 0:
		w.edit(func(g *failover.Group) { g.Settings.NoStamp = true })
	case 1:
		for _, s := range w.servers {
			s.before7 = true
		}
	case 2:
		pick(w, w.servers...).stampless = true
	}
}

// fault begins now, and ends after a while.
func (w *world) fault(what string, lasts time.Duration, begin, end func()) {
	w.logf("FAULT %s for %s", what, lasts)
	begin()
	w.faults++
	w.after(lasts, func() {
		w.logf("END %s", what)
		w.faults--
		end()
	})
}

func (w *world) duration() time.Duration {
	return pick(w, w.between(0, 50*time.Millisecond), w.between(0, time.Second), w.between(time.Second, 5*time.Second), w.between(time.Second, 9*time.Second))
}

// restart takes a server down in one of the ways that there are, and brings it back.
func (w *world) restart(s *server, lasts time.Duration) {
	if !s.up {
		return
	}
	back := func() {
		if !s.gone {
			s.start(pick(w, 0, 0, 1500*time.Millisecond))
		}
	}
	switch w.rng.IntN(8) {
	case 0, 1:
		w.fault("power cut at "+s.addr, lasts, s.losePower, back)
	case 2:
		w.fault("stop "+s.addr, lasts, s.stop, back)
	case 3:
		w.fault("wipe "+s.addr, lasts, func() { s.kill(); s.snapshot = dataset{} }, back)
	default:
		w.fault("kill "+s.addr, lasts, s.kill, back)
	}
}

func (w *world) restartNodes(lasts func() time.Duration) {
	for _, n := range w.nodes {
		if n.up {
			w.fault("kill "+n.name, lasts(), n.kill, n.start)
		}
	}
}

// strike injects one fault, and schedules its end.
func (w *world) strike() {
	s := pick(w, w.master(), pick(w, w.servers...))
	if c := w.group().Change; c != nil && c.To != "" {
		s = pick(w, s, w.server(c.To))
	}
	n := pick(w, w.nodes...)
	if w.leader != nil {
		n = pick(w, n, w.leader, w.leader)
	}
	lasts, other := w.duration(), pick(w, w.servers...)
	switch kind := w.rng.IntN(22); {
	case kind < 4:
		w.restart(s, lasts)
	case kind == 4:
		for _, s := range w.servers {
			if !w.oneIn(4) {
				w.restart(s, pick(w, lasts, w.duration()))
			}
		}
	case kind == 5 && s.running():
		w.freeze(s, lasts)
	case kind == 6 || kind == 7:
		w.fault("isolate "+s.addr, lasts, func() { w.isolate(s, true) }, func() { w.isolate(s, false) })
	case kind == 8:
		w.fault("hide "+s.addr+" from the nodes", lasts, func() { w.blind(s, true) }, func() { w.blind(s, false) })
	case kind == 9 || kind == 10:
		w.fault("cut "+s.addr+" from "+other.addr, 2*lasts, func() { w.cut(s.addr, other.addr, true) }, func() { w.cut(s.addr, other.addr, false) })
	case kind == 11:
		w.fault("slow "+other.addr, lasts, func() { other.slow = true }, func() { other.slow = false })
	case kind == 12 && n.up:
		w.fault("kill "+n.name, lasts, n.kill, n.start)
	case kind == 13 && n.running():
		w.fault("freeze "+n.name, lasts, func() { n.frozen = true }, n.thaw)
	case kind == 14:
		w.restartNodes(func() time.Duration { return lasts })
	case kind == 15:
		w.operate(w.failover(failover.Request{To: pick(w, "", other.addr)}), func(error) {})
	case kind == 16:
		w.fault("idle", w.between(0, 3*time.Second), func() { w.writing = false }, func() { w.writing = true })
		w.fault("hide "+s.addr+" from the nodes", lasts, func() { w.blind(s, true) }, func() { w.blind(s, false) })
	case kind == 17 && !w.group().Paused:
		pause := func(paused bool) func() { return func() { w.edit(func(g *failover.Group) { g.Paused = paused }) } }
		w.fault("pause", lasts, pause(true), pause(false))
	case kind == 18 && w.oneIn(3):
		w.logf("FAULT FUNCTION FLUSH")
		w.master().execute(entry{op: opStamp})
	case kind == 19 && w.oneIn(3) && s.up && !w.anyGone():
		w.logf("FAULT %s is gone for good", s.addr)
		s.gone = true
		pick(w, s.kill, s.losePower)()
	case kind >= 20:
		w.leaveBehind(w.master())
	}
}

// leaveBehind cuts most of the replicas off, and takes the master away when it has gone on without them.
func (w *world) leaveBehind(master *server) {
	alone, away := w.between(time.Second, 10*time.Second), w.between(0, 10*time.Second)
	for _, s := range w.servers {
		if s != master && !w.oneIn(5) {
			w.fault("cut "+s.addr+" from "+master.addr, alone+away, func() { w.cut(s.addr, master.addr, true) }, func() { w.cut(s.addr, master.addr, false) })
		}
	}
	w.fault("leave "+master.addr+" alone", alone, func() {}, func() {
		if w.oneIn(2) || !master.running() {
			w.restart(master, away)
		} else {
			w.freeze(master, away)
		}
	})
}

func (w *world) freeze(s *server, lasts time.Duration) {
	w.fault("freeze "+s.addr, lasts, func() { s.frozen = true }, func() { s.frozen, s.unchangedSince = false, w.now })
}

// coldRestart kills everything, and starts it again in any order.
func (w *world) coldRestart() {
	soon := func() time.Duration { return w.between(0, 2*time.Second) }
	w.restartNodes(soon)
	for _, s := range w.servers {
		if s.up {
			w.fault("kill "+s.addr, soon(), s.kill, func() { s.start(0) })
		}
	}
}

func (w *world) settle() {
	if !w.until(time.Minute, func() bool { return w.faults == 0 && w.written > 3 && w.unsettled() == "" }) {
		w.violate("guarantee 6: the group does not heal: %s", w.unsettled())
	}
}

// play runs one schedule: faults at random times and between the phases of failovers, then none.
func play(seed uint64, verbose bool) *world {
	w := randomWorld(seed, verbose)
	w.neglect()
	w.settle()
	budget := 3
	w.onCommit = func(g failover.Group) {
		if g.Change != nil && budget > 0 && w.oneIn(4) {
			budget--
			w.after(w.between(0, 2*time.Millisecond), w.strike)
		}
	}
	for range 2 + w.rng.IntN(7) {
		if w.oneIn(30) {
			w.coldRestart()
		}
		pick(w, w.servers...).save()
		w.strike()
		w.run(pick(w, w.between(0, 100*time.Millisecond), w.between(0, 2*time.Second), w.between(0, 6*time.Second)))
	}
	w.until(time.Minute, func() bool { return w.faults == 0 })
	w.onCommit = nil
	w.run(failover.Tick)
	w.until(time.Minute, func() bool { return w.faults == 0 })

	takesWrites := func() bool { return w.group().Change == nil && w.master().run == w.masterRun && w.master().writable() }
	if !w.until(25*time.Second, takesWrites) {
		if w.operator = w.mayNeedOperator(); w.operator == "" {
			w.violate("condition 2: the group takes no writes: %s", w.unsettled())
		}
	}
	left := 0
	for _, s := range w.servers {
		if !s.gone {
			left++
		}
	}
	if left > w.minAcks && !w.until(time.Minute, func() bool { w.attend(); return w.unsettled() == "" }) {
		w.violate("guarantee 6: the group does not heal with an operator's help: %s", w.unsettled())
	}
	return w
}

// attend is the operator, who gives up the quarantined copies, and forces a failover that is right to wait.
func (w *world) attend() {
	if w.now.Sub(w.origin)%(2*time.Second) >= failover.Tick {
		return
	}
	if w.operator != "" && w.group().Change != nil {
		w.operate(w.failover(failover.Request{Force: true}), func(error) {})
	}
	for _, s := range w.servers {
		if w.member(s).Quarantine != "" && s.up {
			w.quarantines++
			w.operate(w.amend("adopt", s), func(error) {})
		}
	}
}

// playOrdinary runs everyday events, one at a time. None may end in quarantine or need an operator.
func playOrdinary(seed uint64, verbose bool) *world {
	w := randomWorld(seed, verbose)
	w.syncDelay, w.backlogTTL = 2*time.Second, time.Hour
	for _, s := range w.servers {
		s.persistence = w.servers[0].persistence
	}
	w.settle()
	for range 4 {
		w.run(w.between(time.Second, 3*time.Second))
		s := pick(w, w.master(), pick(w, w.servers...))
		back := func() { s.start(pick(w, 0, 0, 1500*time.Millisecond)) }
		switch w.rng.IntN(7) {
		case 0:
			w.fault("kill "+s.addr, w.duration(), s.kill, back)
		case 1:
			w.fault("power cut at "+s.addr, w.duration(), s.losePower, back)
		case 2, 3:
			w.fault("stop "+s.addr, w.duration(), s.stop, back)
		case 4:
			w.freeze(s, w.duration())
		case 5:
			w.operate(w.failover(failover.Request{}), func(error) {})
		case 6:
			s = w.master()
			w.fault("stop "+s.addr, w.between(0, 2*time.Second), s.stop, func() { s.start(0) })
			w.coldRestart()
		}
		w.run(100 * time.Millisecond)
		w.until(time.Minute, func() bool { return w.faults == 0 && w.unsettled() == "" || w.everQuarantined() != "" })
		if why := w.everQuarantined(); why != "" {
			w.violate("an everyday event ends in quarantine: %s", why)
		}
		w.settle()
	}
	return w
}

func (w *world) everQuarantined() string {
	for _, e := range w.events {
		if e.Type == "+quarantine" {
			return e.Message
		}
	}
	return ""
}
