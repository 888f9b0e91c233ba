package failover_test

import (
	"slices"
	"testing"
	"time"

	"regent/failover"
)

func TestLookUpsAreHeldOnlyWhileTheAnswerIsNear(t *testing.T) {
	s := settings(0)
	s.FastFailover, s.DownAfter = false, 5*time.Second
	sc := stage(t, s)
	held := func() bool { return sc.leader.assess().HoldUntil.After(sc.now) }
	if held() {
		t.Fatal("look-ups of a healthy group are held")
	}
	sc.m.kill()
	sc.within(failover.Tick, "look-ups are held", held)
	if sc.run(550 * time.Millisecond); held() {
		t.Error("look-ups are still held after half a second")
	}
	sc.m.start(0)
	sc.masterBecomes(sc.r1, time.Second)
	if held() {
		t.Error("look-ups of the new master are held")
	}
}

func TestLookUpsAreHeldLongerWhileTheAnswerNeedsAStepByTheLeader(t *testing.T) {
	for name, fault := range map[string]func(scene){
		"the master is back empty, and a commit is slow": func(sc scene) {
			sc.leader.committing, sc.syncDelay = true, 5*time.Second
			sc.m.kill()
			sc.m.start(0)
		},
		"the master has crashed, and a commit is slow": func(sc scene) {
			sc.leader.committing = true
			sc.m.kill()
		},
		"a failover is blocked": func(sc scene) {
			sc.m.kill()
			sc.r1.kill()
			sc.r2.kill()
			sc.within(6*time.Second, "a failover begins", func() bool { return sc.group().Change != nil })
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := settings(0)
			s.DownAfter = 5 * time.Second
			sc := stage(t, s)
			n := follower(sc)
			held := func() bool { return n.assess().HoldUntil.After(sc.now) }
			fault(sc)
			sc.within(time.Second, "look-ups are held", held)
			if sc.run(1500 * time.Millisecond); sc.group().Master != sc.m.addr || !held() {
				t.Fatalf("the master is %s, and look-ups are held: %t", sc.group().Master, held())
			}
			sc.within(time.Second, "look-ups are answered all the same", func() bool { return !held() })
		})
	}
}

func follower(sc scene) *node {
	return sc.nodes[slices.IndexFunc(sc.nodes, func(n *node) bool { return n != sc.leader })]
}

// closeMaster tells a follower that the master has closed its socket, and returns a way to ask whether it holds look-ups.
func closeMaster(sc scene) (_ *node, held func() bool) {
	n := follower(sc)
	n.watcher.MasterClosed(sc.now)
	held = func() bool { return n.assess().HoldUntil.After(sc.now) }
	if !held() {
		sc.t.Fatal("look-ups are not held once the master has closed its socket")
	}
	return n, held
}

func TestNodeThatStallsAfterACloseHoldsLookUpsAgainAsItWakes(t *testing.T) {
	sc := stage(t, settings(0))
	n, held := closeMaster(sc)
	n.frozen = true
	sc.run(2 * time.Second)
	if n.thaw(); !held() {
		t.Error("it names a master that it has not read since it woke")
	}
}

func TestReplyThatTellsNothingDoesNotEndTheHoldAfterAClose(t *testing.T) {
	for name, status := range map[string]failover.Status{"closed by a proxy": failover.Silent, "out of descriptors": failover.Local} {
		t.Run(name, func(t *testing.T) {
			sc := stage(t, settings(0))
			sc.run(failover.Tick / 2)
			n, held := closeMaster(sc)
			if jobs := n.watcher.Nudged(sc.now); len(jobs) != 1 || jobs[0].Addr != sc.m.addr {
				t.Fatalf("the probes are %+v", jobs)
			}
			if n.watcher.Observe(sc.m.addr, failover.Reply{Status: status}, sc.now); !held() {
				t.Error("the hold is over")
			}
			sc.within(400*time.Millisecond, "a sample ends the hold", func() bool { return !held() })
		})
	}
}

func TestClosesDoNotRenewTheHoldOnAMasterThatStaysInDoubt(t *testing.T) {
	sc := stage(t, settings(0))
	n, held := closeMaster(sc)
	for _, other := range sc.nodes {
		if other != n {
			other.kill()
		}
	}
	sc.m.kill()
	sc.m.start(0)
	for range 30 {
		sc.run(100 * time.Millisecond)
		n.assess()
		n.watcher.MasterClosed(sc.now)
		n.assess()
	}
	if held() {
		t.Error("look-ups are still held after 3 s")
	}
}

func TestFormerMasterIsParkedAsItBoots(t *testing.T) {
	sc := stage(t, settings(0))
	sc.m.kill()
	sc.masterBecomes(sc.r1, time.Second)
	sc.run(1110 * time.Millisecond)
	sc.m.start(0)
	if sc.run(30 * time.Millisecond); sc.m.master() {
		t.Error("it was left to its next probe")
	}
}

func TestHostThatResetsWithoutAPacketIsNoticed(t *testing.T) {
	s := settings(0)
	s.DownAfter = 30 * time.Second
	sc := stage(t, s, func(sc scene) { sc.syncDelay = 2 * time.Second })
	want := sc.r1.data
	sc.m.losePower()
	sc.run(3 * time.Second)
	sc.m.start(0)
	sc.masterBecomes(sc.r1, 300*time.Millisecond)
	sc.heals()
	sc.holds(sc.m, want)
}

func TestSwitchoverHasOneDeadlineWhoeverLeads(t *testing.T) {
	for name, leaderDies := range map[string]bool{"one leader": false, "two leaders": true} {
		t.Run(name, func(t *testing.T) {
			s := settings(0)
			s.DownAfter = 10 * time.Second
			sc := stage(t, s)
			sc.onChange(func(c *failover.Change) bool { return c.Phase == "promote" }, func() {
				if sc.r1.frozen = true; leaderDies {
					sc.after(1200*time.Millisecond, sc.leader.kill)
				}
			})
			sc.must(sc.ask(sc.failover(failover.Request{To: sc.r1.addr})))
			sc.within(2300*time.Millisecond, "the master takes writes again", sc.m.writable)
			sc.r1.frozen = false
			sc.heals()
			if sc.master() != sc.m {
				t.Error("the master changed")
			}
		})
	}
}
