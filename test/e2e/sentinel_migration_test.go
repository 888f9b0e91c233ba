package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// awaitLookup waits until every port names a master that accept likes, and returns the last answer.
func awaitLookup(t *testing.T, addrs []string, accept func(master string) bool) (master string) {
	t.Helper()
	for _, addr := range addrs {
		lab.Eventually(t, "the master that "+addr+" names", func() (err error) {
			if master, err = lab.SentinelLookup("cache", addr)(); err == nil && !accept(master) {
				err = errors.New("it names " + master)
			}
			return err
		})
	}
	return master
}

// The steps are those of docs/sentinel.md, for clients that are given new addresses.
func TestMigrationBesideLiveSentinels(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 2)
	sentinels := lab.StartSentinels(t, 1)
	sentinels.AddGroup("cache", g, 2*time.Second, "failover-timeout", "5000")
	var asked atomic.Value
	asked.Store(sentinels.Addrs())
	writer := lab.StartWriter(t, lab.WriterConfig{
		Wait:   1,
		Lookup: func() (string, error) { return lab.SentinelLookup("cache", asked.Load().([]string)...)() },
	})

	t.Log("Regent joins, paused, and warns of the Sentinel")
	c := lab.StartCluster(t, 3, steadyLeader)
	c.MustCLI("group", "add", "cache", g.Master.Addr, "--paused")
	lab.Eventually(t, "the warning", func() error {
		seen, err := c.Leader().Client.Group(t.Context(), "cache")
		warned := slices.ContainsFunc(seen.Diagnoses, func(d api.Diagnosis) bool { return d.Name == "sentinel-active" })
		if err == nil && (!warned || !slices.Equal(seen.Sentinels, sentinels.Addrs())) {
			err = fmt.Errorf("it has heard %v: %s", seen.Sentinels, lab.Describe(seen))
		}
		return err
	})

	t.Log("the clients move, and a failover by Sentinel still reaches them")
	asked.Store(c.SentinelAddrs())
	heard := overhear(t, c.Followers()[0].SentinelAddr)
	writer.Progress(5)
	g.Master.Kill()
	second := g.At(awaitLookup(t, sentinels.Addrs(), func(master string) bool { return master != g.Master.Addr }))
	heard.await("+switch-master cache " + spaced(g.Master) + " " + spaced(second))
	awaitLookup(t, c.SentinelAddrs(), func(master string) bool { return master == second.Addr })
	writer.Progress(5)
	if history, err := c.Client().History(t.Context(), "cache"); err != nil || len(history) != 1 || history[0].Cause != "outside" {
		t.Fatalf("the history is %+v, %v; want one failover that Regent only followed", history, err)
	}

	t.Log("the Sentinel stops, and Regent takes over")
	sentinels.Nodes[0].Kill()
	c.MustCLI("group", "resume", "cache")
	g.Master.Start()
	c.Await("cache", "the warning to end", func(seen api.Group) error {
		if len(seen.Sentinels) > 0 {
			return fmt.Errorf("it still hears %v", seen.Sentinels)
		}
		return lab.IsHealthy(2)(seen)
	})
	second.Kill()
	third := g.At(c.NewMaster("cache", second.Addr))
	writer.Progress(5)
	writer.Verify(third)
}

// The steps are those of docs/sentinel.md, for clients that keep their addresses.
func TestMigrationInPlaceFromFilesThatSentinelRewrote(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 2, lab.Password("redis-password"))
	var sentinels []*lab.Redis
	var addrs []string
	for range 3 {
		s := lab.StartSentinels(t, 1, lab.OnPort(lab.NodePort(t)), lab.Config(
			"sentinel monitor cache "+spaced(g.Master)+" 2",
			"sentinel auth-pass cache redis-password",
			"sentinel down-after-milliseconds cache 4000",
		)).Nodes[0]
		sentinels, addrs = append(sentinels, s), append(addrs, s.Addr)
	}
	for _, s := range sentinels {
		lab.Eventually(t, "Sentinel to write down its peers and the replicas", func() error {
			text, err := os.ReadFile(s.ConfigFile)
			if strings.Count(string(text), "known-sentinel") != 2 || strings.Count(string(text), "known-replica") != 2 {
				return errors.Join(err, errors.New(string(text)))
			}
			return nil
		})
	}

	t.Log("a paused node starts beside each Sentinel, from its file")
	dir := t.TempDir()
	serve := func(s *lab.Redis, more ...string) *lab.Process {
		name := fmt.Sprint("n", s.Port)
		return lab.StartProcess(t, name, lab.Command(t, nil, append([]string{
			"serve", "--config", s.ConfigFile, "--name", name, "--data-dir", filepath.Join(dir, name),
			"--http-port", fmt.Sprint(s.Port + 1000), "--peer-port", fmt.Sprint(s.Port + 2000),
		}, more...)...))
	}
	var beside []*lab.Process
	var httpAddrs []string
	for _, s := range sentinels {
		beside = append(beside, serve(s, "--port", fmt.Sprint(lab.Port(t)), "--paused"))
		httpAddrs = append(httpAddrs, fmt.Sprint(s.Host, ":", s.Port+1000))
	}
	env := []string{"REGENT_ADDR=" + strings.Join(httpAddrs, ",")}
	awaitStatus := func(addr string) {
		lab.Eventually(t, "the status", func() error {
			r := lab.Run(t, env, "status")
			if !strings.Contains(r.Stdout, "tolerates 1") || !strings.Contains(r.Stdout, "healthy, paused") || !strings.Contains(r.Stdout, addr) {
				return errors.New(r.String())
			}
			return nil
		})
	}
	awaitStatus(g.Master.Addr)

	t.Log("each takes over its Sentinel's port in turn")
	files := map[string]string{}
	for i, s := range sentinels {
		s.Kill()
		text, err := os.ReadFile(s.ConfigFile)
		if err != nil {
			t.Fatal(err)
		}
		files[s.ConfigFile] = string(text)
		beside[i].Stop()
		awaitLookup(t, slices.Delete(slices.Clone(addrs), i, i+1), func(master string) bool { return master == g.Master.Addr })
		serve(s)
		awaitLookup(t, addrs, func(master string) bool { return master == g.Master.Addr })
		awaitStatus(s.Addr)
	}
	cliSays(t, lab.Run(t, env, "group", "resume", "cache"), 0, "Resumed")
	for _, addr := range addrs {
		w := lab.DialWire(t, addr)
		awaitOffered(t, w, g.Replicas...)
		lab.Eventually(t, "the file's settings and peers", func() error {
			f := w.Do("SENTINEL MASTER cache").Fields()
			if f["quorum"] != "2" || f["down-after-milliseconds"] != "4000" || f["num-other-sentinels"] != "2" {
				return fmt.Errorf("got %v", f)
			}
			for _, peer := range w.Do("SENTINEL SENTINELS cache").Items {
				if f := peer.Fields(); !slices.Contains(addrs, f["ip"]+":"+f["port"]) {
					return fmt.Errorf("a peer is listed as %v", f)
				}
			}
			return nil
		})
	}

	g.Master.Kill()
	master := g.At(awaitLookup(t, addrs, func(master string) bool { return master != g.Master.Addr }))
	master.Do("SET", "written", "after the failover")
	for path, before := range files {
		if after, _ := os.ReadFile(path); string(after) != before {
			t.Errorf("%s was changed to\n%s", path, after)
		}
	}
}
