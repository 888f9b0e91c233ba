package e2e

import (
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"regent/coordinator/api"
	"regent/test/lab"
)

// refuses waits until a server answers a write with that kind of error.
func refuses(t *testing.T, r *lab.Redis, kind string) {
	t.Helper()
	lab.Eventually(t, r.Addr+" to answer "+kind, func() error {
		if err := r.Client.Set(t.Context(), "probe", 1, 0).Err(); !redis.HasErrorPrefix(err, kind) {
			return errors.Join(errors.New("it does not"), err)
		}
		return nil
	})
}

func TestLoadingMasterIsReplacedOnlyByAReplicaThatKeptUp(t *testing.T) {
	t.Parallel()
	// Loading takes 100 s, until the test takes the delay away. The server answers after each large key.
	slowLoad := []string{"--key-load-delay", "50000", "--loading-process-events-interval-bytes", "1024"}
	start := func(t *testing.T) watched {
		return watchGroup(t, 1, lab.StartGroup(t, 1, lab.Proxied(), noPings, lab.Config("rdbcompression no")), neverDown())
	}
	restart := func(w watched) {
		w.Master.Do("DEBUG", "POPULATE", 2000, "filler", 1024)
		w.Master.Do("SAVE")
		w.Master.Restart(slowLoad...)
	}

	t.Run("it kept up", func(t *testing.T) {
		t.Parallel()
		w := start(t)
		restart(w)
		w.NewMaster("cache", w.Master.Addr)
		if err := w.Master.Has("loading", "1"); err != nil {
			t.Errorf("the failover waited for the master: %v", err)
		}
		w.Master.Do("CONFIG", "SET", "key-load-delay", 0)
		w.healedUnder(w.Replicas[0])
	})
	t.Run("it lags", func(t *testing.T) {
		t.Parallel()
		w := start(t)
		w.Master.Proxy.BlackHole(w.Replicas[0])
		w.Master.Fill(200)
		w.seen(w.Master)
		restart(w)
		w.Master.Proxy.Heal()
		w.waits("the master is loading its data, and no replica had kept up")
		w.Master.Do("CONFIG", "SET", "key-load-delay", 0)
		w.healedUnder(w.Master)
		if err := hasKeys(w.Replicas[0], 200); err != nil {
			t.Error(err)
		}
	})
}

func TestBusyMasterGetsALongerGrace(t *testing.T) {
	t.Parallel()
	const downAfter = time.Second
	w := watchGroup(t, 1, lab.StartGroup(t, 1, lab.Config("lua-time-limit 10")), api.SettingsPatch{DownAfter: lab.Duration(downAfter)})
	began := time.Now()
	lab.DialWire(t, w.Master.Addr).Send(lab.Encode("EVAL", "while true do end", "0"))
	w.Diagnosed("cache", "master-busy")
	w.NewMaster("cache", w.Master.Addr)
	if after := stepAt(w.onlyFailover(), "begin").Sub(began); after < 5*downAfter {
		t.Errorf("the failover began after %s, with a down-after of %s", after, downAfter)
	}
	w.Master.Do("SCRIPT", "KILL")
	w.healedUnder(w.Replicas[0])
}

func TestMasterThatCannotPersistHandsOverToOneThatCan(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 1, lab.Config("save 3600 1000000"))
	// Without the second line, Redis 7 ends a replica that cannot save at its master's next write.
	sound, broken := g.Replicas[0], g.AddReplica(lab.Config("replica-priority 10", "stop-writes-on-bgsave-error no"))
	w := watchGroup(t, 1, g, api.SettingsPatch{DownAfter: lab.Duration(time.Second)})
	writer := lab.StartWriter(t, lab.WriterConfig{Lookup: w.Lookup("cache")})
	writer.Progress(10)
	for _, r := range []*lab.Redis{broken, w.Master} {
		if err := os.RemoveAll(r.Dir); err != nil {
			t.Fatal(err)
		}
		r.Do("BGSAVE")
		if r == broken {
			lab.Eventually(t, "the snapshot to fail", func() error { return r.Has("rdb_last_bgsave_status", "err") })
		}
	}
	if master := w.NewMaster("cache", w.Master.Addr); master != sound.Addr {
		t.Fatalf("the master is %s, want the replica that can save, %s", master, sound.Addr)
	}
	if f := w.onlyFailover(); f.Kind != "switchover" || f.Cause != "cannot-persist" {
		t.Errorf("the history has %+v", f)
	}
	writer.Progress(10)
	writer.Verify(sound)
}

