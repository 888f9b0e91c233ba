package e2e

import (
	"fmt"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// The replica's snapshot is that of its first sync. It has the group's id, and none of the keys.
func TestReplicaFromItsFirstSnapshotWaitsForTheMaster(t *testing.T) {
	t.Parallel()
	withAndWithoutStamp(t, patient(), func(t *testing.T, settings api.SettingsPatch, stamp bool) {
		w := watchNew(t, lab.StartGroup(t, 1), settings)
		replica := w.Replicas[0]
		w.Master.Fill(1000)
		w.Master.Do("SAVE")
		replica.Kill()
		w.Master.Kill()
		replica.Start()
		w.waits(w.Master.Addr)
		if keys := replica.Keys(); keys != 0 {
			t.Fatalf("the replica came back with %d keys", keys)
		}
		w.Master.Start(slowSync...)
		if stamp {
			w.servesAll(w.Master, 1000)
		} else {
			w.keeps(filledTo(1000))
		}
	})
}

func TestLongUnlinkedReplicaDoesNotReplaceTheMaster(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]struct{ strike, undo func(*lab.Redis) }{
		"that hangs":                  {func(r *lab.Redis) { r.Freeze() }, func(r *lab.Redis) { r.Thaw() }},
		"that restarts with its file": {func(r *lab.Redis) { r.Kill() }, func(r *lab.Redis) { r.Start() }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			second := lab.Duration(time.Second)
			settings := api.SettingsPatch{DownAfter: second, FailoverTimeout: second, MaxLoss: new(api.DurationLimit(time.Second))}
			w := watchFilled(t, lab.StartGroup(t, 1, lab.Proxied(), wholeAOF), settings)
			stale := w.Replicas[0]
			w.Master.Proxy.Cut(stale)
			w.Master.Fill(1000)
			w.outOfSync(stale)

			fault.strike(w.Master)
			w.waits(w.Master.Addr)
			fault.undo(w.Master)
			w.Master.Proxy.Heal()
			w.servesAll(w.Master, 1000)
		})
	}
}

// The unlinked replica is still in the in-sync set, and is the only server that never stopped.
func TestReplicaBackFromItsAOFOutranksOneThatWasUnlinked(t *testing.T) {
	t.Parallel()
	withAndWithoutStamp(t, patient(), func(t *testing.T, settings api.SettingsPatch, stamp bool) {
		w := watchFilled(t, lab.StartGroup(t, 2, lab.Proxied(), wholeAOF), settings)
		holder, unlinked := w.Replicas[0], w.Replicas[1]
		w.Master.Proxy.Cut(unlinked)
		writer := lab.StartWriter(t, lab.WriterConfig{Lookup: w.Lookup("cache")})
		w.instance(unlinked, "unlinked for 6 s", func(in api.Instance) bool { return in.LinkDownMS >= 6000 })
		if stamp {
			stamped(t, w.Master, offsetOf(unlinked)+1, holder)
		}
		writer.Stop()
		holder.CatchUp(w.Master)
		holder.Kill()
		crash(w.Master)
		w.waits(holder.Addr)
		holder.Start()
		w.waits(w.Master.Addr)

		w.timeOut()
		if stamp {
			w.servesAll(holder, 100)
			writer.Verify(holder)
		} else {
			w.keeps(writtenBy(writer))
		}
	})
}

// fillVolatile writes n keys that soon expire, and returns a function that waits until they have.
func fillVolatile(t *testing.T, r *lab.Redis, n int) (expire func()) {
	t.Helper()
	const life = 3 * time.Second
	r.Do("EVAL", "for i = 1, ARGV[1] do redis.call('SET', 'volatile:' .. i, i, 'PX', ARGV[2]) end", 0, n, life.Milliseconds())
	written := time.Now()
	return func() {
		t.Helper()
		lab.Eventually(t, "the keys to expire", func() error {
			if age := time.Since(written); age <= life {
				return fmt.Errorf("they are %s old", age)
			}
			return nil
		})
	}
}

// startAndExpire starts a master, and waits until it has dropped all but that many keys.
func startAndExpire(t *testing.T, master *lab.Redis, left int64) {
	t.Helper()
	master.Start(slowSync...)
	lab.Eventually(t, "the master to drop its expired keys", func() error {
		keys, err := master.Client.DBSize(t.Context()).Result()
		if err == nil && keys != left {
			err = fmt.Errorf("it has %d, want %d", keys, left)
		}
		return err
	})
}

