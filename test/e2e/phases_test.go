package e2e

import (
	"context"
	"regexp"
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
			master := w.Master
			for i, at := range moments {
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
				crash(master)
				late.Await()
				w.NewMaster("cache", master.Addr)
				master.Start()
				next := w.outlives(leader, fault, late, writer)
				if f := w.finished(i + 1)[i]; f.Outcome != api.OutcomeDone || f.From != master.Addr || f.To != next.Addr {
					t.Fatalf("want one failover from %s to %s, got %+v", master.Addr, next.Addr, f)
				}
				master = next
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
