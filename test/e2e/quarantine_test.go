package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// splitBrain has the master replaced behind a partition, which stays. Each side then takes a write of its
// own: the successor the key "newer", and the deposed master "unshared", of that size.
func splitBrain(t *testing.T, settings api.SettingsPatch, size int, options ...lab.RedisOption) (w watched, successor *lab.Redis) {
	t.Helper()
	settings.DownAfter = lab.Duration(time.Second)
	w = watchFilled(t, lab.StartGroup(t, 1, append(options, lab.Proxied())...), settings)
	w.Master.Proxy.BlackHole()
	successor = w.At(w.NewMaster("cache", w.Master.Addr))
	successor.Do("SET", "newer", 1)
	w.Master.Do("SET", "unshared", strings.Repeat("x", size))
	return w, successor
}

// beyondTheBound is twice the default max-loss-bytes.
const beyondTheBound = 2 << 20

// holdsOnly checks which side of a splitBrain a server's data is from.
func holdsOnly(r *lab.Redis, key, other string) error {
	has, err := r.Client.Exists(context.Background(), key, key, other).Result()
	if err == nil && has != 2 {
		err = fmt.Errorf("%s lacks the key %q or has %q", r.Addr, key, other)
	}
	return errors.Join(err, hasKeys(r, 100))
}

// keepsTheDeposedMaster sees that it is quarantined and parked with its data, and stays so.
func (w watched) keepsTheDeposedMaster() {
	w.t.Helper()
	run := w.Master.Info()["run_id"]
	w.instance(w.Master, "quarantined", func(in api.Instance) bool { return in.Quarantined && in.RunID == run })
	kept := func() error { return errors.Join(isParked(w.Master), holdsOnly(w.Master, "unshared", "newer")) }
	lab.Eventually(w.t, "it to be parked", kept)
	lab.Consistently(w.t, holdFor, "its data", kept)
}

// The steps are those of "A quarantined copy" in docs/operations.md.
func TestDeposedMasterWithMuchBeyondTheForkIsKeptForAnOperator(t *testing.T) {
	t.Parallel()
	for name, decide := range map[string]func(w watched, successor *lab.Redis){
		"who gives it up": func(w watched, successor *lab.Redis) {
			w.MustCLI("instance", "adopt", "cache", w.Master.Addr)
			w.healedUnder(successor)
			if err := holdsOnly(w.Master, "newer", "unshared"); err != nil {
				w.t.Error(err)
			}
		},
		"who makes it the master": func(w watched, successor *lab.Redis) {
			cliSays(w.t, w.CLI("failover", "cache", "--to", w.Master.Addr), 1, "quarantined")
			cliSays(w.t, w.CLI("failover", "cache", "--force", "--to", w.Master.Addr, "--dry-run"), 0, "Loss: ")
			w.MustCLI("failover", "cache", "--force", "--to", w.Master.Addr)
			w.healedUnder(w.Master)
			if err := holdsOnly(successor, "unshared", "newer"); err != nil {
				w.t.Error(err)
			}
		},
	} {
		for _, kept := range []string{"an append-only file", "a snapshot"} {
			t.Run(name+" with "+kept, func(t *testing.T) {
				t.Parallel()
				w, successor := splitBrain(t, api.SettingsPatch{}, beyondTheBound, persistence[kept])
				client := lab.DialWire(t, w.Master.DirectAddr)
				client.Expect("PING", "+PONG")
				w.Master.Proxy.Heal()
				w.keepsTheDeposedMaster()
				client.ExpectClosed()
				w.says("quarantined", "regent instance adopt cache "+w.Master.Addr)
				w.says("quarantined", "regent failover cache --force --to "+w.Master.Addr)

				t.Log("Regent restarts, and so does the server, from a config that makes it a master")
				w.Kill()
				w.Master.Stop()
				w.Master.ResetConfig()
				w.Master.Start()
				w.Start()
				w.keepsTheDeposedMaster()

				lab.DialWire(t, w.Master.DirectAddr).Expect("SYNC", "-NOMASTERLINK")
				spare := lab.StartRedis(t)
				spare.Kill()
				lab.ReplaceWith(t, filepath.Join(spare.Dir, "dump.rdb"), backUp(t, w.Master))
				spare.Start()
				lab.Eventually(t, "the saved copy to load", func() error { return holdsOnly(spare, "unshared", "newer") })

				decide(w, successor)
			})
		}
	}
}