// A replica keeps expired keys until its master deletes them, so the older copy has far more.
func TestMasterWhoseKeysExpiredOutranksAnOlderReplica(t *testing.T) {
	t.Parallel()
	withAndWithoutStamp(t, patient(), func(t *testing.T, settings api.SettingsPatch, stamp bool) {
		w := watchFilled(t, lab.StartGroup(t, 1, wholeAOF), settings)
		replica := w.Replicas[0]
		expire := fillVolatile(t, w.Master, 3000)
		w.CatchUp()
		replica.Stop()
		w.Master.Fill(200)
		w.seen(w.Master)
		w.Master.Stop()
		w.unseen(func() {
			expire()
			startAndExpire(t, w.Master, 200)
			replica.Start()
		})
		if stamp {
			w.servesAll(w.Master, 200)
		} else {
			w.keeps(filledTo(200))
		}
	})
}

func TestMasterWhoseKeysExpiredServesWithoutItsReplica(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 1, wholeAOF), patient())
	replica := w.Replicas[0]
	replica.Kill()
	expire := fillVolatile(t, w.Master, 3000)
	w.seen(w.Master)
	w.Master.Kill()
	w.says("failover-blocked", "")
	w.unseen(func() {
		expire()
		startAndExpire(t, w.Master, 100)
	})
	w.servesAll(w.Master, 100)
	replica.Start()
	w.servesAll(w.Master, 100)
}

// The servers die before Regent need have seen a single key.
func TestEmptyMasterWaitsForTheHolderOfTheFirstWrites(t *testing.T) {
	t.Parallel()
	second := lab.Duration(time.Second)
	withAndWithoutStamp(t, api.SettingsPatch{DownAfter: second, FailoverTimeout: second}, func(t *testing.T, settings api.SettingsPatch, stamp bool) {
		g := lab.StartGroup(t, 0)
		holder := g.AddReplica(wholeAOF)
		w := watchNew(t, g, settings)
		w.unseen(func() {
			w.Master.Fill(100)
			w.CatchUp()
			holder.Kill()
			w.Master.Restart()
		})
		w.waits(holder.Addr)
		holder.Start()
		if stamp {
			w.servesAll(holder, 100)
		} else {
			w.keeps(filledTo(100))
		}
	})
}

func TestCacheThatLostEverythingStartsEmptyWithoutARetiredReplica(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 2), api.SettingsPatch{DownAfter: lab.Duration(time.Second), FailoverTimeout: lab.Duration(2 * time.Second)})
	left, retired := w.Replicas[0], w.Replicas[1]
	retired.Stop()
	w.says("replica-down", retired.Addr)
	left.Kill()
	w.Master.RestartEmpty()
	left.RestartEmpty()
	if keys := w.settled().Keys(); keys != 0 {
		t.Errorf("the master has %d keys", keys)
	}
	w.takesWrites()
	w.quarantinedNothing()
}

// A config that is generated at each boot lacks the replicaof line that Regent saved.
func TestReplicasThatBootAsMastersFromTheirAOFsRejoin(t *testing.T) {
	t.Parallel()
	for name, keys := range map[string]int{"after more writes": 200, "in an idle group": 100} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := watchFilled(t, lab.StartGroup(t, 2, wholeAOF), patient())
			for _, r := range w.Replicas {
				r.Stop()
			}
			if keys > 100 {
				w.Master.Fill(keys)
			}
			for _, r := range w.Replicas {
				r.Start("--replicaof", "no", "one")
			}
			w.servesAll(w.Master, keys)

			w.healed()
			w.inSync(w.Replicas...)
			w.Master.Kill()
			w.servesAll(w.replaced(w.Master), keys)
		})
	}
}

func TestReplicaAloneAfterAPowerCutIsPromotedAfterTheTimeout(t *testing.T) {
	t.Parallel()
	withAndWithoutStamp(t, patient(), func(t *testing.T, settings api.SettingsPatch, stamp bool) {
		w := watchFilled(t, lab.StartGroup(t, 1, wholeAOF), settings)
		replica := w.Replicas[0]
		w.Master.Fill(1000)
		w.CatchUp()
		replica.Kill()
		w.Master.Kill()
		replica.Start()
		w.waits(w.Master.Addr)

		w.timeOut()
		if stamp {
			w.servesAll(replica, 1000)
			w.Master.Start()
			w.servesAll(replica, 1000)
		} else {
			w.keeps(filledTo(1000))
		}
	})
}
