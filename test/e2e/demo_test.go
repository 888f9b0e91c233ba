package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"regent/test/lab"
)

// demoLeftovers fails while a file or a process of the demo that ran in tmp remains.
func demoLeftovers(tmp string, addrs ...string) error {
	if files, err := os.ReadDir(tmp); err != nil || len(files) > 0 {
		return fmt.Errorf("the files %v remain: %w", files, err)
	}
	processes, err := exec.Command("ps", "axww", "-o", "args").Output()
	for line := range strings.Lines(string(processes)) {
		// Redis replaces its arguments with its address.
		for _, mark := range append(addrs, tmp) {
			if strings.Contains(line, mark) {
				return fmt.Errorf("this remains: %s", line)
			}
		}
	}
	return err
}

func TestDemoTellsItsStoryWithValkeyAlone(t *testing.T) {
	t.Parallel()
	tmp, bin := t.TempDir(), t.TempDir()
	env := []string{"TMPDIR=" + tmp, "PATH=" + bin, "REGENT_CONFIG=/not/for/the/demo"}
	cliSays(t, lab.Run(t, env, "demo", "--once"), 1, "needs redis-server or valkey-server")

	redis, err := exec.LookPath("redis-server")
	if err == nil {
		err = os.Symlink(redis, filepath.Join(bin, "valkey-server"))
	}
	if err != nil {
		t.Fatal(err)
	}
	r := cliSays(t, lab.Run(t, env, "demo", "--once", "--json"), 0,
		`Live page: http://127.0.0.1:\d+/.*kill -9.* +park .* +promote .* +announce .*Lost writes: 0 of [\d,]+ acknowledged.*Errors: [01]\. Reconnections: 0.*INDOUBT.*made it a replica within`)
	result := cliJSON[struct {
		Acknowledged, Lost, Errors, Reconnections int
		InDoubt                                   int `json:"in_doubt"`
		Failover                                  struct{ From, To string }
	}](t, r)
	if f := result.Failover; f.From == f.To || result.Acknowledged < 500 || result.Lost+result.Reconnections > 0 || result.Errors != result.InDoubt {
		t.Errorf("got %+v", result)
	}
	if err := demoLeftovers(tmp); err != nil {
		t.Error(err)
	}
}

func TestDemoLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	start := func(t *testing.T) (*lab.Process, string) {
		t.Parallel()
		tmp := t.TempDir()
		cmd := lab.Command(t, []string{"TMPDIR=" + tmp}, "demo")
		cmd.Dir = t.TempDir()
		return lab.StartProcess(t, "demo", cmd), tmp
	}
	t.Run("Ctrl-C once it has been tried", func(t *testing.T) {
		demo, tmp := start(t)
		told := cliAwaitLog(t, demo, `export (REGENT_ADDR=\S+).*-cli -p (\d+) [^\n]*# the gateway.*Ctrl-C`)
		env, gateway := told[1:2], "127.0.0.1:"+told[2]
		awaitStatus(t, env, `gateway +`+gateway+` +- +yes +serving`)
		if n, err := lab.NewClient(t, gateway, "").Incr(t.Context(), "counter").Result(); n != 1 || err != nil {
			t.Errorf("INCR through the gateway gives %d, %v", n, err)
		}
		master := strings.TrimSpace(cliSays(t, lab.Run(t, env, "master", "demo"), 0, `^127.0.0.1:\d+\n$`).Stdout)
		if demoLeftovers(t.TempDir(), master) == nil {
			t.Fatal("the check for leftovers does not see a running master")
		}
		demo.Signal(syscall.SIGINT)
		if code, err := demo.Wait(), demoLeftovers(tmp, master, gateway); code != 0 || err != nil {
			t.Errorf("it ended with %d, and %v", code, err)
		}
	})
	t.Run("kill -9", func(t *testing.T) {
		demo, tmp := start(t)
		master := cliAwaitLog(t, demo, `group add demo (\S+) `)[1]
		demo.Kill()
		lab.Eventually(t, "the clean-up", func() error { return demoLeftovers(tmp, master) })
	})
}
