package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestMasterThatRestartsWithLessIsNotCopied(t *testing.T) {
	t.Parallel()
	for name, snapshot := range map[string]bool{"empty": false, "from an old snapshot": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := watchGroup(t, 1, lab.StartGroup(t, 2), neverDown())
			if snapshot {
				w.Master.Do("SAVE")
			}
			w.Master.Fill(1000)
			w.CatchUp()
			w.Master.Restart(slowSync...)
			w.replaced(w.Master)
			w.healed()
			for _, r := range w.All() {
				if err := hasKeys(r, 1000); err != nil {
					t.Error(err)
				}
			}
			if f := w.onlyFailover(); f.Cause != "lost-history" {
				t.Errorf("the history has %+v", f)
			}
		})
	}
}

func TestParkingAnEmptyMasterShieldsReplicasOutOfReach(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1, lab.Proxied()), api.SettingsPatch{DownAfter: lab.Duration(time.Second)})
	replica := w.Replicas[0]
	replica.Proxy.BlackHole(w.Cluster)
	w.Master.Restart(slowSync...)
	lab.Eventually(t, "the empty master to be parked", func() error { return isParked(w.Master) })
	w.Master.Do("CONFIG", "SET", "repl-diskless-sync-delay", 0)
	w.waits("waiting for " + replica.Addr)
	if err := hasKeys(replica, 100); err != nil {
		t.Fatal(err)
	}
	replica.Proxy.Heal()
	w.healedUnder(replica)
}

func TestEmptyReplicaIsNotPromoted(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1), api.SettingsPatch{DownAfter: lab.Duration(time.Second)})
	empty := w.Replicas[0]
	w.Master.Do("SAVE")
	empty.Kill()
	w.Master.Kill()
	empty.Wipe()
	empty.Start()
	lab.Eventually(t, "the empty replica to be parked", func() error { return isParked(empty) })
	w.waits("no member that answers holds the group's history; waiting for " + w.Master.Addr)
	cliSays(t, w.CLI("failover", "cache", "--force", "--dry-run"), 0, "Loss: all of the group's data")

	w.Master.Start()
	w.healedUnder(w.Master)
}

func TestLaggingFavouriteIsCaughtUpAndPromoted(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 2, lab.Proxied())
	favourite := g.AddReplica(lab.Config("replica-priority 10"))
	w := watchGroup(t, 1, g, api.SettingsPatch{})
	writer := w.confirmWithout(favourite, g.Replicas[1])
	if len(writer.Missing(favourite)) == 0 {
		t.Fatal("the favourite does not lag")
	}
	crash(w.Master)
	w.replacedBy(w.Master, favourite)
	writer.Verify(favourite)
	for _, r := range w.Except(w.Master, favourite) {
		r.CatchUp(favourite)
		writer.Verify(r)
	}
	if f := w.onlyFailover(); stepAt(f, "catch-up").IsZero() || w.fullResyncs() != 0 {
		t.Errorf("want a catch-up and no full resync, got %d after %+v", w.fullResyncs(), f)
	}
}

func TestMinAcksWaitsForTheOnlyHolderOfConfirmedWrites(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 2, lab.Proxied()), api.SettingsPatch{MinAcks: new(1), DownAfter: lab.Duration(time.Second)})
	holder, behind := w.Replicas[0], w.Replicas[1]
	writer := w.confirmWithout(behind)
	holder.Freeze()
	crash(w.Master)
	w.waits("a confirmed write may be only on .*" + holder.Addr)
	cliSays(t, w.CLI("failover", "cache", "--force", "--dry-run"), 0, `Loss: .*confirmed\s+by\s+WAIT.*`+holder.Addr)
	if len(writer.Missing(behind)) == 0 {
		t.Fatal("the other replica has the writes too")
	}

	holder.Thaw()
	w.replacedBy(w.Master, holder)
	writer.Verify(holder)
}

func TestBlindCoordinatorsLeaveAServingMaster(t *testing.T) {
	t.Parallel()
	const downAfter = 2 * time.Second
	w := startWatched(t, 3, downAfter, lab.Proxied())
	writer := lab.StartWriter(t, lab.WriterConfig{Lookup: lab.Always(w.Master.Addr)})
	writer.Progress(10)
	w.Master.Proxy.BlackHole(w.Cluster)
	w.says("master-still-serving", "still receives its writes")
	lab.Consistently(t, downAfter, "the roles", w.untouched)
	writer.Progress(10)

	w.Master.Proxy.Heal()
	w.healedUnder(w.Master)
	writer.Verify(w.Master)
}

func TestCutOffMasterStopsTakingWrites(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 2, lab.Proxied()), api.SettingsPatch{MinAcks: new(1), DownAfter: lab.Duration(time.Second)})
	// The time that it takes follows from these two, and is measured by the benchmark.
	lab.Eventually(t, "the write guard on every server", func() (err error) {
		for _, r := range w.All() {
			if got := r.Client.ConfigGet(t.Context(), "min-replicas-*").Val(); got["min-replicas-to-write"] != "1" || got["min-replicas-max-lag"] != "2" {
				err = fmt.Errorf("%s has %v", r.Addr, got)
			}
		}
		return err
	})
	careful := lab.StartWriter(t, lab.WriterConfig{Lookup: lab.Always(w.Master.DirectAddr), Wait: 1})
	careful.Progress(20)
	w.Master.Proxy.BlackHole()
	w.Master.Do("SET", "unconfirmed", 1)
	refuses(t, w.Master, "NOREPLICAS")
	master := w.At(w.NewMaster("cache", w.Master.Addr))
	careful.Stop()

	w.Master.Proxy.Heal()
	w.healedUnder(master)
	careful.Verify(master)
	lab.Eventually(t, "the report of what was discarded", func() error {
		if events := w.MustCLI("events", "cache"); !strings.Contains(events, "its writes at offsets") {
			return fmt.Errorf("the events are\n%s", events)
		}
		return nil
	})
}

func TestStrangerAtAReplicasAddressIsQuarantinedUntilAdopted(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 1, time.Second)
	gone, other := w.Replicas[0], w.Replicas[1]
	var stranger *lab.Redis
	w.unseen(func() {
		gone.Kill()
		stranger = lab.StartRedis(t, lab.OnPort(gone.Port))
		stranger.Fill(1000)
	})
	w.says("quarantined", "regent instance adopt cache "+stranger.Addr)

	// A failover must neither choose it, though it has the most keys, nor repoint it.
	w.Master.Kill()
	w.replacedBy(w.Master, other)
	lab.Consistently(t, holdFor, "the stranger's data and role", func() error { return errors.Join(stranger.IsMaster(), hasKeys(stranger, 1000)) })

	w.MustCLI("instance", "adopt", "cache", stranger.Addr)
	w.Replicas[0] = stranger
	w.Master.Start()
	w.healedUnder(other)
	if got, want := stranger.Keys(), other.Keys(); got != want {
		t.Errorf("the adopted server has %d keys, and the master %d", got, want)
	}
}
