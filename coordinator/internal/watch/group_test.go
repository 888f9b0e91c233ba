package watch

import (
	"errors"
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

func TestLookUpsWaitFromWhenTheMasterClosesItsSocketUntilItHasBeenRead(t *testing.T) {
	withRig(t, func(r *rig) {
		r.watch(time.Hour, "g")
		r.lead(nil)
		held := func() bool { return r.entries["g"].Held() }
		// It drops its clients, and lives on.
		r.change(func() {
			s := r.redis[master("g")]
			close(s.died)
			s.died = make(chan struct{})
		})
		if !locked(r, held) {
			t.Fatal("look-ups are answered before the master has been read")
		}
		r.within(2*roundTrip, "the hold to end", func() bool { return !held() })
		r.within(time.Second, "a new blocked read", func() bool { return r.redis[master("g")].listeners == 1 })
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
		// The commit hangs, and neither the news, the probes nor the verdict wait for it.
		r.within(failover.Tick/2, "+odown", func() bool { return slices.Contains(r.events, "+odown") })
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
		// A commit that fails is not applied, and so asks for no review of its own.
		failure := errors.New("no quorum")
		r.change(func() { r.commits, r.commitErr = make(chan struct{}), failure })
		edited := make(chan error)
		go func() {
			edited <- g.Edit(r.State().Term, func(stored *raftstore.Group) (*raftstore.Update, error) {
				return &raftstore.Update{State: &stored.State}, nil
			})
		}()
		r.kill(master("g"))
		time.Sleep(10 * roundTrip)
		r.change(func() { close(r.commits) })
		if err := <-edited; !errors.Is(err, failure) {
			t.Fatal(err)
		}
		r.change(func() { r.commitErr = nil })
		r.replaced(failover.Tick/2, "g")
	})
}

func TestDecisionWhoseCommitFailedIsMadeAgain(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.watch(time.Hour, "g")
		r.change(func() { r.peers = []string{"n2"} })
		r.kill(master("g"))
		// The next probe is 250 ms off, so nothing but the failure asks for a review.
		time.Sleep(1110 * time.Millisecond)
		r.change(func() { r.commitErr = errors.New("no quorum") })
		g.TakeVerdict("n2", failover.Verdict{Epoch: 1, Refused: true})
		time.Sleep(10 * roundTrip)
		r.change(func() { r.commitErr = nil })
		r.replaced(commitRetry+10*roundTrip, "g")
	})
}

func TestOnlyAVotersVerdictMakesTheQuorum(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.watch(time.Hour, "g")
		r.change(func() { r.peers = []string{"n2", "n3"} })
		r.kill(master("g"))
		g.TakeVerdict("stranger", failover.Verdict{Epoch: 1, Refused: true})
		time.Sleep(time.Second)
		if done := locked(r, func() []string { return r.done }); len(done) > 0 {
			t.Fatalf("the servers were told %q", done)
		}
		g.TakeVerdict("n3", failover.Verdict{Epoch: 1, Refused: true})
		r.replaced(failover.Tick/2, "g")
	})
}

func TestSilenceBecomesAVerdictAtDownAfterAndNotAtALaterTick(t *testing.T) {
	withRig(t, func(r *rig) {
		const downAfter = 1020 * time.Millisecond
		g := r.watch(downAfter, "g")
		r.lead(nil)
		r.change(func() { r.redis[master("g")].hung = true })
		g.probeAtOnce(master("g"))
		r.within(downAfter+2*roundTrip, "a verdict", func() bool { return r.verdicts["g"].Down })
	})
}

func TestReplyFromAnEarlierTermDoesNotCountAsFenced(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.watch(time.Hour, "g")
		r.change(func() { r.redis[master("g")].visits = 0 })
		g.probeAtOnce("")
		r.lead(&term{r})
		// That is one pause after a failed fence, and well before the next routine reading.
		r.within(550*time.Millisecond, "the master to be read again", func() bool { return r.redis[master("g")].visits >= 2 })
	})
}

func TestStampsHaveAConnectionOfTheirOwnWhileThereAreWrites(t *testing.T) {
	withRig(t, func(r *rig) {
		r.stamping = true
		r.watch(time.Hour, "g")
		r.within(2*stamperIdle, "the first stamp's connection to close", func() bool { return r.redis[master("g")].stamps > 0 && r.open == 3 })
		before := locked(r, func() int {
			for _, s := range r.redis {
				s.Writes, s.Offset = s.Writes+1, s.Offset+100
			}
			return r.redis[master("g")].stamps
		})
		r.within(1200*time.Millisecond, "another stamp", func() bool { return r.redis[master("g")].stamps > before && r.open == 4 })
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
