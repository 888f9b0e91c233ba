package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"regent/coordinator/api"
	"regent/test/lab"
)

// hookScript has a shell write the file: one that this process holds open for writing while another test
// forks could not be executed.
func hookScript(t *testing.T, body string) string {
	path := filepath.Join(t.TempDir(), "hook")
	if out, err := exec.Command("sh", "-c", `printf '#!/bin/sh\n%s\n' "$1" > "$0" && chmod +x "$0"`, path, body).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return path
}

// expectLines waits until the file's lines that hold the word are exactly these, in any order.
func expectLines(t *testing.T, path, word string, want ...string) {
	t.Helper()
	slices.Sort(want)
	lab.Eventually(t, "the calls of a hook", func() error {
		text, _ := os.ReadFile(path)
		got := slices.DeleteFunc(strings.Split(string(text), "\n"), func(line string) bool { return !strings.Contains(line, word) })
		if slices.Sort(got); !slices.Equal(got, want) {
			return fmt.Errorf("got %q, want %q", got, want)
		}
		return nil
	})
}

func TestHooksRunOnceOnEveryNode(t *testing.T) {
	t.Parallel()
	calls := filepath.Join(t.TempDir(), "calls")
	file, err := os.OpenFile(calls, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { file.Close() })
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var e struct{ Type, Node, To string }
		if json.NewDecoder(r.Body).Decode(&e) == nil && e.Type == "+switch-master" {
			fmt.Fprintln(file, "posted", e.Node, e.To)
		}
	}))
	t.Cleanup(receiver.Close)
	notify := hookScript(t, `echo "notified $1|$2|$REGENT_SECRET" >> `+calls)
	reconfig := hookScript(t, `echo "reconfigured $*" >> `+calls)
	// This one runs for as long as its node, and must hold up nothing.
	hanging := hookScript(t, `while kill -0 $PPID 2>/dev/null; do sleep 1; done`)

	g := lab.StartGroup(t, 1)
	c := lab.StartCluster(t, 3, lab.Secret("a-secret-for-the-hooks-test"), lab.ConfigFile("regent.yaml", fmt.Sprintf(`
hooks:
  - client-reconfig-script: %s
  - group: cache
    notification-script: %s
    client-reconfig-script: %s
    webhook: %s
`, hanging, notify, reconfig, receiver.URL)))
	c.AddGroup("cache", g, api.SettingsPatch{})

	var notified, reconfigured, posted []string
	switchOver := func(from, to *lab.Redis) {
		t.Helper()
		c.Healthy("cache", 1)
		c.MustCLI("failover", "cache")
		addrs := spaced(from) + " " + spaced(to)
		for i, role := range []string{"leader", "observer", "observer"} {
			notified = append(notified, "notified +switch-master|cache "+addrs+"|")
			reconfigured = append(reconfigured, "reconfigured cache "+role+" start "+addrs)
			posted = append(posted, "posted "+c.Nodes[i].Name+" "+to.Addr)
		}
		expectLines(t, calls, "notified +switch-master", notified...)
		expectLines(t, calls, "reconfigured", reconfigured...)
		expectLines(t, calls, "posted", posted...)
	}
	switchOver(g.Master, g.Replicas[0])
	if pending := lab.DialWire(t, c.Nodes[0].SentinelAddr).Do("SENTINEL PENDING-SCRIPTS").String(); !strings.Contains(pending, hanging) {
		t.Errorf("the pending scripts are %s", pending)
	}

	t.Log("every node replays its log, and the next switchover adds only its own calls")
	c.Kill()
	c.Start()
	c.Leader()
	switchOver(g.Replicas[0], g.Master)
	expectLines(t, calls, "+try-failover", slices.Concat(
		slices.Repeat([]string{"notified +try-failover|master cache " + spaced(g.Master) + "|"}, 3),
		slices.Repeat([]string{"notified +try-failover|master cache " + spaced(g.Replicas[0]) + "|"}, 3))...)
}
