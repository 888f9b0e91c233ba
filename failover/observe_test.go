package failover_test

import (
	"testing"
	"time"

	"regent/failover"
)

func TestGroupIsFoundFromAReplica(t *testing.T) {
	sc := stage(t, settings(0), func(sc scene) {
		sc.log = append(sc.log, failover.NewGroup("g", settings(0), sc.r2.addr))
	})
	if g := sc.group(); g.Master != sc.m.addr || len(g.Members) != 3 {
		t.Errorf("the group is %+v", g)
	}
}

func TestGroupAddedAfterItsMasterDiedFailsOver(t *testing.T) {
	sc := stage(t, settings(0))
	want := sc.m.data
	sc.log = append(sc.log, failover.NewGroup("g", settings(0), sc.m.addr, sc.r1.addr, sc.r2.addr))
	sc.m.kill()
	sc.masterBecomes(sc.r1, 3*time.Second)
	sc.holds(sc.r1, want)
}

func TestPausedGroupFollowsAndChangesNothing(t *testing.T) {
	sc := stage(t, settings(0))
	sc.pause(true)
	sc.m.kill()
	sc.masterStays(sc.m, 5*time.Second)
	sc.r2.promote()
	sc.masterBecomes(sc.r2, 2*time.Second)
	sc.writing = false
	sc.m.start(0)
	sc.masterStays(sc.r2, 5*time.Second)
	if !sc.m.master() || sc.r1.following != sc.m.addr || sc.lastRecord().Cause != "outside" {
		t.Fatal("a paused group was changed")
	}
	sc.pause(false)
	sc.heals()
}

func TestOutsideHandoverIsAcceptedAndSaved(t *testing.T) {
	for offBeat := time.Duration(0); offBeat < time.Second; offBeat += 125 * time.Millisecond {
		t.Run(offBeat.String(), func(t *testing.T) {
			sc := stage(t, settings(0))
			sc.run(offBeat)
			sc.writing = false
			sc.m.follow(sc.r1.addr)
			sc.r1.promote()
			sc.masterBecomes(sc.r1, 2*time.Second)
			sc.heals()
			if r := sc.lastRecord(); r.Cause != "outside" || sc.fullSyncs > 0 {
				t.Errorf("%d full resyncs, and the record %+v", sc.fullSyncs, r)
			}
			if sc.m.saved.following != sc.r1.addr || sc.r1.saved.following != "" {
				t.Error("the new roles were not saved")
			}
		})
	}
}

func TestOldBackupNeverDemotesTheMaster(t *testing.T) {
	sc := stage(t, settings(0))
	backup := sc.group()
	sc.must(sc.ask(sc.failover(failover.Request{To: sc.r2.addr})))
	sc.heals()
	epoch := sc.group().Epoch
	sc.edit(func(g *failover.Group) { *g = backup.AfterRestore(0) })
	sc.within(time.Second, "the roles are read", func() bool { return !sc.group().Restored })
	if g := sc.group(); g.Master != sc.r2.addr || !g.Paused || g.Epoch <= epoch {
		t.Fatalf("the group is %+v", g)
	}
	sc.pause(false)
	sc.heals()
}

func TestRestoredGroupWithTwoMastersNeedsAnOperator(t *testing.T) {
	sc := stage(t, settings(0), keeping(keepsAOF))
	backup := sc.group()
	sc.m.kill()
	sc.masterBecomes(sc.r1, time.Second)
	sc.run(time.Second)
	sc.m.start(0)
	sc.edit(func(g *failover.Group) { *g = backup.AfterRestore(g.Epoch) })
	sc.diagnosed("two-masters", "--force --to")
	sc.refused(sc.ask(sc.failover(failover.Request{})), failover.ErrUnsafe, "disagree")
	sc.must(sc.ask(sc.failover(failover.Request{To: sc.r1.addr, Force: true})))
	sc.pause(false)
	sc.diagnosed("quarantined", sc.m.addr)
	if sc.master() != sc.r1 || !sc.m.master() {
		t.Error("the wrong server was kept or overwritten")
	}
}

func TestRestoreKeepsWhatAnUnfinishedFailoverHadParked(t *testing.T) {
	sc := stage(t, settings(0))
	want := sc.withEmptyMaster()
	sc.pause(false)
	sc.run(5 * time.Second)
	sc.holds(sc.r1, want)
	sc.must(sc.ask(sc.failover(failover.Request{To: sc.r1.addr, Force: true})))
	sc.masterBecomes(sc.r1, time.Second)
	sc.heals()
	sc.holds(sc.m, want)
}

