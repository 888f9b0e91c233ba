package schedule

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"regent/failover"
)

// rig runs a queue on the test's own clock, and notes each turn.
type rig struct {
	*Queue
	t      *testing.T
	origin time.Time
	onTick func()

	mu    sync.Mutex
	turns []string
	ends  []func()
}

func withQueue(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) { test(&rig{Queue: NewQueue(), t: t, origin: time.Now(), onTick: func() {}}) })
}

func (r *rig) start() {
	ctx, cancel := context.WithCancel(r.t.Context())
	r.t.Cleanup(cancel)
	go r.Run(ctx, r.origin, r.onTick)
	synctest.Wait()
}

func (r *rig) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// task returns one that begins that many visits in each turn, and leaves them under way.
func (r *rig) task(name string, visits int) *Task {
	return &Task{Run: func(turn *Turn) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.turns = append(r.turns, name)
		for range visits {
			r.ends = append(r.ends, turn.Begin())
		}
	}}
}

func (r *rig) ask(t *Task, p failover.Priority, within time.Duration) {
	r.Request(t, failover.Need{Priority: p, By: time.Now().Add(within)})
}

func (r *rig) finish(visits int) {
	r.mu.Lock()
	ends := r.ends[:visits]
	r.ends = r.ends[visits:]
	r.mu.Unlock()
	for _, end := range ends {
		end()
	}
}

// ran checks the turns since it was last called.
func (r *rig) ran(want ...string) {
	r.t.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.turns, want) {
		r.t.Fatalf("after %s the turns went to %q, want %q", time.Since(r.origin), r.turns, want)
	}
	r.turns = nil
}

func TestTheMostUrgentGoesFirstAndThenTheOneThatCanWaitLeast(t *testing.T) {
	withQueue(t, func(r *rig) {
		r.ask(r.task("patient probe", 0), failover.Routine, time.Second)
		r.ask(r.task("first probe", 0), failover.Routine, 0)
		r.ask(r.task("second probe", 0), failover.Routine, -time.Hour)
		r.ask(r.task("repoint", 0), failover.Repoint, time.Second)
		r.ask(r.task("promote", 0), failover.GiveMaster, 0)
		r.ask(r.task("park", 0), failover.ProtectData, 0)
		r.Request(r.task("needs nothing", 0), failover.Need{})
		r.start()
		r.ran("park", "promote", "repoint", "first probe", "second probe", "patient probe")
	})
}

func TestRequestsForOneTaskMergeIntoTheMostPressing(t *testing.T) {
	withQueue(t, func(r *rig) {
		raised, hurried := r.task("raised", 0), r.task("hurried", 0)
		r.ask(r.task("promote", 0), failover.GiveMaster, 0)
		r.ask(r.task("probe", 0), failover.Routine, time.Second)
		r.ask(raised, failover.Repoint, time.Second)
		r.ask(raised, failover.ProtectData, time.Minute)
		r.ask(raised, failover.Routine, time.Hour)
		r.ask(hurried, failover.Routine, time.Minute)
		r.ask(hurried, failover.Routine, 0)
		r.start()
		r.ran("raised", "promote", "hurried", "probe")
		r.ask(raised, failover.Routine, 0)
		r.ran("raised")
	})
}

func TestAFreedPlaceGoesToTheMostUrgent(t *testing.T) {
	withQueue(t, func(r *rig) {
		r.start()
		r.ask(r.task("many", maxUnderWay), failover.Routine, 0)
		r.ran("many")
		r.ask(r.task("probe", 1), failover.Routine, 0)
		r.ask(r.task("park", 1), failover.ProtectData, 0)
		r.ran()
		r.finish(1)
		r.ran("park")
		r.finish(1)
		r.ran("probe")
	})
}

func TestServersThatHangDoNotKeepTheirPlaces(t *testing.T) {
	withQueue(t, func(r *rig) {
		r.start()
		r.ask(r.task("hung", maxUnderWay), failover.ProtectData, 0)
		r.ask(r.task("more", maxUnderWay), failover.GiveMaster, 0)
		r.pass(countsFor - time.Millisecond)
		r.ran("hung")
		r.pass(time.Millisecond)
		r.ran("more")
		// Their ends free no place a second time.
		r.ask(r.task("probe", 1), failover.Routine, 0)
		r.finish(maxUnderWay)
		r.ran()
	})
}

