package failover_test

import (
	"fmt"
	"testing"
	"time"

	"regent/failover"
)

func inALargeFleet(sc scene) { sc.load = failover.Workload{Groups: 1000, Troubled: 1000} }
func onABusyNode(sc scene)   { sc.load = failover.Workload{Behind: true} }

// underLoad runs a scenario for a caller that counts its groups, and for one with a queue.
func underLoad(t *testing.T, s failover.Settings, scenario func(scene)) {
	t.Run("large fleet", func(t *testing.T) { scenario(stage(t, s, inALargeFleet)) })
	t.Run("busy node", func(t *testing.T) { scenario(stage(t, s, onABusyNode)) })
}

// offBeat runs a scenario under load, from moments that are spread over the longest intervals.
func offBeat(t *testing.T, s failover.Settings, scenario func(scene)) {
	for delay := time.Duration(0); delay < 4*time.Second; delay += 550 * time.Millisecond {
		t.Run(fmt.Sprint(s.DownAfter, "+", delay), func(t *testing.T) {
			underLoad(t, s, func(sc scene) {
				sc.run(delay)
				scenario(sc)
			})
		})
	}
}

func TestWitnessesHoldTheFailoverUnderLoad(t *testing.T) {
	s := settings(0)
	for _, s.DownAfter = range []time.Duration{time.Second, 5 * time.Second, 10 * time.Second} {
		downAfter := s.DownAfter
		offBeat(t, s, func(sc scene) {
			sc.blind(sc.m, true)
			sc.masterStays(sc.m, 3*downAfter)
			sc.writing = false
			sc.masterStays(sc.m, 35*time.Second)
			sc.m.frozen = true
			sc.masterBecomes(sc.r1, 15*time.Second)
		})
	}
}

func TestMasterThatRestartsEmptyUnderLoadIsNotCopied(t *testing.T) {
	s := settings(0)
	s.DownAfter, s.FastFailover = 10*time.Second, false
	offBeat(t, s, func(sc scene) {
		want := sc.r1.data
		sc.writing = false
		sc.m.kill()
		sc.run(30 * time.Millisecond)
		sc.m.start(0)
		sc.run(5 * time.Second)
		sc.holds(sc.master(), want)
	})
}

func TestReplicasOfASilentMasterStayReadableUnderLoad(t *testing.T) {
	s := settings(0)
	s.DownAfter, s.MaxLag = time.Minute, time.Second
	underLoad(t, s, func(sc scene) {
		sc.m.frozen = true
		if sc.until(30*time.Second, func() bool { return sc.instance(sc.r1).Unreadable != "" }) {
			t.Errorf("the replica is %s", sc.instance(sc.r1).Unreadable)
		}
	})
}

func TestNothingButRepointingIsPutOff(t *testing.T) {
	failedOver := func(t *testing.T) scene {
		sc := stage(t, settings(0), onABusyNode)
		sc.repointingWaits = true
		sc.m.kill()
		sc.masterBecomes(sc.r1, time.Second)
		if sc.run(3 * time.Second); sc.r2.following != failover.ParkAddr {
			t.Fatalf("the replica follows %s already", sc.r2.following)
		}
		return sc
	}
	t.Run("the old master returns", func(t *testing.T) {
		sc := failedOver(t)
		sc.m.start(0)
		sc.within(time.Second, "it is demoted", func() bool { return !sc.m.master() })
	})
	t.Run("the new master crashes", func(t *testing.T) {
		sc := failedOver(t)
		sc.r1.kill()
		// The parked replica has none of its writes, so it is waited for.
		sc.masterBecomes(sc.r2, sc.group().Settings.FailoverTimeout+2*time.Second)
	})
}

func TestLoadDelaysNoVerdictBeyondAPing(t *testing.T) {
	s := settings(0)
	s.DownAfter = 10 * time.Second
	underLoad(t, s, func(sc scene) {
		sc.m.frozen = true
		sc.masterStays(sc.m, s.DownAfter-failover.Tick)
		sc.masterBecomes(sc.r1, s.DownAfter/4+4*failover.Tick)
	})
}

// Were each troubled group probed as keenly as a lone one, a node's work would grow with the square of their number.
func TestProbesOfManyTroubledGroupsWait(t *testing.T) {
	for _, c := range []struct {
		master         failover.Status
		leading        bool
		troubled, want int
	}{
		{failover.Refused, false, 1, 80 + 2*4}, {failover.Refused, false, 1000, 5 + 2*4}, {failover.Refused, true, 1000, 80 + 2*4},
		{failover.Silent, true, 1, 3 * 80}, {failover.Silent, true, 1000, 3*20 + 4},
	} {
		origin, s := time.Unix(0, 0), settings(0)
		s.DownAfter = 10 * time.Second
		w, probes := failover.NewWatcher(failover.NewGroup("g", s, "m:6379", "r1:6379", "r2:6379"), origin, origin), 0
		w.Lead(c.leading, origin)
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

func TestHeartbeatsOfALargeFleetWait(t *testing.T) {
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
