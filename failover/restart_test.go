package failover_test

import (
	"testing"
	"time"

	"regent/failover"
)

// Nothing tells the two apart, so the replica serves and the snapshot is kept.
func TestSnapshotWithoutAnIDOrAStampIsKept(t *testing.T) {
	for name, savedLast := range map[string]bool{"old snapshot": false, "saved on shutdown": true} {
		t.Run(name, func(t *testing.T) {
			sc := stage(t, settings(0), func(sc scene) { sc.m.persistence, sc.m.before7 = keepsSnapshot, true })
			sc.run(10 * time.Second)
			sc.m.save()
			sc.run(8 * time.Second)
			sc.cut(sc.m.addr, sc.r2.addr, true)
			sc.fallBehind(sc.r1)
			want := sc.r1.data
			sc.writing = false
			if sc.run(1100 * time.Millisecond); savedLast {
				sc.m.save()
				want = sc.m.data
			}
			sc.m.kill()
			sc.m.start(0)
			clear(sc.cuts)
			sc.masterBecomes(sc.r1, time.Second)
			sc.diagnosed("quarantined", "cannot be compared")
			if sc.run(5 * time.Second); savedLast {
				sc.holds(sc.m, want)
			} else {
				sc.holds(sc.r1, want)
			}
		})
	}
}

func TestMasterThatLostItsAOFInAColdRestartYields(t *testing.T) {
	sc := stage(t, settings(0), keeping(keepsAOF), func(sc scene) { sc.syncDelay = 5 * time.Second })
	sc.run(5 * time.Second)
	want := sc.r1.data
	for _, n := range sc.nodes {
		n.kill()
		n.start()
	}
	for _, s := range sc.servers {
		s.kill()
		sc.m.snapshot = dataset{}
		s.start(0)
	}
	sc.m.write(maxWrites - 1)
	sc.masterBecomes(sc.r1, 3*time.Second)
	sc.heals()
	sc.holds(sc.m, want)
}

func TestSnapshotWithoutAnIDYieldsToARestartedReplicaAtTheMark(t *testing.T) {
	sc := stage(t, settings(0), keeping(keepsSnapshot), func(sc scene) {
		for _, s := range sc.servers {
			s.before7 = true
		}
	})
	sc.run(5 * time.Second)
	sc.m.save()
	sc.run(3 * time.Second)
	sc.writing = false
	sc.run(time.Second)
	want := sc.r1.data
	sc.r1.save()
	sc.r2.save()
	for _, s := range sc.servers {
		s.kill()
	}
	sc.run(300 * time.Millisecond)
	for _, s := range sc.servers {
		s.start(0)
	}
	sc.run(8 * time.Second)
	sc.holds(sc.master(), want)
}

func TestStaleReplicaDoesNotOutrankAnAOFMasterWhoseBacklogExpired(t *testing.T) {
	sc := stage(t, settings(0), keeping(keepsAOF), func(sc scene) { sc.backlogTTL = 2 * time.Second })
	sc.r1.follow(failover.ParkAddr)
	sc.r2.follow(failover.ParkAddr)
	sc.isolate(sc.r1, true)
	sc.isolate(sc.r2, true)
	sc.run(10 * time.Second)
	want := sc.m.data
	sc.m.kill()
	sc.isolate(sc.r1, false)
	sc.run(200 * time.Millisecond)
	sc.m.start(0)
	sc.run(6 * time.Second)
	sc.holds(sc.master(), want)
}

func TestEmptyGroupDoesNotWaitForEverForADeadReplica(t *testing.T) {
	sc := stage(t, settings(0), func(sc scene) { sc.writing = false })
	sc.r2.kill()
	sc.run(3 * time.Second)
	sc.m.kill()
	sc.r1.kill()
	sc.m.start(0)
	sc.r1.start(0)
	sc.run(10 * time.Second)
	if !sc.master().master() {
		t.Errorf("no master: %s", sc.unsettled())
	}
}

func TestMemberThatWasNeverSeenIsNotAwaitedForEver(t *testing.T) {
	sc := stage(t, settings(0))
	sc.edit(func(g *failover.Group) {
		g.Members = append(g.Members, failover.Member{Addr: "typo:6379", Unverified: true})
	})
	for _, s := range sc.servers {
		s.kill()
	}
	for _, s := range sc.servers {
		s.start(0)
	}
	sc.run(10 * time.Second)
	if !sc.master().master() {
		t.Errorf("no master: %s", sc.unsettled())
	}
}

func TestMasterWithPriorityZeroStaysIfNobodyElseMay(t *testing.T) {
	sc := stage(t, settings(0), keeping(keepsAOF), func(sc scene) {
		for _, s := range sc.servers {
			s.priority = 0
		}
	})
	want := sc.m.data
	sc.m.stop()
	sc.run(200 * time.Millisecond)
	sc.m.start(0)
	sc.heals()
	sc.holds(sc.m, want)
}

func TestFormerMasterThatBootsAsAMasterTwiceRejoins(t *testing.T) {
	sc := stage(t, settings(0), keeping(keepsSnapshot), func(sc scene) { sc.m.regenerated, sc.syncDelay = &config{}, 5*time.Second })
	for range 2 {
		sc.m.stop()
		sc.masterBecomes(sc.r1, time.Second)
		sc.writing = false
		sc.m.start(0)
		sc.run(time.Second)
	}
	sc.heals()
}

func TestReplicaLongUnlinkedWhileNoNodeRanDoesNotOverwriteAFile(t *testing.T) {
	sc := stage(t, settings(0), func(sc scene) { sc.r1.persistence = keepsAOF })
	sc.restartNodes(func() time.Duration { return 15 * time.Second })
	sc.cut(sc.m.addr, sc.r2.addr, true)
	sc.r2.unlink(0)
	sc.run(14 * time.Second)
	want := sc.r1.data
	sc.m.kill()
	sc.r1.kill()
	sc.r1.start(0)
	sc.masterBecomes(sc.r1, 10*time.Second)
	sc.run(5 * time.Second)
	sc.holds(sc.r1, want)
}

func TestMasterThatCrashesWithEveryNodeRejoins(t *testing.T) {
	sc := stage(t, settings(0), keeping(keepsAOF))
	sc.restartNodes(func() time.Duration { return time.Second })
	sc.m.kill()
	sc.masterBecomes(sc.r1, 3*time.Second)
	sc.m.start(0)
	sc.heals()
}

func TestMasterThatHasJustRestartedEmptyIsNotTakenForEstablished(t *testing.T) {
	s := settings(0)
	s.MaxLoss = 2 * time.Second
	sc := stage(t, s, func(sc scene) { sc.syncDelay = 5 * time.Second })
	want := sc.r1.data
	sc.restartNodes(func() time.Duration { return 1500 * time.Millisecond })
	sc.m.kill()
	sc.m.start(0)
	sc.masterBecomes(sc.r1, 3*time.Second)
	sc.holds(sc.r1, want)
}

func TestRollingRestartThatIsFasterThanTheProbesKeepsItsProof(t *testing.T) {
	sc := stage(t, settings(1), keeping(keepsAOF), func(sc scene) { sc.syncDelay = 0 })
	sc.run(time.Second - sc.now.Sub(sc.origin)%time.Second + 2*failover.Tick)
	sc.r2.stop()
	sc.r2.start(0)
	sc.within(800*time.Millisecond, "it has copied the master", func() bool { return sc.r2.link == linkUp })
	sc.m.stop()
	sc.masterBecomes(sc.r1, time.Second)
	sc.m.start(0)
	sc.heals()
}