func TestMasterThatIsFullIsAlive(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 1, time.Second)

	t.Log("out of memory")
	w.Master.Do("CONFIG", "SET", "maxmemory", 1)
	refuses(t, w.Master, "OOM")
	lab.Consistently(t, 2*time.Second, "the roles", w.untouched)
	w.Master.Do("CONFIG", "SET", "maxmemory", 0)

	t.Log("out of client slots")
	admin := lab.DialWire(t, w.Master.Addr)
	admin.Expect("CONFIG SET maxclients 1", "+OK")
	admin.Expect("CLIENT KILL TYPE normal", ":")
	w.says("access-denied", "max number of clients")
	lab.Consistently(t, 2*time.Second, "the roles", w.untouched)
	admin.Expect("CONFIG SET maxclients 100", "+OK")
	w.healedUnder(w.Master)
}

func TestOldMasterWithoutMasterauthLeavesTheGroupDegraded(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1, lab.Password("sesame")), api.SettingsPatch{Password: new("sesame")})
	w.Master.Do("CONFIG", "SET", "masterauth", "")
	w.MustCLI("failover", "cache")
	w.says("replica-link-down", w.Master.Addr+".*masterauth")
	if g, err := w.Client().Group(t.Context(), "cache"); err != nil || g.State != api.StateDegraded {
		t.Errorf("want a degraded group: %s: %v", lab.Describe(g), err)
	}
	w.Master.Do("CONFIG", "SET", "masterauth", "sesame")
	w.healedUnder(w.Replicas[0])
}

func TestResetWithADeadMasterKeepsTheReplicas(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 2), neverDown())
	w.Master.Kill()
	w.Diagnosed("cache", "master-unreachable")
	lab.DialWire(t, w.Nodes[0].SentinelAddr).Expect("SENTINEL RESET *", ":1")
	w.MustCLI("group", "set", "cache", "--down-after", "1s")
	w.replaced(w.Master)
}

// The node and the master stall together, as on one paused host, with a probe on its way. By the node's
// clock that probe goes unanswered for longer than down-after.
func TestNodesOwnStallIsNoEvidence(t *testing.T) {
	t.Parallel()
	const downAfter = 2 * time.Second
	w := startWatched(t, 1, downAfter, lab.Proxied())
	node := w.Nodes[0]
	probe := lab.SetTrap(t, node, func(command string) bool {
		if command == "ping" {
			node.Freeze()
		}
		return command == "ping"
	}, w.Master.Proxy)
	probe.Await()
	w.Master.Proxy.Stall(node)
	lab.Consistently(t, downAfter+downAfter/4, "the master", w.Master.IsMaster)
	node.Thaw()
	lab.Consistently(t, downAfter/8, "the roles, before the master is heard again", w.untouched)
	w.Master.Proxy.Heal()
	probe.Release()
	lab.Consistently(t, time.Second, "the roles", w.untouched)

	// Nor does the stall hold up a failover that is needed.
	w.Master.Kill()
	w.replaced(w.Master)
	if f := w.onlyFailover(); f.Cause != "crash" {
		t.Errorf("the history has %+v", f)
	}
}

func TestTimeOutFailoversBackOffAndACrashDoesNot(t *testing.T) {
	t.Parallel()
	const downAfter = time.Second
	w := watchGroup(t, 1, lab.StartGroup(t, 3), api.SettingsPatch{DownAfter: lab.Duration(downAfter)})
	master := w.Master
	for range 2 {
		master.Freeze()
		master = w.replaced(master)
	}
	history := w.finished(2)
	if gap := stepAt(history[1], "begin").Sub(stepAt(history[0], "announce")); gap < 3*downAfter {
		t.Errorf("the second failover began %s after the first", gap)
	}
	master.Freeze()
	w.says("failover-back-off", "unless the master crashes")

	// The back-off grows with down-after, and now outlasts the test's patience.
	w.MustCLI("group", "set", "cache", "--down-after", fmt.Sprint(lab.Patience/4))
	master.Kill()
	w.replaced(master)
	if f := w.finished(3)[2]; f.Cause != "crash" {
		t.Errorf("the history has %+v", f)
	}
}

func TestSwitchoverToADistantReplicaNeedsNoFullResync(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 2, lab.Proxied()), api.SettingsPatch{MinAcks: new(1)})
	distant, resyncs := w.Replicas[0], w.fullResyncs()
	w.Master.Proxy.Delay(100*time.Millisecond, distant)
	writer := lab.StartWriter(t, lab.WriterConfig{Lookup: w.Lookup("cache")})
	writer.Progress(30)
	w.MustCLI("failover", "cache", "--to", distant.Addr)
	w.healedUnder(distant)
	writer.Progress(30)
	writer.Verify(distant)
	if n := w.fullResyncs() - resyncs; n != 0 {
		t.Errorf("there were %d full resyncs", n)
	}
}
