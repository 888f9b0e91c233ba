package e2e

import (
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestForgettingADeadReplicaUnblocksMinAcks(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 2), api.SettingsPatch{MinAcks: new(1), DownAfter: lab.Duration(time.Second)})
	dead, left := w.Replicas[0], w.Replicas[1]
	cliSays(t, w.CLI("instance", "forget", "cache", w.Master.Addr), 1, "is the master")
	cliSays(t, w.CLI("instance", "forget", "cache", dead.Addr), 1, "still attached")

	// A replica that hangs may have confirmed writes until the master's end, for all that can be seen of it.
	dead.Freeze()
	w.Diagnosed("cache", "replica-down")
	// Only an operator who names it may shrink the number of replicas that min-acks counts.
	lab.DialWire(t, w.Nodes[0].SentinelAddr).Expect("SENTINEL RESET *", ":1")
	w.Master.Kill()
	w.waits("needs 2 of the 2 replicas.*" + dead.Addr)

	w.MustCLI("instance", "forget", "cache", dead.Addr)
	w.NewMaster("cache", w.Master.Addr)
	w.Master.Start()
	w.Replicas = w.Replicas[1:]
	w.healedUnder(left)
}

func TestDrainedReplicaHandsOnItsWritesAndIsNotAnnounced(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 1, 5*time.Second, lab.Proxied())
	drained, behind := w.Replicas[0], w.Replicas[1]
	epoch := w.Healthy("cache", 2).Epoch
	w.MustCLI("instance", "drain", "cache", drained.Addr)
	cliSays(t, w.CLI("failover", "cache", "--to", drained.Addr), 1, "it is drained")
	writer := w.confirmWithout(behind)
	crash(w.Master)
	w.replacedBy(w.Master, behind)
	writer.Verify(behind)
	if f := w.onlyFailover(); f.Epoch != epoch+1 {
		t.Errorf("another master was announced on the way: %+v", f)
	}
}

func TestUndrainUnblocksAFailover(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1), api.SettingsPatch{})
	replica := w.Replicas[0]
	w.MustCLI("instance", "drain", "cache", replica.Addr)
	w.Diagnosed("cache", "no-candidate")
	w.Master.Kill()
	w.waits(replica.Addr + " has the most history, but it is drained")
	w.MustCLI("instance", "undrain", "cache", replica.Addr)
	w.replacedBy(w.Master, replica)
}
