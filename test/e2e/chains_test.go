package e2e

import (
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// chain is a master with two replicas, of which parent has a child and a grandchild.
type chain struct {
	t                                          *testing.T
	c                                          *lab.Cluster
	master, sibling, parent, child, grandchild *lab.Redis
}

func startChain(t *testing.T) chain {
	t.Helper()
	g := lab.StartGroup(t, 2, lab.Proxied())
	g.Master.Fill(100)
	ch := chain{t: t, c: lab.StartCluster(t, 1), master: g.Master, sibling: g.Replicas[0], parent: g.Replicas[1]}
	ch.child = lab.StartRedis(t, lab.Proxied(), lab.ReplicaOf(ch.parent.Addr))
	ch.child.CatchUp(ch.master)
	ch.grandchild = lab.StartRedis(t, lab.Proxied(), lab.ReplicaOf(ch.child.Addr))
	ch.grandchild.CatchUp(ch.master)
	ch.c.Define("g", api.GroupSpec{Addr: ch.master.Addr, SettingsPatch: api.SettingsPatch{DownAfter: lab.Duration(2 * time.Second), MaxLag: lab.Duration(2 * time.Second)}})
	ch.c.Healthy("g", 4)
	return ch
}

// awaitTree waits until each replica follows its upstream, both on record and in Redis, and a write to
// the master reaches them all.
func (ch chain) awaitTree(master *lab.Redis, upstreams map[*lab.Redis]*lab.Redis) {
	ch.t.Helper()
	ch.c.Await("g", "the tree", func(g api.Group) error {
		for replica, upstream := range upstreams {
			if !slices.ContainsFunc(g.Instances, func(in api.Instance) bool {
				return in.Addr == replica.Addr && in.Upstream == upstream.Addr && in.Readable
			}) {
				return fmt.Errorf("want %s readable under %s", replica.Addr, upstream.Addr)
			}
			if err := replica.Follows(upstream.Addr); err != nil {
				return err
			}
		}
		return nil
	})
	master.Do("INCR", "n")
	for replica := range upstreams {
		replica.CatchUp(master)
	}
}

type upstreams = map[*lab.Redis]*lab.Redis

func TestChainIsDiscoveredShownAndKeptThroughFailovers(t *testing.T) {
	t.Parallel()
	ch := startChain(t)
	ch.awaitTree(ch.master, upstreams{ch.sibling: ch.master, ch.parent: ch.master, ch.child: ch.parent, ch.grandchild: ch.child})
	status := ch.c.MustCLI("status", "g")
	column := func(r *lab.Redis) int {
		before := status[:max(strings.LastIndex(status, r.Addr), 0)]
		return len([]rune(before[strings.LastIndex(before, "\n")+1:]))
	}
	if column(ch.sibling) != column(ch.parent) || column(ch.parent) >= column(ch.child) || column(ch.child) >= column(ch.grandchild) {
		t.Errorf("the status shows no tree:\n%s", status)
	}
	fullSyncs := func() (n int64) {
		for _, r := range []*lab.Redis{ch.sibling, ch.parent, ch.child} {
			n += r.Info().Int("sync_full")
		}
		return n
	}
	before := fullSyncs()

	ch.c.MustCLI("failover", "g", "--to", ch.sibling.Addr)
	ch.awaitTree(ch.sibling, upstreams{ch.master: ch.sibling, ch.parent: ch.sibling, ch.child: ch.parent, ch.grandchild: ch.child})
	ch.c.Healthy("g", 4)
	if after := fullSyncs(); after != before {
		t.Errorf("the switchover cost %d full resyncs", after-before)
	}

	ch.master.Do("CONFIG", "SET", "replica-priority", "1")
	ch.c.Await("g", "the priority to be seen", func(g api.Group) error {
		if !slices.ContainsFunc(g.Instances, func(in api.Instance) bool { return in.Priority == 1 }) {
			return fmt.Errorf("it is not")
		}
		return nil
	})
	ch.sibling.Kill()
	if promoted := ch.c.NewMaster("g", ch.sibling.Addr); promoted != ch.master.Addr {
		t.Fatalf("%s was promoted, want %s", promoted, ch.master.Addr)
	}
	ch.awaitTree(ch.master, upstreams{ch.parent: ch.master, ch.child: ch.parent, ch.grandchild: ch.child})
}

func TestChainedReplicaCanBePromoted(t *testing.T) {
	t.Parallel()
	ch := startChain(t)
	ch.c.MustCLI("failover", "g", "--to", ch.child.Addr)
	ch.awaitTree(ch.child, upstreams{ch.master: ch.child, ch.sibling: ch.child, ch.parent: ch.child, ch.grandchild: ch.child})
}

func TestChildrenOfADeadLinkAreReattached(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(chain){
		"killed":  func(ch chain) { ch.parent.Kill() },
		"frozen":  func(ch chain) { ch.parent.Freeze() },
		"cut off": func(ch chain) { ch.master.Proxy.BlackHole(ch.parent) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ch := startChain(t)
			fail(ch)
			ch.awaitTree(ch.master, upstreams{ch.sibling: ch.master, ch.child: ch.master})
			ch.grandchild.CatchUp(ch.master)
		})
	}
}

