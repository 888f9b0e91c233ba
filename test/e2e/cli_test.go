package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// cliSays checks a command's exit status, and that its output matches a pattern and has no colour.
func cliSays(t *testing.T, r lab.Result, code int, pattern string) lab.Result {
	t.Helper()
	all := r.Stdout + r.Stderr
	if r.Code != code || !regexp.MustCompile("(?s)"+pattern).MatchString(all) || strings.Contains(all, "\x1b") {
		t.Fatalf("got %s\nwant status %d and %s", r, code, pattern)
	}
	return r
}

func cliJSON[T any](t *testing.T, r lab.Result) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(r.Stdout), &value); err != nil {
		t.Fatalf("%v in %s", err, r)
	}
	return value
}

func cliAwaitLog(t *testing.T, p *lab.Process, pattern string) (match []string) {
	t.Helper()
	lab.Eventually(t, "output that matches "+pattern, func() error {
		running := p.Running()
		if match = regexp.MustCompile("(?s)" + pattern).FindStringSubmatch(p.Log()); match != nil {
			return nil
		}
		if !running {
			t.Fatalf("the process ended with no output that matches %s", pattern)
		}
		return fmt.Errorf("there are %d bytes without it", len(p.Log()))
	})
	return match
}

func TestCLIManagesAGroup(t *testing.T) {
	t.Parallel()
	const name, password = "shop/é", "redis-pass-71"
	g := lab.StartGroup(t, 2, lab.Password(password))
	c := lab.StartCluster(t, 1, lab.Secret("a-secret-for-the-cli-test"))
	old, drained, next := g.Master.Addr, g.Replicas[0].Addr, g.Replicas[1].Addr
	add := []string{"group", "add", name, drained, "--down-after", "20000ms"}
	withPassword := append(c.CLIEnv(), "REGENT_REDIS_PASSWORD="+password)

	cliSays(t, lab.Run(t, c.CLIEnv()[:1], add...), 1, "REGENT_TOKEN")
	cliSays(t, lab.Run(t, withPassword, add...), 0, "Added "+name+", with the master "+old)
	cliSays(t, lab.Run(t, withPassword, add...), 0, "Nothing changed")
	c.Healthy(name, 2)
	cliSays(t, c.CLI("master", name), 0, "^"+old+"\n$")
	cliSays(t, c.CLI("master", "other"), 1, `no group "other"`)
	cliSays(t, c.CLI("status"), 0, `leader n1.*healthy.*`+old+` +master +ok\n +├─ .*\n +└─ `)
	if r := cliSays(t, c.CLI("group", "set", name, "--max-lag", "9s"), 0, `down-after +20s.*max-lag +9s.*password +\(set\)`); strings.Contains(r.Stdout, password) {
		t.Errorf("the password is shown: %s", r)
	}

	cliSays(t, c.CLI("group", "set", name, "--quorum", "2"), 0, "critical quorum-too-high")
	cliSays(t, c.CLI("status", "--check"), 1, "quorum-too-high")
	c.MustCLI("group", "set", name, "--quorum", "0")

	cliSays(t, c.CLI("instance", "drain", name, drained), 0, "Drained")
	cliSays(t, c.CLI("replicas", name, "--all"), 0, drained+`[^\n]*no: drained`)
	if plan := cliJSON[api.Failover](t, c.CLI("failover", name, "--dry-run", "--json")); plan.To != next || g.Master.IsMaster() != nil {
		t.Fatalf("the dry run chose %s or changed the master; want %s", plan.To, next)
	}
	events := lab.StartProcess(t, "events", lab.Command(t, c.CLIEnv(), "events", name, "--follow"))
	cliSays(t, c.CLI("failover", name, "--to", next), 0, `Switchover.* ms +promote .* ms +announce .*Done. `+next+` is the master`)
	if err := g.At(next).IsMaster(); err != nil {
		t.Fatal(err)
	}
	cliAwaitLog(t, events, `\+switch-master[^\n]*`+next)
	if code := events.Stop(); code != 0 {
		t.Errorf("events --follow ended with %d", code)
	}
	cliSays(t, c.CLI("history", name), 0, old+" → "+next+`.*Cause: manual.*chosen`)
	cliSays(t, c.CLI("group", "pause", name), 0, "Paused")
	cliSays(t, c.CLI("group", "list"), 0, name+`[^\n]*paused +`+next)
	cliSays(t, c.CLI("group", "remove", name), 0, "Removed")
	cliSays(t, c.CLI("group", "list", "--json"), 0, `"groups": \[\]`)
}

func TestCLIForcesABlockedFailover(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 2)
	c := lab.StartCluster(t, 1)
	c.AddGroup("g", g, api.SettingsPatch{MinAcks: new(1), DownAfter: lab.Duration(time.Second)})
	away, left := g.Replicas[0], g.Replicas[1]
	away.Kill()
	g.Master.Kill()
	c.Diagnosed("g", "failover-blocked")
	cliSays(t, c.CLI("status", "--check"), 1, "failover-blocked")
	cliSays(t, c.CLI("failover", "g"), 1, away.Addr+".*--force")
	cliSays(t, c.CLI("failover", "g", "--force", "--dry-run"), 0, "Nothing was changed.*Loss: ")
	cliSays(t, c.CLI("failover", "g", "--force"), 0, "Loss: .*Done. "+left.Addr+" is the master")
}

