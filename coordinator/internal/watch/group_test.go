package watch

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/failover"
	"regent/raftstore"
)

func (r *rig) replaced(limit time.Duration, name string) {
	r.t.Helper()
	r.within(limit, "a new master of "+name, func() bool { return r.entries[name].Master != master(name) })
}

func groupNames(count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprint("g", i))
	}
	return names
}

func TestCrashIsMetWithoutWaitingForATick(t *testing.T) {
	withRig(t, func(r *rig) {
		r.watch(time.Hour, "g")
		r.kill(master("g"))
		r.replaced(failover.Tick/2, "g")
		r.within(time.Second, "the failover to end", func() bool { return r.entries["g"].Failover == nil })
		r.change(func() {
			if want := []string{"park", "park", "promote", "repoint"}; !slices.Equal(r.done, want) {
				t.Errorf("the servers were told %q, want %q", r.done, want)
			}
			want := []string{"+odown", "+try-failover", "+switch-master", "+failover-end"}
			if got := slices.DeleteFunc(slices.Clone(r.events), func(e string) bool { return !slices.Contains(want, e) }); !slices.Equal(got, want) {
				t.Errorf("the events were %q", r.events)
			}
			if n := r.redis[r.entries["g"].Master].listeners; n != 1 {
				t.Errorf("%d reads are blocked on the new master", n)
			}
		})
	})
}

func TestHungMasterIsReplacedAfterDownAfterAndHoldsUpNoOtherGroup(t *testing.T) {
	withRig(t, func(r *rig) {
		r.watch(time.Second, "hung", "crashed")
		r.change(func() { r.redis[master("hung")].hung = true })
		time.Sleep(500 * time.Millisecond)
		r.kill(master("crashed"))
		r.replaced(failover.Tick/2, "crashed")
		time.Sleep(450 * time.Millisecond)
		if v := locked(r, func() failover.Verdict { return r.verdicts["hung"] }); v.Down {
			t.Fatal("the master is down before down-after")
		}
		r.replaced(200*time.Millisecond, "hung")
	})
}

func TestFollowerSharesItsVerdictAndActsOnlyOnceItLeads(t *testing.T) {
	withRig(t, func(r *rig) {
		r.watch(time.Second, "g")
		r.lead(nil)
		r.kill(master("g"))
		r.within(failover.Tick/2, "a verdict", func() bool { return r.verdicts["g"].Refused })
		time.Sleep(5 * time.Second)
		if done := locked(r, func() []string { return r.done }); len(done) > 0 {
			t.Fatalf("a follower has done %q", done)
		}
		r.lead(&term{r})
		r.replaced(failover.Tick/2, "g")
		r.within(time.Second, "the verdict to be withdrawn", func() bool { return r.verdicts["g"] == failover.Verdict{} })
	})
}

func TestNoServerIsChangedUntilTheDecisionIsCommitted(t *testing.T) {
	withRig(t, func(r *rig) {
		r.watch(time.Second, "g")
		r.change(func() { r.commits, r.commitErr = make(chan struct{}), errors.New("no quorum") })
		r.kill(master("g"))
		// The commit hangs, and neither the probes nor the verdict wait for it.
		r.within(1100*time.Millisecond, "the verdict to say down", func() bool { return r.verdicts["g"].Down })
		r.change(func() { close(r.commits) })
		time.Sleep(time.Second)
		r.change(func() {
			if r.commitErr = nil; len(r.done) > 0 {
				t.Errorf("the servers were told %q", r.done)
			}
		})
		r.replaced(commitRetry+failover.Tick/2, "g")
	})
}

func TestWhatHappensDuringAnOperatorsCommitIsReviewedAfterIt(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.watch(time.Hour, "g")
		r.change(func() { r.commits = make(chan struct{}) })
		edited := make(chan error)
		go func() {
			edited <- g.Edit(r.State().Term, func(stored *raftstore.Group) (*raftstore.Update, error) {
				state := stored.State
				state.Settings.ParallelSyncs = 7
				return &raftstore.Update{State: &state}, nil
			})
		}()
		r.kill(master("g"))
		time.Sleep(300 * time.Millisecond)
		r.change(func() { close(r.commits) })
		if err := <-edited; err != nil {
			t.Fatal(err)
		}
		r.replaced(failover.Tick/2, "g")
		if n := g.Stored().State.Settings.ParallelSyncs; n != 7 {
			t.Errorf("parallel-syncs is %d", n)
		}
	})
}

func TestInspectPublishesWhatItHasJustRead(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.watch(time.Hour, "g")
		r.change(func() { r.redis[replica("g", 1)].Priority = 7 })
		g.Inspect(t.Context())
		if entry := locked(r, func() *api.Group { return r.entries["g"].Group }); entry.Instances[1].Priority != 7 {
			t.Errorf("the entry has %+v", entry.Instances[1])
		}
	})
}

func TestRemovedGroupLeavesNothingBehind(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.watch(time.Second, "g")
		r.lead(nil)
		r.change(func() { r.redis[master("g")].hung = true })
		r.within(2*time.Second, "a verdict", func() bool { return r.verdicts["g"].Down })
		g.Remove()
		time.Sleep(failover.Tick)
		visits := locked(r, func() int { return r.redis[replica("g", 1)].visits })
		time.Sleep(5 * time.Second)
		r.change(func() {
			if r.entries["g"] != nil || r.verdicts["g"] != (failover.Verdict{}) || r.events[len(r.events)-1] != "-monitor" {
				t.Errorf("the entry is %v, the verdict %v and the events %q", r.entries["g"], r.verdicts["g"], r.events)
			}
			if more, reads := r.redis[replica("g", 1)].visits-visits, r.redis[master("g")].listeners; more+reads+r.open > 0 {
				t.Errorf("%d more visits, %d blocked reads and %d connections", more, reads, r.open)
			}
		})
	})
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
		if order := slices.Compact(locked(r, func() []string { return slices.Clone(r.done) })); !slices.Equal(order[len(order)-2:], []string{"promote", "repoint"}) || slices.Index(order, "repoint") != len(order)-1 {
			t.Errorf("the servers were told %q", order)
		}
	})
}

func TestHeartbeatsWaitInALargeFleetButNoLongerThanAQuarterOfDownAfter(t *testing.T) {
	for groups, want := range map[int]int{1: 50, 39: 50, 150: 20} {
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
