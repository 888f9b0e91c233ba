package e2e

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// finders are the ways in which a client finds the master.
var finders = map[string]func(watched) func() (string, error){
	"HTTP":              func(w watched) func() (string, error) { return w.Lookup("cache") },
	"the Sentinel port": func(w watched) func() (string, error) { return lab.SentinelLookup("cache", w.SentinelAddrs()...) },
}

// The master is back, and takes writes, sooner than a failover ends.
func TestMasterRestartedUnderWritesLosesNone(t *testing.T) {
	t.Parallel()
	for name, kept := range persistence {
		t.Run("with "+name, func(t *testing.T) {
			t.Parallel()
			g := lab.StartGroup(t, 2, kept)
			g.Master.Fill(100)
			w := watched{lab.StartCluster(t, 3, steadyLeader), g, t}
			w.AddGroup("cache", g, api.SettingsPatch{})
			var writers []*lab.Writer
			for _, lookup := range finders {
				writers = append(writers, lab.StartWriter(t, lab.WriterConfig{Lookup: lookup(w), Interval: time.Millisecond}))
			}
			master := w.Master
			for range 3 {
				w.filed()
				for _, writer := range writers {
					writer.Progress(20)
				}
				master.Stop()
				master.Start(slowSync...)
				w.settled()
				master = w.healed()
			}
			for _, writer := range writers {
				writer.Verify(master)
			}
			w.quarantinedNothing()
		})
	}
}

// Regent's probe is stuck on a connection that will never answer or close. The replicas find theirs reset,
// and copy the empty master after Redis's default delay unless Regent dials afresh.
func TestMasterThatComesBackEmptyFromASilentResetIsNotCopied(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 2, lab.Proxied()), api.SettingsPatch{DownAfter: lab.Duration(time.Minute)})
	w.Master.Freeze()
	w.instance(w.Master, "silent for 2 s", func(in api.Instance) bool { return time.Since(in.LastReply) > 2*time.Second })
	w.Master.ResetHost("--repl-diskless-sync-delay", "5")
	w.servesAll(w.replaced(w.Master), 100)
}

// With an hour of down-after and failover-timeout, only the switchover's own deadline can explain the undo.
func TestSwitchoverWhoseTargetHangsAfterTheParkIsUndone(t *testing.T) {
	t.Parallel()
	hour := lab.Duration(time.Hour)
	w := watchFilled(t, lab.StartGroup(t, 2, lab.Proxied()), api.SettingsPatch{DownAfter: hour, FailoverTimeout: hour})
	target := w.Replicas[0]
	writer := lab.StartWriter(t, lab.WriterConfig{Lookup: w.Lookup("cache")})
	writer.Progress(20)
	promotion := lab.SetTrap(t, w.Cluster, regexp.MustCompile(promoteCommand).MatchString, target.Proxy)
	if _, err := w.Client().Failover(t.Context(), "cache", api.FailoverRequest{To: target.Addr, NoWait: true}); err != nil {
		t.Fatal(err)
	}
	promotion.Await()
	target.Freeze()
	hung := time.Now()
	if ack := writer.Progress(2); ack.Addr != w.Master.Addr {
		t.Fatalf("the writer is on %s, want %s", ack.Addr, w.Master.Addr)
	}
	t.Logf("writes stopped for %s", time.Since(hung))

	// The target wakes up to a promotion that has been called off.
	target.Thaw()
	promotion.Release()
	w.healedUnder(w.Master)
	writer.Verify(w.Master)
	w.quarantinedNothing()
}

// Load cannot fail this: it can only make the old master's name come later.
func TestLookupIsHeldOnceTheMasterRefuses(t *testing.T) {
	t.Parallel()
	const hold = 500 * time.Millisecond
	for port, lookup := range finders {
		for name, settings := range map[string]api.SettingsPatch{"for its successor": {}, "and answered if none comes": neverDown()} {
			t.Run("on "+port+" "+name, func(t *testing.T) {
				t.Parallel()
				g := lab.StartGroup(t, 0)
				g.AddReplica(lab.Proxied())
				w := watchFilled(t, g, settings)
				// A distant replica makes the failover last long enough to ask during it.
				w.Replicas[0].Proxy.Delay(15 * time.Millisecond)
				killed := time.Now()
				w.Master.Kill()
				w.instance(w.Master, "found refusing", func(in api.Instance) bool { return strings.Contains(in.Detail, "refused") })
				addr, err := lookup(w)()
				if took := time.Since(killed); err != nil || addr == w.Master.Addr && took < hold {
					t.Errorf("%s after %s died, a look-up gave %q, %v", took, w.Master.Addr, addr, err)
				}
			})
		}
	}
}
