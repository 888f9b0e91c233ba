//go:build bench

package bench

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"regent/test/lab"
)

func profilesDir(t *testing.T) string { return filepath.Join(resultsDir(t), "profiles") }

// buildProfiled builds regent with cmd/regent/profile.go, and makes that the binary which the lab runs.
func buildProfiled(t *testing.T) {
	path := filepath.Join(profilesDir(t), "regent")
	cmd := exec.Command("go", "build", "-buildvcs=false", "-tags", "bench", "-o", path, "./cmd/regent")
	cmd.Dir = lab.Root(t)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	t.Setenv("LAB_REGENT", path)
}

// A profiler collects the profiles of a cluster's nodes. Without -profile it does nothing.
type profiler struct {
	t    *testing.T
	dirs map[*lab.Node]string
}

// newProfiler must be called before the nodes start.
func newProfiler(t *testing.T, c *lab.Cluster) profiler {
	p := profiler{t, map[*lab.Node]string{}}
	if *profile {
		for _, n := range c.Nodes {
			dir, err := os.MkdirTemp(profilesDir(t), n.Name) //nolint:usetesting // A file is renamed from it, so it must be on the same file system.
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { os.RemoveAll(dir) })
			p.dirs[n], n.Env = dir, append(n.Env, "PROFILE_DIR="+dir)
		}
	}
	return p
}

// save keeps each node's profiles since the last call, as NAME-NODE.cpu and NAME-NODE.heap.
func (p profiler) save(name string) {
	for n := range p.dirs {
		n.Signal(syscall.SIGUSR1)
	}
	for n, dir := range p.dirs {
		for _, kind := range []string{"cpu", "heap"} {
			lab.Eventually(p.t, "the profile of "+n.Name, func() error {
				return os.Rename(filepath.Join(dir, kind+".pprof"), filepath.Join(profilesDir(p.t), fmt.Sprint(name, "-", n.Name, ".", kind)))
			})
		}
	}
}
