//go:build bench

package bench

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"regent/test/lab"
)

// A front is a way for a client with one plain address to reach the master. Its name heads its column.
type front string

const (
	viaHAProxy   front = "HAProxy"
	viaGateway   front = "Gateway"
	viaDurable   front = "Durable gateway"
	viaTwemproxy front = "twemproxy"
	straight     front = "Straight to Redis"
)

// A door is a front that is running: its address, and the process that listens there.
type door struct {
	addr string
	*lab.Process
}

// startGatewayTrial starts three nodes that watch a master with two replicas.
func startGatewayTrial(t *testing.T, downAfter time.Duration, minAcks int) trial {
	tr := trial{group: lab.StartGroup(t, 2), trio: startRegent(t)}
	tr.watch(downAfter, minAcks, tr.group)
	return tr
}

// open starts a front, and waits until it takes a write.
func (tr trial) open(t *testing.T, f front) (d door) {
	switch f {
	case viaHAProxy:
		d = tr.startHAProxy(t)
	case viaTwemproxy:
		d = tr.startTwemproxy(t)
	case straight:
		d = door{tr.group.Master.Addr, tr.group.Master.Process}
	case viaGateway, viaDurable:
		g := tr.cluster.NewGateway(groupName(0), lab.Host{}, fmt.Sprint("--durable=", f == viaDurable))
		g.Start()
		d = door{g.Addr, g.Process}
	}
	lab.Eventually(t, string(f)+" to take a write", func() error { return write(d.addr) })
	return d
}

// startHAProxy runs the configuration that Regent ships, with only its addresses and the group's name changed.
func (tr trial) startHAProxy(t *testing.T) door {
	shipped, err := os.ReadFile(filepath.Join(lab.Root(t), "deploy", "haproxy.cfg"))
	if err != nil {
		t.Fatal(err)
	}
	addr := lab.Addr(t)
	moves := []string{"mymaster", groupName(0), "127.0.0.1:6380", addr, "127.0.0.1:6381", lab.Addr(t), "6382", fmt.Sprint(lab.Port(t))}
	for i, server := range tr.group.All() {
		moves = append(moves, fmt.Sprintf("10.0.1.%d:6379", i+1), server.Addr, fmt.Sprintf("10.0.0.%d:27379", i+1), tr.cluster.Nodes[i].HTTPAddr)
	}
	config := strings.NewReplacer(moves...).Replace(string(shipped))
	for _, host := range regexp.MustCompile(`(?m)^\s*(?:server|bind) .*?(\S+):\d+$`).FindAllStringSubmatch(config, -1) {
		if host[1] != "127.0.0.1" {
			t.Fatalf("the benchmark has not moved this to loopback: %s", host[0])
		}
	}
	path := filepath.Join(t.TempDir(), "haproxy.cfg")
	writeFile(t, path, config)
	return door{addr, lab.StartProcess(t, "haproxy", exec.Command(daemon(t, "haproxy"), "-db", "-f", path))}
}

// startTwemproxy names the master, since twemproxy cannot follow one.
func (tr trial) startTwemproxy(t *testing.T) door {
	addr, path := lab.Addr(t), filepath.Join(t.TempDir(), "nutcracker.yml")
	writeFile(t, path, fmt.Sprintf("bench:\n  listen: %s\n  redis: true\n  servers:\n    - %s:1\n", addr, tr.group.Master.Addr))
	return door{addr, lab.StartProcess(t, "twemproxy", exec.Command(daemon(t, "nutcracker"), "--conf-file", path, "--output", path+".log",
		"--pid-file", path+".pid", "--stats-addr", "127.0.0.1", "--stats-port", fmt.Sprint(lab.Port(t))))}
}

// daemon finds a program that Debian keeps where only root's PATH looks.
func daemon(t *testing.T, name string) string {
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	t.Fatalf("%s is not installed; run scripts/need.sh haproxy nutcracker", name)
	return ""
}

// A comparison holds one figure's samples for each front of a table. The first two give the ratio.
type comparison struct {
	fronts []front
	of     map[front]*samples
}

func compare(fronts []front) comparison {
	c := comparison{fronts, map[front]*samples{}}
	for _, f := range fronts {
		c.of[f] = new(samples)
	}
	return c
}

func (c comparison) row(label, unit string) row { return c.describe(label, unit, (*samples).most) }
func (c comparison) rate(label string) row      { return c.describe(label, "", (*samples).least) }

func (c comparison) describe(label, unit string, worst func(*samples) float64) row {
	r := pair{c.of[c.fronts[0]], c.of[c.fronts[1]]}.describe(label, unit, worst)
	r.columns = [2]string{string(c.fronts[0]), string(c.fronts[1])}
	for _, f := range c.fronts[2:] {
		r.moreColumns, r.moreCells = append(r.moreColumns, string(f)), append(r.moreCells, c.of[f].cell(unit, worst))
	}
	return r
}

// inTurn gives each front the first place in some round, so that none always follows the same other.
func inTurn(fronts []front, round int) []front {
	first := round % len(fronts)
	return append(append([]front{}, fronts[first:]...), fronts[:first]...)
}
