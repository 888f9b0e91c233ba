package e2e

import (
	"fmt"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestColdRestartOfEverythingHeals(t *testing.T) {
	t.Parallel()
	for name, persistence := range map[string]lab.RedisOption{"append-only files": alwaysAOF, "snapshots": lab.Config()} {
		for _, minAcks := range []int{0, 1} {
			t.Run(fmt.Sprint(name, " and min-acks ", minAcks), func(t *testing.T) {
				t.Parallel()
				g := lab.StartGroup(t, 2, persistence, noPings)
				w := watchGroup(t, 1, g, api.SettingsPatch{MinAcks: &minAcks, DownAfter: lab.Duration(time.Second)})
				// The master on record is then not the one that the group began with.
				w.MustCLI("failover", "cache")
				w.healed()
				powerCut := func() {
					w.Kill()
					for _, r := range w.All() {
						lab.Eventually(t, "a snapshot", func() error { return r.Client.Save(t.Context()).Err() })
						r.Kill()
					}
				}

				t.Log("the servers are back before Regent")
				powerCut()
				for _, r := range w.All() {
					r.Start()
				}
				w.Start()
				master := w.healed()

				t.Log("Regent is back first, and the master last")
				powerCut()
				w.Start()
				w.Diagnosed("cache", "failover-blocked")
				for _, r := range w.Except(master) {
					r.Start()
				}
				master.Start()
				w.healed()
			})
		}
	}
}

func TestColdRestartPassesOverAMasterThatLostItsDisk(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1, alwaysAOF), api.SettingsPatch{DownAfter: lab.Duration(time.Second)})
	replica := w.Replicas[0]
	lab.Eventually(t, "the replica's append-only file", func() error { return replica.Has("aof_rewrite_in_progress", "0") })
	w.Kill()
	replica.Kill()
	w.Master.Kill()
	w.Master.Wipe()
	w.Master.Start(slowSync...)
	replica.Start()
	w.Start()
	w.healedUnder(replica)
}

// Regent has seen that the other replica lacks most of the data. It may promote the holder, quarantine it
// or wait, but must not have it copy that one.
func TestReplicaThatRestartedFromItsAOFIsNotOverwrittenByOneThatLags(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 2, lab.Proxied(), alwaysAOF), api.SettingsPatch{DownAfter: lab.Duration(time.Second)})
	holder, behind := w.Replicas[0], w.Replicas[1]
	lab.Eventually(t, "the replica's append-only file", func() error { return holder.Has("aof_rewrite_in_progress", "0") })
	w.Master.Proxy.BlackHole(behind)
	w.Master.Fill(5000)
	holder.CatchUp(w.Master)
	w.seen(w.Master)
	w.unseen(func() {
		holder.Kill()
		crash(w.Master)
		holder.Start()
	})
	w.Await("cache", "a decision", func(g api.Group) error {
		if g.Master != w.Master.Addr {
			return nil
		}
		return diagnosed("failover-blocked", "")(g)
	})
	lab.Consistently(t, holdFor, "the only whole copy", func() error { return hasKeys(holder, 5000) })
}

// The old master comes back with data, no replication id and the role of a master, as a stranger would.
func TestOldMasterThatBootsFromItsAOFIsDemoted(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1, alwaysAOF, lab.NoConfigFile()), api.SettingsPatch{})
	w.Master.Kill()
	master := w.replaced(w.Master)
	master.Fill(200)
	// Its demotion cannot be saved, so it boots as a master each time.
	for range 2 {
		w.Master.Restart()
		w.healedUnder(master)
		w.says("command-refused", w.Master.Addr+" cannot save its config")
		if err := hasKeys(w.Master, 200); err != nil {
			t.Fatal(err)
		}
	}
}

func TestPromotedServerThatRebootsAsAReplicaLeavesNoRing(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1, lab.NoConfigFile()), neverDown())
	w.MustCLI("failover", "cache")
	promoted := w.Replicas[0]
	w.healedUnder(promoted)
	promoted.Fill(200)
	w.Master.CatchUp(promoted)
	promoted.Restart()
	w.NewMaster("cache", promoted.Addr)
	w.healedUnder(w.Master)
	if err := hasKeys(promoted, 200); err != nil {
		t.Error(err)
	}
}