func TestParallelSyncsLimitsFullResyncs(t *testing.T) {
	t.Parallel()
	for _, limit := range []int{1, 2} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			t.Parallel()
			g := lab.StartGroup(t, 3, lab.Config("repl-backlog-size 16kb", "repl-diskless-sync yes"))
			c := lab.StartCluster(t, 1)
			c.AddGroup("cache", g, api.SettingsPatch{ParallelSyncs: &limit})
			c.MustCLI("group", "pause", "cache")
			for _, r := range g.Replicas {
				r.Do("REPLICAOF", "127.0.0.1", "0")
			}
			g.Master.Fill(10_000)
			// A reading from just before the writes would show a backlog from which every replica can resume.
			watched{c, g, t}.seen(g.Master)
			// No resync can end while this delay holds, so the test decides when each does.
			hold := func(seconds string) { g.Master.Do("CONFIG", "SET", "repl-diskless-sync-delay", seconds) }
			hold("3600")
			before := g.Master.Info().Int("sync_full")
			c.MustCLI("group", "resume", "cache")

			started := func() error { return g.Master.Has("sync_full", fmt.Sprint(before+int64(limit))) }
			lab.Eventually(t, "the first resyncs", started)
			lab.Consistently(t, 4*time.Second, "the limit", started)
			hold("0")
			lab.Eventually(t, "the other resyncs", func() error {
				info := g.Master.Info()
				running := 0
				for i := range info.Int("connected_slaves") {
					if !strings.Contains(info[fmt.Sprint("slave", i)], "state=online") {
						running++
					}
				}
				if running > limit {
					t.Fatalf("%d full resyncs are running", running)
				}
				_, err := c.Check("cache", lab.IsHealthy(3))
				return err
			})
			if err := g.Master.Has("sync_full", fmt.Sprint(before+3)); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestResyncLoopIsNamedWithItsCause(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 2, lab.Config("repl-backlog-size 16kb"))
	c := lab.StartCluster(t, 1)
	c.AddGroup("g", g, api.SettingsPatch{})
	stuck, sound := g.Replicas[0], g.Replicas[1]
	g.Master.Fill(100)
	g.Master.Do("CONFIG", "SET", "rdb-key-save-delay", "10000")
	g.Master.Do("CONFIG", "SET", "client-output-buffer-limit", "replica 100kb 0 0")
	ctx, stop := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	wg.Go(func() {
		for tick := time.Tick(20 * time.Millisecond); ctx.Err() == nil; <-tick {
			g.Master.Client.Set(ctx, "k", strings.Repeat("x", 10_000), 0)
		}
	})
	stuck.RestartEmpty()

	for _, d := range c.Diagnosed("g", "resync-loop").Diagnoses {
		if d.Name == "resync-loop" && (d.Instance != stuck.Addr || !strings.Contains(d.Message, "client-output-buffer-limit")) {
			t.Errorf("want the loop laid to %s and its cause named, and %s left alone; got %+v", stuck.Addr, sound.Addr, d)
		}
	}
	report, err := c.Client().Doctor(t.Context(), "g")
	i := slices.IndexFunc(report.Findings, func(f api.Finding) bool {
		return f.Check == "resync-loop" && strings.Contains(f.Message, "output-buffer-small")
	})
	if i < 0 {
		t.Fatalf("the doctor does not name the cause: %+v, %v", report, err)
	}
	if out, err := exec.Command("sh", "-c", report.Findings[i].Fix).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", report.Findings[i].Fix, err, out)
	}
	stuck.CatchUp(g.Master)
}
