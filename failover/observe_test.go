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
	sc.m.start(0)
	sc.masterStays(sc.r2, 5*time.Second)
	if !sc.m.master() || sc.r1.following != sc.m.addr || sc.lastRecord().Cause != "outside" {
		t.Fatal("a paused group was changed")
	}
	sc.pause(false)
	sc.heals()
}

func TestOutsideHandoverIsAccepted(t *testing.T) {
	sc := stage(t, settings(0))
	sc.writing = false
	sc.m.follow(sc.r1.addr)
	sc.r1.promote()
	sc.masterBecomes(sc.r1, 2*time.Second)
	sc.heals()
	if r := sc.lastRecord(); r.Cause != "outside" || sc.fullSyncs > 0 {
		t.Errorf("%d full resyncs, and the record %+v", sc.fullSyncs, r)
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
	want := sc.r1.data
	sc.pause(true)
	sc.r1.follow(failover.ParkAddr)
	sc.r2.follow(failover.ParkAddr)
	sc.m.kill()
	sc.m.start(0)
	sc.edit(func(g *failover.Group) { *g = g.AfterRestore(g.Epoch) })
	sc.diagnosed("quarantined", sc.r1.addr)
	sc.pause(false)
	sc.run(5 * time.Second)
	sc.holds(sc.r1, want)
	sc.must(sc.ask(sc.failover(failover.Request{To: sc.r1.addr, Force: true})))
	sc.masterBecomes(sc.r1, time.Second)
	sc.heals()
	sc.holds(sc.m, want)
}
