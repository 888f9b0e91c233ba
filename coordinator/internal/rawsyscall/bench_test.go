//go:build bench && linux

package rawsyscall

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// BenchmarkLookups gives the CPU time that a whole node takes for a look-up, when built with and without this package.
// The two nodes take turns, so that both meet the same load on the machine.
func BenchmarkLookups(b *testing.B) {
	const lookupsPerTurn = 10_000
	nodes := map[string]*lab.Node{"raw": startNode(b, ""), "plain": startNode(b, "norawsyscall")}
	for _, clients := range []int{1, 50} {
		b.Run(fmt.Sprint("clients=", clients), func(b *testing.B) {
			spent := map[string]time.Duration{}
			for b.Loop() {
				for name, n := range nodes {
					host, port, _ := net.SplitHostPort(n.SentinelAddr)
					before := cpuTime(b, n.PID())
					run(b, exec.Command("redis-benchmark", "-h", host, "-p", port, "-c", fmt.Sprint(clients), "-n", fmt.Sprint(lookupsPerTurn),
						"SENTINEL", "get-master-addr-by-name", "cache"))
					spent[name] += cpuTime(b, n.PID()) - before
				}
			}
			b.ReportMetric(0, "ns/op")
			for name, total := range spent {
				b.ReportMetric(float64(total.Microseconds())/float64(b.N*lookupsPerTurn), name+"-µs/lookup")
			}
		})
	}
}

// startNode builds Regent with the tags, and starts a cluster of one that watches a group.
func startNode(b *testing.B, tags string) *lab.Node {
	binary := filepath.Join(b.TempDir(), "regent")
	build := exec.Command("go", "build", "-tags", tags, "-o", binary, "regent/cmd/regent")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	run(b, build)
	c := lab.StartCluster(b, 1, lab.Running(binary))
	c.AddGroup("cache", lab.StartGroup(b, 1), api.SettingsPatch{})
	return c.Nodes[0]
}

func run(b *testing.B, cmd *exec.Cmd) {
	if out, err := cmd.CombinedOutput(); err != nil {
		b.Fatalf("%v: %v\n%s", cmd, err, out)
	}
}

// cpuTime adds up how long the threads of a process have run. The process's own figure has steps of 10 ms.
func cpuTime(b *testing.B, pid int) (total time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	for _, path := range threads {
		var ran time.Duration
		stat, _ := os.ReadFile(path)
		_, _ = fmt.Sscan(string(stat), &ran)
		total += ran
	}
	if total == 0 {
		b.Fatalf("/proc has no schedstat for process %d", pid)
	}
	return total
}