func TestDeposedMasterIsOverwrittenOnlyWithinTheBounds(t *testing.T) {
	t.Parallel()
	off := api.SettingsPatch{MaxLoss: new(api.DurationLimit(api.NoLimit)), MaxLossBytes: new(api.SizeLimit(api.NoLimit))}
	for name, test := range map[string]struct {
		settings api.SettingsPatch
		size     int
		kept     bool
	}{
		"a little":                      {size: 1000},
		"a little over a lower bound":   {api.SettingsPatch{MaxLossBytes: new(api.SizeLimit(999))}, 1000, true},
		"much, with both bounds lifted": {settings: off, size: beyondTheBound},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w, successor := splitBrain(t, test.settings, test.size)
			w.Master.Proxy.Heal()
			if test.kept {
				w.keepsTheDeposedMaster()
				return
			}
			w.servesAll(successor, 100)
			lab.Eventually(t, "the overwrite, and its event", func() error {
				if events := w.MustCLI("events", "cache"); !strings.Contains(events, "its writes at offsets") {
					return fmt.Errorf("the events are\n%s", events)
				}
				return holdsOnly(w.Master, "newer", "unshared")
			})
		})
	}
}

func TestQuarantineEndsWhenTheCopyIsEmpty(t *testing.T) {
	t.Parallel()
	w, successor := splitBrain(t, api.SettingsPatch{}, beyondTheBound)
	w.Master.Proxy.Heal()
	w.keepsTheDeposedMaster()
	w.Master.RestartEmpty()
	w.healedUnder(successor)
}

// After a restart such a copy shows only a stamp, which is older than the master's.
func TestRestartDoesNotLiftTheQuarantineOfStrayWrites(t *testing.T) {
	t.Parallel()
	for _, kept := range []string{"an append-only file", "a snapshot"} {
		t.Run(kept, func(t *testing.T) {
			t.Parallel()
			w := watchFilled(t, lab.StartGroup(t, 2, persistence[kept]), patient())
			stray, copier := w.Replicas[0], w.Replicas[1]
			w.unseen(func() {
				stray.Stop()
				stray.Start("--replicaof", "no", "one")
				stray.AwaitAOF()
				stray.Fill(1000)
				copier.Do("REPLICAOF", stray.Host, stray.Port)
				lab.Eventually(t, "the copy", func() error { return hasKeys(copier, 1000) })
				copier.AwaitAOF()
			})
			for _, r := range w.Replicas {
				w.instance(r, "quarantined", func(in api.Instance) bool { return in.Quarantined })
				lab.Eventually(t, "the park to be saved", func() error {
					config, err := os.ReadFile(r.Info()["config_file"])
					if err == nil && !strings.Contains(string(config), "replicaof 127.0.0.1 0") {
						err = errors.New("the config file has another role")
					}
					return err
				})
				r.Stop()
				r.Start()
				run := r.Info()["run_id"]
				w.instance(r, "seen again", func(in api.Instance) bool { return in.RunID == run && in.State == "quarantined" })
			}
			lab.Consistently(t, holdFor, "their data", func() error { return errors.Join(hasKeys(stray, 1000), hasKeys(copier, 1000)) })
		})
	}
}

// Nothing is stamped in a paused group, so the same stamp does not make the two level.
func TestMastersShortenedFileDoesNotOverwriteAReplicaAfterAPause(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 1, wholeAOF), patient())
	w.MustCLI("group", "pause", "cache")
	powerCut := w.Master.MarkAOF()
	w.Master.Do("SET", "large", strings.Repeat("x", beyondTheBound))
	w.Master.Fill(1000)
	w.CatchUp()
	powerCut()
	w.Master.Start(slowSync...)
	w.Master.AwaitAOF()
	w.Master.Do("SET", "since", 1)
	w.MustCLI("group", "resume", "cache")
	w.NewMaster("cache", w.Master.Addr)
	w.keeps(filledTo(1000))
}
