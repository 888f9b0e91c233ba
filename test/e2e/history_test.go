package e2e

import (
	"errors"
	"slices"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func replID(r *lab.Redis) string { return r.Info()["master_replid"] }

func offsetOf(r *lab.Redis) int64 { return r.Info().Int("master_repl_offset") }

func TestIDThatChangesWithoutAFailoverJoinsTheHistory(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(watched){
		"the master restarts from its last snapshot": func(w watched) {
			w.Master.Do("SAVE")
			w.Master.Restart()
		},
		"the backlog expires": func(w watched) {
			w.Master.Do("CONFIG", "SET", "repl-backlog-ttl", 1)
			w.Master.Proxy.Cut(w.Replicas[0])
			lab.Eventually(w.t, "the backlog to go", func() error { return w.Master.Has("repl_backlog_active", "0") })
			w.Master.Proxy.Heal()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := watchGroup(t, 1, lab.StartGroup(t, 1, lab.Proxied(), noPings), neverDown())
			first, epoch := replID(w.Master), w.Healthy("cache", 1).Epoch
			change(w)
			w.healedUnder(w.Master)
			if g := w.Healthy("cache", 1); replID(w.Master) == first || g.Epoch != epoch {
				t.Fatalf("want a new replication id in epoch %d: %s", epoch, lab.Describe(g))
			}

			// The replica now carries only the new id, and must be known by it.
			w.Master.Fill(200)
			w.CatchUp()
			w.seen(w.Replicas[0])
			w.Master.Restart(slowSync...)
			w.replacedBy(w.Master, w.Replicas[0])
			if err := hasKeys(w.Replicas[0], 200); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestLaterIDOutranksAHigherOffset(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 3, lab.Proxied()), api.SettingsPatch{DownAfter: lab.Duration(time.Second)})
	stale := w.Replicas[0]
	stale.Proxy.BlackHole(w.Cluster)
	w.Master.Proxy.BlackHole(w.Replicas[1], w.Replicas[2])
	w.Master.Fill(2000)
	stale.CatchUp(w.Master)
	crash(w.Master)

	second := w.At(w.NewMaster("cache", w.Master.Addr))
	heir := w.Except(w.Master, stale, second)[0]
	w.onlyFailover()
	second.Do("SET", "later", 1)
	heir.CatchUp(second)
	if offsetOf(stale) <= offsetOf(heir) {
		t.Fatal("the replica on the abandoned branch has no higher offset")
	}
	w.unseen(func() {
		second.Kill()
		stale.Proxy.Heal()
	})
	if master := w.NewMaster("cache", second.Addr); master != heir.Addr {
		t.Fatalf("%s is the master, want %s", master, heir.Addr)
	}
	if f := w.finished(2)[1]; !slices.ContainsFunc(f.Candidates, func(c api.Candidate) bool { return c.Addr == stale.Addr && c.Offset > 0 }) {
		t.Errorf("%s was not compared: %+v", stale.Addr, f)
	}
	// It has 2,000 keys that the failover went without.
	w.says("quarantined", stale.Addr+" is quarantined: it holds writes that the master lacks")
	if err := hasKeys(stale, 2000); err != nil {
		t.Error(err)
	}
	w.MustCLI("instance", "adopt", "cache", stale.Addr)
	stale.CatchUp(heir)
	if stale.Do("GET", "later") != "1" {
		t.Error("the write to the second master is lost")
	}
}

func TestNewIDWithoutItsDataRanksUnderTheParent(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 3, lab.Proxied(), noPings), api.SettingsPatch{DownAfter: lab.Duration(time.Second)})
	second, absent, hollow := w.Replicas[0], w.Replicas[1], w.Replicas[2]
	absent.Proxy.BlackHole(w.Cluster)
	writer := w.confirmWithout(hollow)
	second.CatchUp(w.Master)
	absent.CatchUp(w.Master)
	// A replica that is paused for writes takes its new master's id, and applies nothing.
	hollow.Do("CLIENT", "PAUSE", 600_000, "WRITE")
	crash(w.Master)
	w.NewMaster("cache", w.Master.Addr)
	lab.Eventually(t, "the lagging replica to take the new id", func() error { return hollow.Has("master_replid", replID(second)) })
	w.onlyFailover()
	if len(writer.Missing(hollow)) == 0 || replID(absent) == replID(second) {
		t.Fatal("want one replica with the new id and one with the data")
	}

	w.unseen(func() {
		second.Kill()
		absent.Proxy.Heal()
	})
	master := w.At(w.NewMaster("cache", second.Addr))
	if master != absent {
		t.Errorf("%s was promoted, want %s", master.Addr, absent.Addr)
	}
	writer.Verify(master)
}

