package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"regent/coordinator/api"
	"regent/test/lab"
)

// save tries again while a child of the server is at work.
func save(t *testing.T, r *lab.Redis) {
	t.Helper()
	lab.Eventually(t, "a snapshot", func() error { return r.Client.Save(t.Context()).Err() })
}

// backUp has a server save a snapshot, and returns the path of a copy of it.
func backUp(t *testing.T, r *lab.Redis) string {
	t.Helper()
	save(t, r)
	config := redis.NewMapStringStringCmd(t.Context(), "config", "get", "dir", "dbfilename")
	if err := r.Client.Process(t.Context(), config); err != nil {
		t.Fatal(err)
	}
	backup := filepath.Join(t.TempDir(), "backup.rdb")
	lab.ReplaceWith(t, backup, filepath.Join(config.Val()["dir"], config.Val()["dbfilename"]))
	return backup
}

// restore takes the steps of "Restoring a Redis backup" in docs/operations.md.
func (w watched) restore(backup string) {
	w.t.Helper()
	w.MustCLI("group", "pause", "cache")
	master := w.At(strings.TrimSpace(w.MustCLI("master", "cache")))
	file := "dump.rdb"
	if master.Has("aof_enabled", "1") == nil {
		file = "appendonly.aof"
	}
	master.Stop()
	if file == "appendonly.aof" {
		if err := os.Rename(filepath.Join(master.Dir, "appendonlydir"), filepath.Join(master.Dir, "appendonlydir.old")); err != nil {
			w.t.Fatal(err)
		}
	}
	lab.ReplaceWith(w.t, filepath.Join(master.Dir, file), backup)
	master.Start()
	for _, r := range w.Except(master) {
		r.CatchUp(master)
	}
	lab.Eventually(w.t, "regent status --check to pass", func() error {
		if result := w.CLI("status", "cache", "--check"); result.Code != 0 {
			return errors.New(result.String())
		}
		return nil
	})
	save(w.t, master)
	w.MustCLI("group", "resume", "cache")
}

func TestRedisBackupIsRestoredIntoAPausedGroup(t *testing.T) {
	t.Parallel()
	// Each backup has the first 100 keys.
	sources := map[string]func(w watched) *lab.Redis{
		"of its own": func(w watched) *lab.Redis { return w.Master },
		"with no stamp": func(w watched) *lab.Redis {
			r := lab.StartRedis(w.t)
			r.Fill(100)
			return r
		},
		"of another group": func(w watched) *lab.Redis {
			other := lab.StartGroup(w.t, 0)
			other.Master.Fill(100)
			w.Define("other", api.GroupSpec{Addr: other.Master.Addr})
			stamped(w.t, other.Master, 0, other.Master)
			return other.Master
		},
	}
	for name, source := range sources {
		for _, kept := range []string{"an append-only file", "a snapshot"} {
			t.Run(name+" over "+kept, func(t *testing.T) {
				t.Parallel()
				w := watchFilled(t, lab.StartGroup(t, 2, persistence[kept]), api.SettingsPatch{})
				backup := backUp(t, source(w))
				w.MustCLI("failover", "cache")
				master := w.healed()
				master.Do("SET", "regretted", 1)
				stamped(t, master, 0, w.All()...)
				w.filed()

				w.restore(backup)
				restored := func(r *lab.Redis) error {
					if r.Do("GET", "regretted") != nil {
						return fmt.Errorf("%s has a write from after the backup", r.Addr)
					}
					return hasKeys(r, 100)
				}
				w.servesAll(master, 100)
				stamped(t, master, 0, w.All()...)
				if err := restored(master); err != nil {
					t.Fatal(err)
				}

				t.Log("the restored data outlives a failover")
				w.healed()
				master.Kill()
				successor := w.replaced(master)
				master.Start()
				w.servesAll(successor, 100)
				for _, r := range w.All() {
					if err := restored(r); err != nil {
						t.Error(err)
					}
				}
			})
		}
	}
}
