package failover_test

import (
	"strings"
	"testing"
	"time"

	"regent/failover"
)

func TestReplicaLeavesTheSetAfterMaxLossAndRejoins(t *testing.T) {
	for reason, c := range map[string]struct{ begin, end func(scene) }{
		"down":     {func(sc scene) { sc.r1.kill() }, func(sc scene) { sc.r1.start(0) }},
		"unlinked": {func(sc scene) { sc.writing = false; sc.cut(sc.m.addr, sc.r1.addr, true) }, func(sc scene) { clear(sc.cuts) }},
	} {
		t.Run(reason, func(t *testing.T) {
			sc := stage(t, settings(0))
			out := func() bool { return sc.instance(sc.r1).OutOfSync != "" }
			if c.begin(sc); sc.until(8*time.Second, out) {
				t.Fatal("it left before max-loss")
			}
			if sc.within(5*time.Second, "it leaves", out); !strings.Contains(sc.instance(sc.r1).OutOfSync, reason) {
				t.Errorf("the reason is %q", sc.instance(sc.r1).OutOfSync)
			}
			c.end(sc)
			sc.within(5*time.Second, "it rejoins", func() bool { return !out() })
		})
	}
}

func TestSetIsLeftAloneUnlessTheMasterIsSeenToGoOnWithoutAReplica(t *testing.T) {
	for name, fault := range map[string]func(scene){
		"an outage of everything":     func(sc scene) { sc.pause(true); sc.m.kill(); sc.r1.kill() },
		"a replica hidden from nodes": func(sc scene) { sc.blind(sc.r1, true) },
		"max-loss off": func(sc scene) {
			sc.edit(func(g *failover.Group) { g.Settings.MaxLoss = failover.Off })
			sc.r1.kill()
		},
	} {
		t.Run(name, func(t *testing.T) {
			sc := stage(t, settings(0))
			if fault(sc); sc.until(30*time.Second, func() bool { return sc.instance(sc.r1).OutOfSync != "" }) {
				t.Errorf("it left the set: %s", sc.instance(sc.r1).OutOfSync)
			}
		})
	}
}

func TestIdleGroupWritesNothingEvenUnderANewLeader(t *testing.T) {
	sc := stage(t, settings(0), func(sc scene) { sc.pingPeriod = time.Second })
	first := sc.m.stamp
	sc.within(1200*time.Millisecond, "the stamp follows the writes", func() bool { return sc.m.stamp.Offset > first.Offset })
	sc.writing = false
	sc.run(3 * time.Second)
	stamp, commits := sc.m.stamp, len(sc.log)
	sc.run(20 * time.Second)
	sc.leader.kill()
	if sc.run(20 * time.Second); sc.m.stamp != stamp || len(sc.log) != commits {
		t.Errorf("the stamp went from %v to %v, with %d commits", stamp, sc.m.stamp, len(sc.log)-commits)
	}
	sc.m.execute(entry{op: opStamp})
	sc.within(2*time.Second, "a flushed stamp is written again", func() bool { return sc.r1.stamp.Offset > stamp.Offset })
}

// An earlier release drops what it does not know from a group that it changes.
func TestGroupRegainsWhatAnOlderLeaderDropped(t *testing.T) {
	sc := stage(t, settings(0), keeping(keepsAOF))
	sc.must(sc.ask(sc.failover(failover.Request{To: sc.r1.addr})))
	sc.heals()
	sc.r2.kill()
	sc.run(12 * time.Second)
	sc.edit(func(g *failover.Group) {
		for i, l := range g.History {
			g.History[i] = failover.Link{ID: l.ID, Parent: l.Parent, Fork: l.Fork, Rebased: l.Rebased, Lossy: l.Lossy, Served: l.Served}
		}
		for i := range g.Members {
			m := &g.Members[i]
			m.OutOfSync, m.Seen, m.Stamped = "", "", false
		}
	})
	sc.within(2*time.Second, "the set is back", func() bool { return sc.instance(sc.r2).OutOfSync != "" && sc.member(sc.m).Stamped })
	want := sc.r1.data
	sc.r1.kill()
	sc.masterBecomes(sc.m, time.Second)
	sc.r1.start(0)
	sc.r2.start(0)
	sc.heals()
	sc.holds(sc.r2, want)
}

func TestMastersFileIsKeptIfItMayHaveWritesThatNobodyStamped(t *testing.T) {
	sc := stage(t, settings(0), keeping(keepsAOF))
	for _, n := range sc.nodes {
		n.kill()
	}
	sc.r1.kill()
	sc.r2.kill()
	sc.run(20 * time.Second)
	want := sc.m.data
	sc.m.kill()
	for _, n := range sc.nodes {
		n.start()
	}
	sc.r1.start(0)
	sc.masterBecomes(sc.r1, 10*time.Second)
	sc.m.start(0)
	sc.diagnosed("quarantined", "cannot be compared")
	sc.run(5 * time.Second)
	sc.holds(sc.m, want)
}

func TestNoStampIsSentToAReplicaWithoutFunctions(t *testing.T) {
	sc := stage(t, settings(0), func(sc scene) { sc.r2.before7 = true })
	if sc.m.stamp.ID != "" {
		t.Errorf("the master has the stamp %v", sc.m.stamp)
	}
	sc.r2.kill()
	sc.within(3*time.Second, "a stamp", func() bool { return sc.m.stamp.ID != "" })
}

func TestMasterThatServedUnseenIsNotLevelWithAFile(t *testing.T) {
	sc := stage(t, settings(0), keeping(keepsAOF))
	sc.isolate(sc.m, true)
	for _, s := range []*server{sc.r1, sc.r2} {
		s.kill()
		s.start(0)
	}
	sc.masterBecomes(sc.r1, 10*time.Second)
	want := sc.m.data
	sc.isolate(sc.m, false)
	sc.diagnosed("quarantined", sc.m.addr)
	sc.run(5 * time.Second)
	sc.holds(sc.m, want)
}
