//go:build limits

package limits

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// oneGiB is the argument of ulimit under which every node here runs.
const oneGiB = "-d 1048576"

// ulimit runs up to five nodes under the cap on memory, and under more arguments of ulimit, such as "-n 1024".
func ulimit(more ...string) lab.NodeOption {
	script := "ulimit " + strings.Join(append(more, oneGiB), " && ulimit ") + ` && exec "$@"`
	return lab.OnHosts(slices.Repeat([]lab.Host{{Enter: []string{"sh", "-c", script, "sh"}}}, 5)...)
}

// capped is three nodes under the cap, which watch a master and two replicas as the group cache.
type capped struct {
	*lab.Cluster
	*lab.Group
	t *testing.T
}

// startCapped returns once the group is healthy. An option from ulimit replaces the plain cap.
func startCapped(t *testing.T, options ...lab.NodeOption) capped {
	t.Helper()
	if lab.Race() {
		t.Fatal("a node with the race detector cannot run under the cap; use make test-limits")
	}
	c := capped{lab.StartCluster(t, 3, append([]lab.NodeOption{ulimit()}, options...)...), lab.StartGroup(t, 2), t}
	c.Master.Fill(100)
	c.CatchUp()
	c.AddGroup("cache", c.Group, api.SettingsPatch{DownAfter: lab.Duration(2 * time.Second)})
	return c
}

// survives is called while the abuse goes on. It kills the master of cache, and checks that every node names a
// new one that has the data and takes writes, and that no node has ended. It logs each node's peak memory.
func (c capped) survives() {
	c.t.Helper()
	c.allRun()
	c.Master.Kill()
	lab.Eventually(c.t, "every node to name a new master that takes writes", func() error {
		c.t.Helper()
		c.allRun()
		addr, err := c.Lookup("cache")()
		if err != nil || addr == c.Master.Addr {
			return errors.Join(err, errors.New("the master is not known to have changed"))
		}
		master := c.At(addr).Client
		errs := []error{master.Get(c.t.Context(), "key:99").Err(), master.Set(c.t.Context(), "probe", 1, 0).Err()}
		for _, n := range c.Nodes {
			errs = append(errs, n.Names("cache", addr))
		}
		return errors.Join(errs...)
	})
	c.allRun()
	for _, n := range c.Nodes {
		c.t.Logf("%s held at most %d MiB", n.Name, peakMiB(c.t, n))
	}
}

// allRun ends the test if a node has ended.
func (c capped) allRun() {
	c.t.Helper()
	for _, n := range c.Nodes {
		if !n.Running() {
			c.t.Fatalf("%s has ended, with status %d", n.Name, n.Wait())
		}
	}
}

// peakMiB is the most memory that a running node or gateway has had resident.
func peakMiB(t *testing.T, n interface{ PID() int }) int {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.PID()))
	_, line, _ := strings.Cut(string(status), "VmHWM:")
	var kib int
	if _, scanErr := fmt.Sscan(line, &kib); scanErr != nil {
		t.Fatalf("the peak memory of process %d: %v", n.PID(), errors.Join(err, scanErr))
	}
	return kib >> 10
}