func TestRepointingAndProbesWaitWhileManyGroupsAreMasterless(t *testing.T) {
	withQueue(t, func(r *rig) {
		r.start()
		r.AddMasterless(manyMasterless)
		r.ask(r.task("probe", 0), failover.Routine, time.Second)
		r.ask(r.task("repoint", 0), failover.Repoint, time.Second)
		r.ask(r.task("promote", 0), failover.GiveMaster, time.Second)
		r.ran("promote")
		r.AddMasterless(-1)
		r.ran("repoint", "probe")
	})
}

func TestMasterlessGroupsKeepNothingWaitingBeyondItsLimit(t *testing.T) {
	withQueue(t, func(r *rig) {
		r.AddMasterless(manyMasterless)
		r.ask(r.task("repoint", 0), failover.Repoint, time.Second)
		r.ask(r.task("probe", 0), failover.Routine, 2500*time.Millisecond)
		r.start()
		r.pass(time.Second - time.Millisecond)
		r.ran()
		r.pass(time.Millisecond)
		r.ran("repoint")
		r.pass(1500*time.Millisecond - time.Millisecond)
		r.ran()
		r.pass(time.Millisecond)
		r.ran("probe")
	})
}

func TestNothingWaitsForEver(t *testing.T) {
	withQueue(t, func(r *rig) {
		var flood Task
		flood.Run = func(turn *Turn) {
			for range maxUnderWay {
				turn.Begin()
			}
			r.ask(&flood, failover.ProtectData, 0)
		}
		r.ask(&flood, failover.ProtectData, 0)
		r.ask(r.task("probe", 1), failover.Routine, 0)
		r.ask(r.task("promote", 1), failover.GiveMaster, 0)
		r.start()
		r.pass(stepUpAfter)
		r.ran()
		r.pass(stepUpAfter + countsFor)
		r.ran("promote")
		r.pass(2 * stepUpAfter)
		r.ran("probe")
	})
}

// probeFleet has each of some groups ask for a turn on every tick, and returns how many they got in 10 s, with
// the longest that one of them waited.
func probeFleet(r *rig, groups int, limit time.Duration, also func()) (turns int, longest time.Duration) {
	tasks, last, counting := make([]Task, groups), make([]time.Time, groups), false
	for i := range tasks {
		last[i] = r.origin
		tasks[i].Run = func(turn *Turn) {
			turn.Begin()()
			r.mu.Lock()
			defer r.mu.Unlock()
			if counting {
				turns, longest = turns+1, max(longest, time.Since(last[i]))
			}
			last[i] = time.Now()
		}
	}
	r.onTick = func() {
		for i := range tasks {
			r.Request(&tasks[i], failover.Need{Priority: failover.Routine, By: last[i].Add(limit)})
		}
		also()
	}
	r.start()
	r.pass(5 * time.Second)
	r.mu.Lock()
	counting = true
	r.mu.Unlock()
	r.pass(10 * time.Second)
	r.mu.Lock()
	defer r.mu.Unlock()
	return turns, longest
}

func TestProbesAreHeldToTheAllowanceButNotBeyondTheirLimit(t *testing.T) {
	for _, c := range []struct {
		groups, turns int
		longest       time.Duration
	}{{1, 200, failover.Tick}, {20, 4000, failover.Tick}, {100, 4000, 250 * time.Millisecond}, {400, 4000, time.Second}, {1000, 10_000, time.Second}} {
		t.Run(fmt.Sprint(c.groups), func(t *testing.T) {
			withQueue(t, func(r *rig) {
				if turns, longest := probeFleet(r, c.groups, time.Second, func() {}); turns != c.turns || longest != c.longest {
					t.Errorf("%d turns, up to %s apart; want %d and %s", turns, longest, c.turns, c.longest)
				}
			})
		})
	}
}

func TestRoutineProbesTakeNothingFromAGroupInTrouble(t *testing.T) {
	withQueue(t, func(r *rig) {
		ticks, turns := 0, 0
		troubled := &Task{Run: func(turn *Turn) { turn.Begin()(); turns++ }}
		probeFleet(r, 1000, time.Second, func() { ticks++; r.ask(troubled, failover.Repoint, time.Hour) })
		if turns != ticks || ticks != 301 {
			t.Errorf("it had %d turns in %d ticks", turns, ticks)
		}
	})
}

func TestTicksGoOnBehindABacklog(t *testing.T) {
	withQueue(t, func(r *rig) {
		ticks := 0
		r.onTick = func() { ticks++ }
		for range 100 {
			r.ask(&Task{Run: func(*Turn) { time.Sleep(10 * time.Millisecond) }}, failover.ProtectData, 0)
		}
		r.start()
		if r.pass(time.Second); ticks != 21 {
			t.Errorf("%d ticks in a second", ticks)
		}
	})
}
