package failover_test

import (
	"testing"
	"time"

	"regent/failover"
)

func TestCrashSkipsDownAfter(t *testing.T) {
	sc := stage(t, settings(0))
	sc.fallBehind(sc.r1)
	want := sc.m.data
	sc.m.kill()
	sc.masterBecomes(sc.r2, 100*time.Millisecond)
	sc.holds(sc.r2, want)
	if r := sc.lastRecord(); r.Cause != "crash" || len(r.Candidates) != 2 || !r.Candidates[1].Chosen {
		t.Errorf("the record is %+v", r)
	}
}

func TestCrashWaitsForMasterThatIsAhead(t *testing.T) {
	sc := stage(t, settings(0))
	sc.fallBehind(sc.r1)
	sc.fallBehind(sc.r2)
	sc.m.kill()
	sc.masterStays(sc.m, 900*time.Millisecond)
	if sc.group().Mark <= sc.r2.offset {
		t.Errorf("the mark %d was not committed", sc.group().Mark)
	}
	sc.masterBecomes(sc.r2, 300*time.Millisecond)
}

func TestCrashWaitsWithoutFastFailover(t *testing.T) {
	s := settings(0)
	s.FastFailover = false
	sc := stage(t, s, keeping(keepsSnapshot))
	sc.writing = false
	sc.m.save()
	sc.m.kill()
	sc.masterStays(sc.m, 700*time.Millisecond)
	sc.m.start(0)
	sc.heals()
	if g := sc.group(); g.Changes > 0 || sc.fullSyncs > 0 {
		t.Errorf("a clean restart cost %d failovers and %d full resyncs", g.Changes, sc.fullSyncs)
	}
}

func TestHangTakesDownAfter(t *testing.T) {
	sc := stage(t, settings(0))
	sc.m.frozen = true
	sc.masterStays(sc.m, time.Second)
	sc.masterBecomes(sc.r1, 200*time.Millisecond)
	sc.m.frozen = false
	sc.within(200*time.Millisecond, "the old master is demoted", func() bool { return sc.m.following == sc.r1.addr })
	sc.heals()
}

func TestOneBlindNodeIsNoQuorum(t *testing.T) {
	sc := stage(t, settings(0))
	sc.writing = false
	sc.cut(sc.leader.name, sc.m.addr, true)
	sc.masterStays(sc.m, 5*time.Second)
	sc.diagnosed("master-unreachable", "fewer than 2 nodes agree")
}

func TestWitnessesHoldTheFailover(t *testing.T) {
	sc := stage(t, settings(0))
	sc.blind(sc.m, true)
	sc.masterStays(sc.m, 5*time.Second)
	sc.diagnosed("master-still-serving", "still receives")
	sc.refused(sc.ask(sc.failover(failover.Request{})), failover.ErrUnsafe, "--force")
	// Once the writes stop, the master's pings still show that it is there.
	sc.writing = false
	sc.masterStays(sc.m, 25*time.Second)
	sc.m.kill()
	sc.masterBecomes(sc.r1, 2*time.Second)
}

func TestReplicasThatNoticeACrashFirstStayReadable(t *testing.T) {
	s := settings(0)
	s.DownAfter = 5 * time.Second
	sc := stage(t, s)
	sc.pause(true)
	sc.blind(sc.m, true)
	sc.m.kill()
	sc.run(2 * time.Second)
	sc.blind(sc.m, false)
	sc.diagnosed("master-down", "")
	if why := sc.instance(sc.r1).Unreadable; why != "" {
		t.Errorf("the replica is %s", why)
	}
}

func TestStalledNodesDropTheirEvidence(t *testing.T) {
	sc := stage(t, settings(0))
	sc.writing, sc.m.frozen = false, true
	sc.run(200 * time.Millisecond)
	for _, n := range sc.nodes {
		n.frozen = true
	}
	sc.run(3 * time.Second)
	for _, n := range sc.nodes {
		n.thaw()
	}
	sc.run(700 * time.Millisecond)
	sc.m.frozen = false
	sc.masterStays(sc.m, 3*time.Second)
}

func TestTimeOutsBackOffButCrashesDoNot(t *testing.T) {
	sc := stage(t, settings(0))
	sc.m.frozen = true
	sc.masterBecomes(sc.r1, 2*time.Second)
	sc.m.frozen = false
	sc.run(200 * time.Millisecond)
	sc.r1.frozen = true
	sc.masterStays(sc.r1, 2500*time.Millisecond)
	sc.diagnosed("failover-back-off", "4s")
	sc.r1.kill()
	sc.within(200*time.Millisecond, "a failover", func() bool { return sc.master() != sc.r1 })
}

func TestRingIsRepaired(t *testing.T) {
	sc := stage(t, settings(0))
	want := sc.m.data
	sc.m.follow(sc.r1.addr)
	sc.diagnosed("no-master", "follows "+sc.r1.addr)
	sc.heals()
	sc.holds(sc.master(), want)
}

func TestMasterSpeaksForItselfOnlyWithEveryReplica(t *testing.T) {
	sc := stage(t, settings(0))
	vouches := func() bool { return sc.nodes[0].assess().VouchedUntil.After(sc.now) }
	sc.within(time.Second, "the node vouches", vouches)
	sc.cut(sc.nodes[0].name, sc.r2.addr, true)
	if sc.run(time.Second + failover.Tick); vouches() {
		t.Error("the node vouches for a master although it cannot ask one of the replicas")
	}
}
