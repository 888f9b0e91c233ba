//go:build bench

package bench

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"regent/test/lab"
)

// usage is what the operating system has charged to a process.
type usage struct {
	cpu         time.Duration
	residentMiB float64
}

func (tr *trio) usage() (all []usage) {
	for _, p := range tr.processes {
		all = append(all, usageOf(tr.t, p.PID()))
	}
	return all
}

func usageOf(t *testing.T, pid int) usage {
	if stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid)); err == nil {
		// proc(5) numbers the fields from 1, and the third is the first after the name.
		fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
		field := func(n int) float64 { return parseNumber(t, fields[n-3]) }
		const tick = 10 * time.Millisecond
		return usage{max(time.Duration(field(14)+field(15))*tick, threadTime(pid)), field(24) * float64(os.Getpagesize()) / (1 << 20)}
	}
	out, err := exec.Command("ps", "-o", "time=", "-o", "rss=", "-p", strconv.Itoa(pid)).Output()
	var minutes, seconds, kib float64
	if err == nil {
		_, err = fmt.Sscanf(strings.TrimSpace(string(out)), "%f:%f %f", &minutes, &seconds, &kib)
	}
	if err != nil {
		t.Fatalf("read the usage of process %d: %v", pid, err)
	}
	return usage{time.Duration((60*minutes + seconds) * float64(time.Second)), kib / 1024}
}

// threadTime adds up the CPU time of a process's threads, which Linux gives in nanoseconds. It lacks that of threads
// which have ended, and is 0 on a kernel without these files.
func threadTime(pid int) (sum time.Duration) {
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	for _, file := range files {
		var running time.Duration
		text, _ := os.ReadFile(file)
		_, _ = fmt.Sscan(string(text), &running)
		sum += running
	}
	return sum
}

func parseNumber(t *testing.T, text string) float64 {
	n, err := strconv.ParseFloat(text, 64)
	if err != nil {
		t.Fatal(err)
	}
	return n
}

// gossipBytes is what all of Regent's nodes have sent as gossip, and 0 for Sentinel.
func (tr *trio) gossipBytes() (sum float64) {
	if tr.cluster != nil {
		for _, n := range tr.cluster.Nodes {
			sum += scrape(tr.t, n)("regent_gossip_sent_bytes_total")
		}
	}
	return sum
}

// scrape reads a node's metrics, and returns a function that sums those with a name.
func scrape(t *testing.T, n *lab.Node) func(name string) float64 {
	resp, err := (&http.Client{Timeout: lab.Patience}).Get("http://" + n.HTTPAddr + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		t.Fatal(err)
	}
	return func(name string) (sum float64) {
		found := false
		for line := range strings.Lines(string(text)) {
			if strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{") {
				sum, found = sum+parseNumber(t, strings.TrimSpace(line[strings.LastIndexByte(line, ' '):])), true
			}
		}
		if !found {
			t.Fatalf("%s has no metric %s", n.Name, name)
		}
		return sum
	}
}
