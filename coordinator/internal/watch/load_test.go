package watch

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/failover"
)

func groupNames(count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprint("g", i))
	}
	return names
}

func TestEveryGroupGetsAMasterBeforeAnyIsRepointed(t *testing.T) {
	withRig(t, func(r *rig) {
		names := groupNames(100)
		r.watch(5*time.Second, names...)
		var masters []string
		for _, name := range names {
			masters = append(masters, master(name))
		}
		r.kill(masters...)
		r.within(2*time.Second, "every group to be repointed", func() bool { return len(r.done) == 4*len(names) })
		for _, name := range names {
			r.within(time.Second, "the failover to end", func() bool { return r.entries[name].Failover == nil })
			steps := locked(r, func() string { return fmt.Sprint(r.entries[name].History[0].Steps) })
			if !strings.Contains(steps, "replicating from the new master: "+name) {
				t.Fatalf("the failover ended before its replica was linked: %s", steps)
			}
		}
		if order := slices.Compact(locked(r, func() []string { return slices.Clone(r.done) })); !slices.Equal(order[len(order)-2:], []string{"promote", "repoint"}) || slices.Index(order, "repoint") != len(order)-1 {
			t.Errorf("the servers were told %q", order)
		}
	})
}

func TestHeartbeatsWaitInALargeFleetButNoLongerThanAQuarterOfDownAfter(t *testing.T) {
	for groups, want := range map[int]int{1: 50, 39: 50, 110: 20} {
		t.Run(fmt.Sprint(groups), func(t *testing.T) {
			withRig(t, func(r *rig) {
				r.watch(time.Second, groupNames(groups)...)
				visits := func() int { return r.redis[master("g0")].visits }
				before := locked(r, visits)
				time.Sleep(5 * time.Second)
				if got := locked(r, visits) - before; got != want {
					t.Errorf("the master was probed %d times in 5 s, want %d", got, want)
				}
			})
		})
	}
}

func TestRepointingStaysBehindPromotionsOnceItHasBegun(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.watch(5*time.Second, "g")
		r.kill(master("g"))
		r.within(time.Second, "the repointing", func() bool { return len(r.done) == 4 })
		g.mu.Lock()
		defer g.mu.Unlock()
		if priority := g.watcher.Urgency(time.Now()); priority != failover.Repoint {
			t.Errorf("a review has the priority %d", priority)
		}
	})
}

// Repointing needs a sample of the master that is a moment old, and each of its turns here waits a second.
func TestRepointingGetsDoneHoweverLongItsTurnsWait(t *testing.T) {
	withRig(t, func(r *rig) {
		r.watch(5*time.Second, "g")
		r.config.Queue.AddMasterless(100)
		r.kill(master("g"))
		r.replaced(failover.Tick/2, "g")
		time.Sleep(900 * time.Millisecond)
		if done := locked(r, func() []string { return slices.Clone(r.done) }); slices.Contains(done, "repoint") {
			t.Fatalf("it did not wait: %q", done)
		}
		// One turn closes the record and the next repoints. Each comes at the first tick after its second.
		r.within(1100*time.Millisecond+4*failover.Tick, "the repointing", func() bool { return slices.Contains(r.done, "repoint") })
	})
}

func TestRoutineProbesDoNotRideOnAnUrgentTurn(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.watch(5*time.Second, "g")
		r.config.Queue.AddMasterless(100)
		visits := func() [2]int { return [2]int{r.redis[master("g")].visits, r.redis[replica("g", 1)].visits} }
		// By now samples and a ping are due, and none has reached its limit.
		time.Sleep(time.Until(r.started.Add(6100 * time.Millisecond)))
		before := locked(r, visits)
		g.probeAtOnce(master("g"))
		time.Sleep(failover.Tick)
		if after := locked(r, visits); after != [2]int{before[0] + 1, before[1]} {
			t.Errorf("the visits to the master and a replica went from %v to %v", before, after)
		}
	})
}

// A hung replica keeps each of these failovers waiting for down-after.
func TestFailoversThatWaitDelayNoProbeBeyondItsLimit(t *testing.T) {
	withRig(t, func(r *rig) {
		waiting := groupNames(5)
		r.watch(5*time.Second, append(waiting, "healthy")...)
		for _, name := range waiting {
			r.change(func() { r.redis[replica(name, 2)].hung = true })
			r.kill(master(name))
		}
		time.Sleep(100 * time.Millisecond)
		probedWithin := func(limit time.Duration, addr string) {
			t.Helper()
			before := locked(r, func() int { return r.redis[addr].visits })
			r.within(limit+2*roundTrip, "a probe of "+addr, func() bool { return r.redis[addr].visits > before })
		}
		probedWithin(2500*time.Millisecond, replica("healthy", 1))
		probedWithin(time.Second, master("g0"))
		probedWithin(time.Second, master("g0"))
		probedWithin(1250*time.Millisecond, master("healthy"))
		if slices.Contains(locked(r, func() []string { return r.done }), "promote") {
			t.Error("the failovers did not wait")
		}
	})
}

func TestNodeWithoutALeaderVouchesForHundredsOfGroups(t *testing.T) {
	withRig(t, func(r *rig) {
		names := groupNames(200)
		r.watch(5*time.Second, names...)
		r.lead(nil)
		r.change(func() { r.outOfTouch = true })
		time.Sleep(3 * time.Second)
		for range 60 {
			time.Sleep(53 * time.Millisecond)
			if i := locked(r, func() int {
				return slices.IndexFunc(names, func(name string) bool { return time.Until(r.entries[name].VouchedUntil) <= 0 })
			}); i >= 0 {
				t.Fatalf("it cannot vouch for %s", names[i])
			}
		}
	})
}

func TestSamplesThatHadToWaitArePublishedWhenTheyCome(t *testing.T) {
	withRig(t, func(r *rig) {
		patient := r.watch(30*time.Second, "patient")
		r.watch(time.Second, groupNames(60)...)
		for range 60 {
			time.Sleep(100 * time.Millisecond)
			shown := locked(r, func() time.Time { return r.entries["patient"].Instances[1].LastInfo })
			patient.mu.Lock()
			sampled := patient.watcher.Assess(patient.circumstances(r.State(), time.Now()), time.Now()).Instances[1].LastInfo
			patient.mu.Unlock()
			if sampled.After(shown) && time.Since(sampled) > 3*failover.Tick {
				t.Fatalf("a sample from %s ago is not in the entry", time.Since(sampled))
			}
		}
	})
}