func TestReplicaFromAnOldSnapshotIsNotPromotedEvenByARestartedNode(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1, noPings), api.SettingsPatch{DownAfter: lab.Duration(time.Second)})
	replica := w.Replicas[0]
	replica.Do("SAVE")
	w.Master.Fill(1000)
	w.Master.Do("SAVE")
	w.seen(w.Master)
	replica.Kill()
	w.Master.Kill()
	w.says("failover-blocked", "waiting for")

	// The wait goes on from the log.
	w.Nodes[0].Kill()
	replica.Start()
	w.Nodes[0].Start()
	w.waits("may hold more; waiting up to failover-timeout for " + w.Master.Addr)

	w.Master.Start()
	w.healedUnder(w.Master)
	if err := hasKeys(replica, 1000); err != nil {
		t.Error(err)
	}
}

func TestRestartedReplicaWithEverythingIsACandidateButConfirmsNothing(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1, noPings),
		api.SettingsPatch{MinAcks: new(1), DownAfter: lab.Duration(time.Second), FailoverTimeout: lab.Duration(time.Second)})
	replica := w.Replicas[0]
	replica.Do("SAVE")
	replica.Kill()
	w.Master.Kill()
	replica.Start()
	lab.Eventually(t, "the replica to be parked", func() error { return isParked(replica) })
	w.waits("min-acks 1 needs 1 of the 1 replicas parked and proven, and has 0")

	w.MustCLI("group", "set", "cache", "--min-acks", "0")
	w.replacedBy(w.Master, replica)
}

func TestParkWithMinAcksOutlastsARestart(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 2), api.SettingsPatch{MinAcks: new(1), DownAfter: lab.Duration(time.Second)})
	parked := w.Replicas[0]
	w.Replicas[1].Kill()
	w.Master.Freeze()
	w.waits("min-acks 1 needs 2 of the 2")
	w.Nodes[0].Kill()
	parked.Restart()
	if err := isParked(parked); err != nil {
		t.Errorf("it could confirm writes for the old master again: %v", err)
	}

	w.Master.Thaw()
	w.Replicas[1].Start()
	w.Nodes[0].Start()
	w.healedUnder(w.Master)
}

func TestGroupWithNoMasterKeepsTheMemberWithTheMost(t *testing.T) {
	t.Parallel()
	for name, upstream := range map[string]func(watched) int{
		"the master was left parked": func(watched) int { return 0 },
		"a ring":                     func(w watched) int { return w.Replicas[0].Port },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := watchGroup(t, 1, lab.StartGroup(t, 2, lab.Proxied()), neverDown())
			w.Master.Proxy.Cut(w.Replicas[0], w.Replicas[1])
			for _, r := range w.Replicas {
				lab.Eventually(t, "the link to break", func() error { return r.Has("master_link_status", "down") })
			}
			w.Master.Fill(500)
			w.Master.Do("REPLICAOF", "127.0.0.1", upstream(w))
			w.Master.Proxy.Heal()
			w.healedUnder(w.Master)
			if err := errors.Join(hasKeys(w.Master, 500), hasKeys(w.Replicas[0], 500)); err != nil {
				t.Error(err)
			}
			if f := w.finished(1)[0]; f.Cause != "no-master" {
				t.Errorf("the history has %+v", f)
			}
		})
	}
}
