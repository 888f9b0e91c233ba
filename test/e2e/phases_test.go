package e2e

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// A moment is a command that the leader sends in a given phase.
type moment struct{ phase, command string }

const (
	parkCommand    = `^replicaof 127.0.0.1 0$`
	promoteCommand = `^replicaof no one$`
	repointCommand = `^replicaof 127.0.0.1 [1-9]`
)

// A leaderFault takes the leader away, and later brings it back.
type leaderFault struct{ strike, undo func(*lab.Node) }

var leaderFaults = map[string]leaderFault{
	"dies":    {func(n *lab.Node) { n.Kill() }, func(n *lab.Node) { n.Start() }},
	"freezes": {func(n *lab.Node) { n.Freeze() }, func(n *lab.Node) { n.Thaw() }},
}

// strikeAt takes the leader away at a moment, with its command still on the way to one of the servers.
// The trap springs only if the leader itself reports that phase.
func (w watched) strikeAt(at moment, fault leaderFault, servers ...*lab.Redis) (*lab.Node, *lab.Trap) {
	w.t.Helper()
	w.t.Logf("the leader goes in the phase %s, with %s on its way", at.phase, at.command)
	leader, pattern := w.Leader(), regexp.MustCompile(at.command)
	var proxies []*lab.Proxy
	for _, r := range servers {
		proxies = append(proxies, r.Proxy)
	}
	return leader, lab.SetTrap(w.t, leader, func(command string) bool {
		if !pattern.MatchString(command) {
			return false
		}
		g, err := leader.Client.Group(context.Background(), "cache")
		if err != nil || g.Failover == nil || g.Failover.Phase != at.phase {
			return false
		}
		fault.strike(leader)
		return true
	}, proxies...)
}

// outlives delivers a deposed leader's command to a group that has healed without it, and then brings
// that node back. Neither may change anything.
func (w watched) outlives(leader *lab.Node, fault leaderFault, late *lab.Trap, writer *lab.Writer) *lab.Redis {
	w.t.Helper()
	master := w.healed()
	epoch := w.Healthy("cache", 2).Epoch
	if late.Release() {
		w.t.Error("a server answered the deposed leader's late command")
	}
	fault.undo(leader)
	w.healedUnder(master)
	if g := w.Healthy("cache", 2); g.Epoch != epoch {
		w.t.Errorf("the epoch went from %d to %d when the old leader came back", epoch, g.Epoch)
	}
	if ack := writer.Progress(10); ack.Addr != master.Addr {
		w.t.Errorf("the writer is on %s, want %s", ack.Addr, master.Addr)
	}
	if lost := writer.Missing(master); len(lost) > 0 {
		w.t.Fatalf("%d acknowledged writes are lost, the first being %s", len(lost), lost[0])
	}
	return master
}

// startPhased has slower elections, so that a loaded machine does not depose the leader before the test does.
func startPhased(t *testing.T, minAcks int) watched {
	t.Helper()
	return watchGroup(t, 3, lab.StartGroup(t, 2, lab.Proxied()), api.SettingsPatch{MinAcks: &minAcks}, lab.Flags("--election-timeout", "500ms"))
}

// failOverAt crashes the master, and takes the leader away at a moment of the group's nth failover. It returns the next
// master, and whether the moment came. On a loaded machine it may not: a catch-up that is too slow is given up for the donor.
func (w watched) failOverAt(at moment, fault leaderFault, master *lab.Redis, writer *lab.Writer, n int) (next *lab.Redis, struck bool) {
	w.t.Helper()
	// One replica always lacks confirmed writes. Preferring it is what calls for a catch-up.
	behind, ahead := w.Except(master)[0], w.Except(master)[1]
	behind.Do("CONFIG", "SET", "replica-priority", 100)
	ahead.Do("CONFIG", "SET", "replica-priority", 100)
	if at.phase == "catch-up" || at.phase == "handover" {
		behind.Do("CONFIG", "SET", "replica-priority", 10)
	}
	master.Proxy.BlackHole(behind)
	writer.Progress(10)

	leader, late := w.strikeAt(at, fault, behind, ahead)
	follower := w.Followers()[0]
	crash(master)
	struck = w.springs(late, follower, n)
	w.NewMaster("cache", master.Addr)
	master.Start()
	if struck {
		next = w.outlives(leader, fault, late, writer)
	} else {
		next = w.healed()
	}
	f := w.finished(n)[n-1]
	if f.Outcome != api.OutcomeDone || f.From != master.Addr || f.To != next.Addr {
		w.t.Fatalf("want one failover from %s to %s, got %+v", master.Addr, next.Addr, f)
	}
	if !struck && stepAt(f, "retry").IsZero() {
		w.t.Fatalf("the leader never sent %s in the phase %s of %+v", at.command, at.phase, f)
	}
	return next, struck
}

