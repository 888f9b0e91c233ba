package failover_test

import (
	"fmt"
	"slices"
	"time"

	"regent/failover"
)

// judge holds the guarantees against what really happened, which the decisions never see.
type judge struct {
	violation string
	written   int
	// line has the writes of the masters on record that no failover has given up, and confirmed those
	// of them that min-acks replicas acknowledged.
	line, confirmed writes
	// orphaned has the writes that a master lost in a restart, after which it was kept.
	orphaned writes
	// masterRun is the process on record as the master.
	masterRun string
	// reachableSince is since when the leader has been able to read a server.
	reachableSince map[*server]time.Time
	// copiedUnseen holds from when a replica joins a master that restarted unseen, until the next master is
	// named. Two histories then have confirmed writes, which no guarantee covers.
	copiedUnseen bool
	forced       bool
}

func (w *world) violate(format string, args ...any) {
	if w.violation == "" {
		w.violation = fmt.Sprintf(format, args...)
		w.logf("VIOLATION %s", w.violation)
	}
}

func (w *world) accepted(s *server, n int) {
	if s.run == w.masterRun || w.masterRun == "" {
		w.line.add(n)
	}
}

func (w *world) confirmedBy(s *server, n int) {
	switch {
	case s.run == w.masterRun:
		w.confirmed.add(n)
	case s == w.master():
		w.copiedUnseen = true
	case !w.forced && !w.copiedUnseen:
		w.violate("guarantee 4: %s, which is no longer the master, had write %d confirmed", s.addr, n)
	}
}

// overwritten is called as s drops its data to copy upstream.
func (w *world) overwritten(s, upstream *server) {
	w.logf("%s copies %s in full", s.addr, upstream.addr)
	if upstream.run != w.masterRun && upstream.master() && upstream == w.master() {
		w.copiedUnseen = true
	}
}

// told is called as a coordinator points s at addr.
func (w *world) told(s *server, addr string) {
	upstream := w.server(addr)
	switch {
	case upstream == nil:
	case upstream == s:
		w.violate("%s is pointed at itself", s.addr)
	case !upstream.up || w.now.Sub(upstream.booted) < 300*time.Millisecond || w.copiedUnseen || w.forced:
		// It died after it was read.
	case s.traceable && upstream.master():
		if lost := s.data.and(upstream.lost).without(upstream.data).and(w.line.or(w.orphaned)); lost.count() > 0 {
			w.violate("guarantee 5: %s is made to copy %s, which lost %v", s.addr, addr, lost)
		}
	}
}

func (w *world) watchReach() {
	for _, s := range w.servers {
		if w.leader == nil || !w.leader.running() || !s.running() || s.loading() || w.isCut(w.leader.name, s.addr) {
			delete(w.reachableSince, s)
		} else if w.reachableSince[s].IsZero() || w.reachableSince[s].Before(s.unchangedSince) {
			w.reachableSince[s] = w.now
		}
	}
}

func (w *world) committed(old, g failover.Group, plan failover.Plan) {
	if g.Epoch < old.Epoch || g.Epoch == old.Epoch && g.Master != old.Master {
		w.violate("guarantee 1: epoch %d names %s after epoch %d named %s", g.Epoch, g.Master, old.Epoch, old.Master)
	}
	for _, r := range plan.Records {
		if r.Cause == "" || r.Reason == "" || r.Outcome == "aborted" && r.Detail == "" {
			w.violate("guarantee 7: a record gives no reason: %+v", r)
		}
	}
	w.forced = w.forced || g.Change != nil && len(g.Change.Forced) > 0
	master := w.master()
	if master == nil {
		return
	}
	if c := g.Change; c != nil && g.Changes > old.Changes && (c.Cause == "lost-history" || c.Cause == "restart") && master.run == w.masterRun && master.master() {
		w.violate("a needless failover: %s", c.Reason)
	}
	if m := w.member(master); m.Proven && m.RunID != w.masterRun {
		w.installed(old, master, m.RunID)
	}
}

// installed is called when a process goes on record as the master.
func (w *world) installed(old failover.Group, master *server, run string) {
	w.masterRun = run
	kept := master.data
	if master.run != run {
		// It has restarted between its promotion and this commit.
		kept = kept.or(master.lost)
	}
	if old.Tip != "" && !w.forced && !w.copiedUnseen {
		w.checkKept(old, master, kept)
	}
	if master.addr == old.Master && !w.copiedUnseen && !w.forced {
		w.orphaned = w.orphaned.or(w.line.and(master.lost).without(kept))
	}
	w.line, w.confirmed = kept, w.confirmed.and(kept)
	master.traceable, w.copiedUnseen = true, false
}

func (w *world) checkKept(old failover.Group, master *server, kept writes) {
	c := old.Change
	retried := c != nil && slices.ContainsFunc(c.Steps, func(s failover.Step) bool { return s.Name == "retry" })
	if c != nil && c.Planned && !retried && c.Phase == "promote" {
		if lost := w.line.without(kept); lost.count() > 0 {
			w.violate("guarantee 2: the switchover to %s loses %v", master.addr, lost)
		}
	}
	for _, s := range w.servers {
		held := s.dataset
		if !s.up {
			held = s.snapshot
		}
		if s == master || !held.traceable || w.member(s).Quarantine != "" {
			continue
		}
		if lost := held.data.and(w.confirmed).without(kept); lost.count() > 0 {
			w.violate("guarantee 4: %s becomes the master without the confirmed writes %v, which %s has", master.addr, lost, s.addr)
		}
		since := w.reachableSince[s]
		if c == nil || since.IsZero() || !s.running() || since.Before(s.unchangedSince) || w.now.Sub(since) < 200*time.Millisecond || !since.Before(chosenAt(c).Add(-1200*time.Millisecond)) {
			continue
		}
		if lost := s.data.and(w.line).without(kept); lost.count() > 0 {
			w.violate("guarantee 3: %s becomes the master without %v, which %s has and could have been asked for", master.addr, lost, s.addr)
		}
	}
}

func chosenAt(c *failover.Change) (at time.Time) {
	for _, s := range c.Steps {
		if s.Name == "choose" {
			at = s.At
		}
	}
	return at
}
