package failover_test

import (
	"fmt"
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

func inACrowd(sc scene) { sc.load = failover.Workload{Groups: 1000, Troubled: 1000} }

func TestWitnessesHoldTheFailoverInACrowd(t *testing.T) {
	for _, downAfter := range []time.Duration{time.Second, 5 * time.Second, 10 * time.Second} {
		for offBeat := time.Duration(0); offBeat < downAfter; offBeat += downAfter / 7 {
			t.Run(fmt.Sprint(downAfter, "+", offBeat), func(t *testing.T) {
				s := settings(0)
				s.DownAfter = downAfter
				sc := stage(t, s, inACrowd)
				sc.run(offBeat)
				sc.blind(sc.m, true)
				sc.masterStays(sc.m, 3*downAfter)
				sc.m.frozen = true
				sc.masterBecomes(sc.r1, 15*time.Second+downAfter)
			})
		}
	}
}

func TestACrowdDelaysNoVerdictBeyondAPing(t *testing.T) {
	s := settings(0)
	s.DownAfter = 10 * time.Second
	sc := stage(t, s, inACrowd)
	sc.m.frozen = true
	sc.masterStays(sc.m, s.DownAfter-failover.Tick)
	sc.masterBecomes(sc.r1, s.DownAfter/4+4*failover.Tick)
}

// Were each troubled group probed as keenly as a lone one, a node's work would grow with the square of their number.
func TestProbesOfACrowdStretch(t *testing.T) {
	for _, c := range []struct {
		master         failover.Status
		troubled, want int
	}{
		{failover.Refused, 1, 80 + 2*4}, {failover.Refused, 100, 80 + 2*4}, {failover.Refused, 1000, 5 + 2*4},
		{failover.Silent, 1, 3 * 80}, {failover.Silent, 100, 3*20 + 4}, {failover.Silent, 1000, 3*10 + 6},
	} {
		origin, s := time.Unix(0, 0), settings(0)
		s.DownAfter = 10 * time.Second
		w, probes := failover.NewWatcher(failover.NewGroup("g", s, "m:6379", "r1:6379", "r2:6379"), origin, origin), 0
		w.Lead(true, origin)
		for now := origin; now.Sub(origin) < 40*time.Second; now = now.Add(failover.Tick) {
			jobs, _ := w.Probes(failover.Workload{Groups: 1000, Troubled: c.troubled}, now)
			for _, job := range jobs {
				status := failover.Answered
				if job.Addr == "m:6379" {
					status = c.master
				}
				w.Observe(job.Addr, failover.Reply{Status: status}, now)
			}
			if now.Sub(origin) >= 20*time.Second {
				probes += len(jobs)
			}
		}
		if probes != c.want || !w.Troubled() {
			t.Errorf("%+v: %d probes in 20 s, and troubled is %t", c, probes, w.Troubled())
		}
	}
}

func TestHeartbeatStretchesWithTheFleet(t *testing.T) {
	for groups, want := range map[int]int{1: 100, 40: 100, 100: 40, 1000: 40} {
		origin := time.Unix(0, 0)
		g := failover.NewGroup("g", settings(0), "m:6379")
		w, probes := failover.NewWatcher(g, origin, origin), 0
		for now := origin; now.Sub(origin) < 10*time.Second; now = now.Add(failover.Tick) {
			jobs, _ := w.Probes(failover.Workload{Groups: groups}, now)
			for _, job := range jobs {
				probes++
				w.Observe(job.Addr, failover.Reply{Status: failover.Answered}, now)
			}
		}
		if probes != want {
			t.Errorf("with %d groups the master gets %d probes in 10 s, want %d", groups, probes, want)
		}
	}
}