// springs waits until the trap springs, or the group's nth failover ends without that. It reports which came first.
// It asks a follower, since the leader would not answer once it has been struck.
func (w watched) springs(trap *lab.Trap, follower *lab.Node, n int) bool {
	w.t.Helper()
	lab.Eventually(w.t, "the trap to spring or the failover to end", func() error {
		if trap.Sprung() {
			return nil
		}
		history, err := follower.Client.History(w.t.Context(), "cache")
		if ended := slices.DeleteFunc(history, func(f api.Failover) bool { return f.Ended.IsZero() }); err == nil && len(ended) < n {
			err = fmt.Errorf("%d of %d failovers have ended", len(ended), n)
		}
		return err
	})
	return !trap.Disarm()
}

func TestFailoverOutlivesItsLeaderAtEachPhase(t *testing.T) {
	t.Parallel()
	moments := []moment{
		{"park", parkCommand},
		{"catch-up", promoteCommand},
		{"handover", parkCommand},
		{"promote", promoteCommand},
		{"repoint", repointCommand},
	}
	for name, fault := range leaderFaults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := startPhased(t, 1)
			writer := lab.StartWriter(t, lab.WriterConfig{Lookup: w.Lookup("cache"), Wait: 1, Interval: 10 * time.Millisecond})
			master, failovers := w.Master, 0
			for _, at := range moments {
				for struck, tries := false, 0; !struck; tries++ {
					if tries == 5 {
						t.Fatalf("%d failovers in a row started over before the phase %s", tries, at.phase)
					}
					failovers++
					master, struck = w.failOverAt(at, fault, master, writer, failovers)
				}
			}
			writer.Verify(master)
		})
	}
}

// The writer does not use WAIT, since a switchover must keep every write that the master acknowledged.
func TestSwitchoverOutlivesItsLeaderAtEachPhase(t *testing.T) {
	t.Parallel()
	moments := []moment{
		{"prepare", `^info`},
		{"handover", `^client pause`},
		{"handover", parkCommand},
		{"promote", promoteCommand},
		{"repoint", repointCommand},
	}
	for name, fault := range leaderFaults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := startPhased(t, 0)
			writer := lab.StartWriter(t, lab.WriterConfig{Lookup: w.Lookup("cache"), Interval: 10 * time.Millisecond})
			master := w.Master
			var timedOut atomic.Int32
			for i, at := range moments {
				target := w.Except(master)[i%2]
				writer.Progress(10)

				leader, late := w.strikeAt(at, fault, master, target)
				// The reply is lost with the leader. On a loaded machine, one may come first to say that the
				// switchover ran out of time before it reached the trap.
				asked, cancel := context.WithCancel(t.Context())
				go func() {
					for {
						f, err := leader.Client.Failover(asked, "cache", api.FailoverRequest{To: target.Addr})
						if err != nil || f.Outcome != api.OutcomeAborted {
							return
						}
						timedOut.Add(1)
					}
				}()
				late.Await()
				cancel()
				last := i + int(timedOut.Load())
				f := w.finished(last + 1)[last]
				next := w.outlives(leader, fault, late, writer)
				finished, undone := f.Outcome == api.OutcomeDone && next == target, f.Outcome == api.OutcomeAborted && next == master
				if !finished && !undone {
					t.Fatalf("the master is %s after %+v", next.Addr, f)
				}
				master = next
			}
			writer.Verify(master)
		})
	}
}