func TestCLIBacksUpRecoversAndRestores(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 0)
	c := lab.StartCluster(t, 1)
	node, backup := c.Nodes[0], filepath.Join(t.TempDir(), "backup")
	c.MustCLI("group", "add", "g", g.Master.Addr)
	cliSays(t, c.CLI("cluster", "members"), 0, `n1 +leader +alive +`+node.PeerAddr)
	cliSays(t, c.CLI("cluster", "backup", backup), 0, "Saved")
	c.MustCLI("group", "remove", "g")
	cliSays(t, c.CLI("cluster", "restore", backup), 0, "Restored 1 group, paused: g")

	recovery := []string{"cluster", "recover", "--data-dir", node.DataDir, "--yes"}
	cliSays(t, lab.Run(t, nil, recovery...), 1, node.DataDir)
	if code := node.Stop(); code != 0 {
		t.Errorf("SIGTERM ended the node with %d", code)
	}
	cliSays(t, c.CLI("status"), 1, "cannot reach Regent.*"+node.HTTPAddr+": connection refused")
	cliSays(t, lab.Run(t, nil, recovery...), 0, "Recovered 1 group, paused: g")
}

func TestServeRunsTheFileThatASentinelRewrote(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 1, lab.Password("redis-pass-72"))
	conf, addr := filepath.Join(t.TempDir(), "sentinel.conf"), lab.Addr(t)
	_, port, _ := net.SplitHostPort(addr)
	lab.Replace(t, conf, fmt.Sprintf("bind 127.0.0.1\nport %s\ndir %q\nrequirepass \"client pass 73\"\nsentinel monitor g %s 1\nsentinel auth-pass g redis-pass-72\n",
		port, filepath.Dir(conf), strings.Replace(g.Master.Addr, ":", " ", 1)))
	sentinel := lab.StartProcess(t, "sentinel", exec.Command("redis-server", conf, "--sentinel"))
	var rewritten []byte
	lab.Eventually(t, "Sentinel to write the replica down", func() (err error) {
		if rewritten, err = os.ReadFile(conf); !strings.Contains(string(rewritten), "known-replica") {
			return fmt.Errorf("the file holds %s", rewritten)
		}
		return err
	})
	sentinel.Kill()
	rewritten, _ = os.ReadFile(conf)

	httpAddr := lab.Addr(t)
	_, httpPort, _ := net.SplitHostPort(httpAddr)
	node := lab.StartProcess(t, "regent", lab.Command(t, []string{"REGENT_LOG_FORMAT=json", "REGENT_HTTP_PORT=" + httpPort},
		"serve", "--config", conf, "--peer-port", fmt.Sprint(lab.Port(t))))
	client := lab.NewClient(t, addr, "client pass 73")
	lab.Eventually(t, "the master's address on the Sentinel port", func() error {
		answer, err := client.Do(t.Context(), "SENTINEL", "get-master-addr-by-name", "g").StringSlice()
		if strings.Join(answer, ":") != g.Master.Addr {
			return fmt.Errorf("got %v: %w", answer, err)
		}
		return nil
	})
	cliSays(t, lab.Run(t, nil, "master", "g", "--addr", httpAddr), 1, "password")
	node.Signal(syscall.SIGHUP)
	cliSays(t, lab.Run(t, []string{"REGENT_TOKEN=client pass 73"}, "group", "set", "g", "--quorum=1", "--addr", httpAddr), 0, `down-after +30s`)
	if code := node.Stop(); code != 0 {
		t.Errorf("SIGTERM ended the node with %d", code)
	}
	cliAwaitLog(t, node, `sentinel myid. has no effect`)
	for line := range strings.Lines(node.Log()) {
		if strings.HasPrefix(line, "--- ") { // The lab notes its signals in the log.
			continue
		}
		if !json.Valid([]byte(line)) || strings.Contains(line, "pass-72") || strings.Contains(line, "pass 73") {
			t.Errorf("this line is not JSON, or holds a password: %s", line)
		}
	}
	if after, _ := os.ReadFile(conf); string(after) != string(rewritten) {
		t.Errorf("the file has changed to %s", after)
	}
}

func TestServeSaysWhyItCannotStart(t *testing.T) {
	t.Parallel()
	running := lab.StartCluster(t, 1).Nodes[0]
	_, taken, _ := net.SplitHostPort(running.HTTPAddr)
	serve := func(flags ...string) lab.Result {
		return lab.Run(t, nil, append([]string{"serve", "--name", "n1", "--data-dir", t.TempDir(),
			"--port", fmt.Sprint(lab.Port(t)), "--http-port", fmt.Sprint(lab.Port(t)), "--peer-port", fmt.Sprint(lab.Port(t))}, flags...)...)
	}
	cliSays(t, serve("--http-port", taken), 1, "regent: [^\n]*"+taken+"[^\n]*in use")
	cliSays(t, serve("--data-dir", running.DataDir), 1, "regent: [^\n]*"+running.DataDir)
	cliSays(t, serve("--config", lab.Replace(t, filepath.Join(t.TempDir(), "regent.yaml"), "name: a\nprot: 1\n")), 1, `regent.yaml:2: .*did you mean "port"`)
	cliSays(t, serve("--prot", "1"), 2, `did you mean "--port"`)
}
