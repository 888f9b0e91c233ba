package e2e

import (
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

func TestReplicasComeAndGo(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 1, time.Second)
	first, second := w.Replicas[0], w.Replicas[1]
	late := w.AddReplica()
	w.Healthy("cache", 3)

	first.Kill()
	if g := w.Diagnosed("cache", "replica-down"); g.Master != w.Master.Addr || g.State != api.StateDegraded {
		t.Errorf("with one replica dead: %s", lab.Describe(g))
	}
	first.Start()
	w.Healthy("cache", 3)

	first.Kill()
	second.Kill()
	w.Master.Kill()
	if master := w.replaced(w.Master); master != late {
		t.Errorf("the master is %s, want the replica that came late", master.Addr)
	}
	second.Start()
	lab.Eventually(t, "a replica that missed the failover to follow", func() error { return second.Follows(late.Addr) })
}

func TestGroupsFailOverIndependently(t *testing.T) {
	t.Parallel()
	c := lab.StartCluster(t, 3)
	groups := map[string]*lab.Group{}
	for _, name := range []string{"sessions", "queues", "calm"} {
		groups[name] = lab.StartGroup(t, 1)
		// Any member's address will do.
		c.MustCLI("group", "add", name, groups[name].Replicas[0].Addr)
	}
	for name, g := range groups {
		if got := c.Healthy(name, 1); got.Master != g.Master.Addr {
			t.Fatalf("want the master %s: %s", g.Master.Addr, lab.Describe(got))
		}
	}
	calm := c.Healthy("calm", 1)

	groups["sessions"].Master.Kill()
	groups["queues"].Master.Kill()
	for _, name := range []string{"sessions", "queues"} {
		g := groups[name]
		if got := c.NewMaster(name, g.Master.Addr); got != g.Replicas[0].Addr || g.Replicas[0].IsMaster() != nil {
			t.Errorf("the master of %s is %s, want %s", name, got, g.Replicas[0].Addr)
		}
	}
	if got := c.Healthy("calm", 1); got.Epoch != calm.Epoch || got.Master != calm.Master {
		t.Errorf("the third group changed: %s", lab.Describe(got))
	}
}

func TestFailoverWithCredentials(t *testing.T) {
	t.Parallel()
	for name, login := range map[string]struct {
		password string
		flags    []string
	}{
		"password": {"sesame", nil},
		"ACL user": {"other-secret", []string{"--user", "regent"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// The user may touch no key, as befits a coordinator.
			g := lab.StartGroup(t, 2, lab.Password("sesame"), lab.Config("user regent on >other-secret +@all -@read -@write"))
			g.Master.Fill(100)
			g.CatchUp()
			w := watched{lab.StartCluster(t, 1), g, t}
			file := filepath.Join(t.TempDir(), "password")
			add := func(password string) lab.Result {
				if err := os.WriteFile(file, []byte(password+"\n"), 0o600); err != nil {
					t.Fatal(err)
				}
				return w.CLI(append([]string{"group", "add", "cache", g.Master.Addr, "--password-file", file}, login.flags...)...)
			}

			if wrong := add("guess"); wrong.Code != 1 || !strings.Contains(strings.ToLower(wrong.Stderr), "password") {
				t.Fatalf("a wrong password gave %s", wrong)
			}
			if right := add(login.password); right.Code != 0 {
				t.Fatalf("the right password gave %s", right)
			}
			w.Healthy("cache", 2)
			g.Master.Kill()
			w.replaced(g.Master)
			if shown := w.MustCLI("status", "--json") + w.Nodes[0].Log(); strings.Contains(shown, login.password) {
				t.Error("the password is in the status or the log")
			}
		})
	}
}

func TestUnusableServersAreRefused(t *testing.T) {
	t.Parallel()
	c := lab.StartCluster(t, 1)
	clustered := lab.StartRedis(t, lab.Config("cluster-enabled yes", fmt.Sprint("cluster-port ", lab.Port(t))))
	for addr, want := range map[string]string{clustered.Addr: "cluster", lab.Addr(t): "refused"} {
		got := c.CLI("group", "add", "cache", addr)
		if got.Code != 1 || !strings.Contains(strings.ToLower(got.Stderr), want) || !strings.Contains(got.Stderr, addr) {
			t.Errorf("want a refusal that names %s and says %q, got %s", addr, want, got)
		}
	}
	_, err := c.Client().Group(t.Context(), "cache")
	if refusal := new(api.Error); !errors.As(err, &refusal) || refusal.Code != api.CodeNotFound {
		t.Errorf("asking for the refused group: %v", err)
	}
}

func TestTwoGroupsCannotClaimTheSameServers(t *testing.T) {
	t.Parallel()
	c, g := lab.StartCluster(t, 1), lab.StartGroup(t, 1)
	codes := make(chan int)
	for i := range 4 {
		cmd := lab.Command(t, c.CLIEnv(), "group", "add", fmt.Sprint("g", i), g.All()[i%2].Addr)
		go func() {
			_ = cmd.Run()
			codes <- cmd.ProcessState.ExitCode()
		}()
	}
	if refused := <-codes + <-codes + <-codes + <-codes; refused != 3 {
		t.Errorf("%d of 4 were refused, want all but one:\n%s", refused, c.MustCLI("group", "list"))
	}
}

func TestRemovingAGroupDoesNotLeaveServersParkedUnawares(t *testing.T) {
	t.Parallel()
	c, g := lab.StartCluster(t, 1), lab.StartGroup(t, 2, lab.Config("appendonly yes"))
	c.AddGroup("cache", g, api.SettingsPatch{MinAcks: new(1), DownAfter: lab.Duration(time.Second)})
	lab.Eventually(t, "the master's saved guard", func() error { return fileSays(g.Master.ConfigFile, "min-replicas-to-write 1") })
	g.Replicas[0].Kill()
	g.Master.Kill()
	c.Diagnosed("cache", "failover-blocked")
	cliSays(t, c.CLI("group", "remove", "cache"), 1, g.Replicas[1].Addr+" parked")
	c.MustCLI("group", "pause", "cache")
	c.MustCLI("group", "remove", "cache")

	g.Master.Start()
	c.MustCLI("group", "add", "cache", g.Master.Addr)
	c.Diagnosed("cache", "too-few-replicas")
}

func fileSays(path, text string) error {
	content, err := os.ReadFile(path)
	if err == nil && !strings.Contains(string(content), text) {
		err = fmt.Errorf("%s lacks %q", path, text)
	}
	return err
}