func TestPausedGroupIgnoresADetachedReplica(t *testing.T) {
	sc := stage(t, settings(0))
	sc.pause(true)
	sc.r2.promote()
	sc.run(3 * time.Second)
	sc.cut(sc.leader.name, sc.m.addr, true)
	sc.masterStays(sc.m, 5*time.Second)
	sc.cut(sc.leader.name, sc.m.addr, false)
	sc.run(2 * time.Second)
	sc.m.kill()
	sc.masterStays(sc.m, 5*time.Second)
}

func TestPausedGroupIgnoresAReplicaThatBootsAsAMaster(t *testing.T) {
	sc := stage(t, settings(0), keeping(keepsSnapshot))
	sc.pause(true)
	sc.r2.saved = config{} // made a replica at run time only
	sc.r2.save()
	sc.run(3 * time.Second)
	sc.m.save()
	want := sc.m.data
	sc.m.kill()
	sc.r2.kill()
	sc.r2.start(0)
	sc.run(2 * time.Second)
	sc.m.start(0)
	sc.run(5 * time.Second)
	if sc.master() != sc.m {
		t.Errorf("named %s, which nobody promoted", sc.master().addr)
	}
	sc.pause(false)
	sc.run(8 * time.Second)
	sc.holds(sc.m, want)
}

func TestHolderOfWhatAnOutsidePromotionLostIsNotOverwritten(t *testing.T) {
	sc := stage(t, settings(0), func(sc scene) { sc.m.persistence = keepsSnapshot })
	sc.pause(true)
	sc.m.save()
	want := sc.m.data
	sc.m.kill()
	sc.r1.kill()
	sc.r1.start(0)
	sc.run(time.Second)
	sc.r1.promote()
	sc.r2.follow(sc.r1.addr)
	sc.masterBecomes(sc.r1, 5*time.Second)
	sc.run(3 * time.Second)
	sc.pause(false)
	sc.m.start(0)
	sc.run(5 * time.Second)
	sc.holds(sc.m, want)
}

func TestPausedGroupFollowsAFailoverBack(t *testing.T) {
	sc := stage(t, settings(0))
	sc.r2.kill()
	sc.pause(true)
	sc.m.kill()
	sc.run(time.Second)
	sc.r1.promote()
	sc.masterBecomes(sc.r1, 3*time.Second)
	sc.m.start(0)
	sc.m.follow(sc.r1.addr)
	sc.m.saved = sc.m.config
	sc.run(10 * time.Second)
	sc.r1.kill()
	sc.run(time.Second)
	sc.m.promote()
	sc.masterBecomes(sc.m, 3*time.Second)
}

func TestReplicasMayKnowTheMasterByAPrivateName(t *testing.T) {
	private := func(sc scene) {
		for _, r := range sc.servers[1:] {
			r.following, r.saved.following = "private-"+sc.m.addr, "private-"+sc.m.addr
		}
	}
	sc := stage(t, settings(0), keeping(keepsAOF), private)
	if g := sc.group(); g.Epoch != 1 || len(g.Members) != 3 {
		t.Fatalf("the group is %+v", g)
	}
	// After a cold restart nothing shows what the name stands for, and the master has lost its disk.
	want := sc.r1.data
	for _, s := range sc.servers {
		s.kill()
	}
	sc.m.snapshot = dataset{}
	sc.r1.start(0)
	sc.r2.start(0)
	sc.run(2 * time.Second)
	sc.m.start(0)
	sc.masterBecomes(sc.r1, 3*time.Second)
	sc.heals()
	sc.holds(sc.m, want)
}

func TestUnreachableMasterOfLinkedReplicasIsNotReplacedOnAdding(t *testing.T) {
	sc := stage(t, settings(0), func(sc scene) { sc.r1.following = "private-" + sc.m.addr })
	sc.writing = false
	sc.log = append(sc.log, failover.NewGroup("g", settings(0), sc.r1.following, sc.r1.addr))
	sc.run(10 * time.Second)
	if sc.diagnosed("group-not-seen", "no member has been confirmed"); sc.r1.link != linkUp {
		t.Error("the replica was taken from its master")
	}
}

func TestDonorOfAGroupAddedInMidFailureIsNotQuarantined(t *testing.T) {
	sc := stage(t, settings(0), func(sc scene) { sc.r1.priority = 0 })
	sc.fallBehind(sc.r2)
	want := sc.r1.data
	sc.pause(true)
	sc.m.kill()
	sc.run(2 * time.Second)
	sc.log = append(sc.log, failover.NewGroup("g", settings(0), sc.m.addr, sc.r1.addr, sc.r2.addr))
	sc.run(8 * time.Second)
	if sc.master() != sc.r1 && sc.r1.master() {
		t.Errorf("the donor is left a master, and the record names %s", sc.master().addr)
	}
	sc.holds(sc.master(), want)
}
