//go:build bench

package bench

import (
	"fmt"
	"net"
	"os/exec"
	"runtime"
	"slices"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

const (
	soakGroups  = 3
	soakSamples = 120
)

// A gauge is something that must not grow. The slack is for what comes and goes between two samples.
type gauge struct {
	label, unit, metric string
	scale, slack        float64
}

var gauges = []gauge{
	{"Resident memory", "MiB", "process_resident_memory_bytes", 1 << 20, 2},
	{"Goroutines", "", "go_goroutines", 1, 2},
	{"Open descriptors", "", "process_open_fds", 1, 2},
}

func soakPart(t *testing.T) []row { return soak(t, false) }

// gatewaySoakPart asks whether a short down-after raises false alarms, with all the load going through one gateway.
func gatewaySoakPart(t *testing.T) []row { return soak(t, true) }

func soak(t *testing.T, hasty bool) []row {
	c := lab.StartCluster(t, 3)
	groups := startFleet(t, soakGroups, lab.Config("save 5 1"))
	var settings api.SettingsPatch
	if hasty {
		settings.DownAfter = lab.Duration(hastyDownAfter)
	}
	var addrs []string
	for i, g := range groups {
		c.AddGroup(groupName(i), g, settings)
		addrs = append(addrs, g.Master.Addr)
	}
	// A node that leads for the first time opens connections and touches code, which is no growth.
	for _, n := range c.Nodes {
		c.MustCLI("cluster", "transfer", n.Name)
	}
	term := raftTerm(t, c)
	var gateway *lab.Gateway
	if hasty {
		gateway, addrs = startFleetGateway(t, c)
	}
	load := saturate(t, addrs)
	var ended float64
	var gatewayMemory []float64

	// readings holds three series for each gauge: the least, the middle and the most among the nodes. A leader
	// has more of everything, so a series for each node would show a change of leader as growth.
	readings := make([][3][]float64, len(gauges))
	tick := time.NewTicker(*soakTime / soakSamples)
	defer tick.Stop()
	for range soakSamples {
		<-tick.C
		for i, p := range load {
			if !p.Running() {
				t.Logf("part of the load ended early: %s", p.Log())
				ended, load[i] = ended+1, startSoakLoad(t, addrs[i])
			}
		}
		if hasty {
			gatewayMemory = append(gatewayMemory, usageOf(t, gateway.PID()).residentMiB)
		}
		values := make([][]float64, len(gauges))
		for _, n := range c.Nodes {
			metric := scrape(t, n)
			for i, g := range gauges {
				values[i] = append(values[i], metric(g.metric)/g.scale)
			}
		}
		for i := range gauges {
			for rank, value := range slices.Sorted(slices.Values(values[i])) {
				readings[i][rank] = append(readings[i][rank], value)
			}
		}
	}

	var failovers, commands, snapshots float64
	for i, g := range groups {
		history, err := c.Client().History(t.Context(), groupName(i))
		if err != nil {
			t.Fatal(err)
		}
		failovers += float64(len(history))
		for _, f := range history {
			t.Logf("%s: a %s at %s is %s: %s", f.Group, f.Kind, f.Started.Format(time.TimeOnly), f.Outcome, f.Reason)
		}
		info := g.Master.Info()
		commands += float64(info.Int("total_commands_processed"))
		snapshots += float64(info.Int("rdb_saves"))
	}
	if ended > 0 && failovers == 0 && !hasty {
		t.Error("part of the load ended early, with no failover")
	}

	total := func(label string, n float64) row {
		return pair{new(samples), &samples{values: []float64{n}}}.row(label, "")
	}
	rows := []row{
		total(fmt.Sprint("Failovers begun in ", *soakTime, either(hasty, fmt.Sprint(" at down-after ", hastyDownAfter), "")), failovers).
			wants("0", failovers == 0),
		total("Raft elections", float64(raftTerm(t, c)-term)),
		total("Commands a second on the masters", commands/soakTime.Seconds()),
		total("Snapshots saved by the masters", snapshots),
	}
	for i, g := range gauges {
		rows = append(rows, g.growth("a node", readings[i][:]...))
	}
	if hasty {
		rows = append(rows, gauges[0].growth("the gateway", gatewayMemory),
			total("Writes that the gateway left in doubt", gateway.Metric("regent_gateway_in_doubt_total{")),
			total("Errors that ended a load generator", ended).wants("0", ended == 0))
	}
	for i := range rows {
		rows[i].columns = [2]string{"Second quarter", "Last quarter, or in all"}
	}
	return rows
}

// growth compares the last quarter with the second, the first being warm-up, in the series that grew most.
func (g gauge) growth(whose string, all ...[]float64) row {
	const quarter = soakSamples / 4
	var worst pair
	grew := func(p pair) float64 { return p.regent.median() - p.base.median() }
	for i, series := range all {
		if p := (pair{&samples{values: series[quarter : 2*quarter]}, &samples{values: series[3*quarter:]}}); i == 0 || grew(p) > grew(worst) {
			worst = p
		}
	}
	return worst.row(g.label+" of "+whose, g.unit).
		wants("grows by at most "+withUnit(g.slack, g.unit), grew(worst) <= g.slack)
}

// startFleetGateway starts one gateway for all the soak's groups, and returns its address for each.
func startFleetGateway(t *testing.T, c *lab.Cluster) (*lab.Gateway, []string) {
	g := c.NewGateway(groupName(0), lab.Host{})
	addrs := []string{g.Addr}
	for i := 1; i < soakGroups; i++ {
		addrs = append(addrs, lab.Addr(t))
		g.Flags = append(g.Flags, "--listen", groupName(i)+"="+addrs[i])
	}
	g.Start()
	return g, addrs
}

// saturate starts a busy loop for each core, and returns writers that never rest on each address.
func saturate(t *testing.T, addrs []string) (load []*lab.Process) {
	for i := range runtime.NumCPU() {
		lab.StartProcess(t, fmt.Sprint("busy loop ", i), exec.Command("sh", "-c", "while :; do :; done"))
	}
	for _, addr := range addrs {
		load = append(load, startSoakLoad(t, addr))
	}
	return load
}

func startSoakLoad(t *testing.T, addr string) *lab.Process {
	host, port, _ := net.SplitHostPort(addr)
	return lab.StartProcess(t, "load on "+addr, exec.Command("redis-benchmark",
		"-h", host, "-p", port, "-l", "--csv", "-c", "20", "-t", "set,get", "-r", "200000", "-d", "200"))
}

func raftTerm(t *testing.T, c *lab.Cluster) uint64 {
	view, err := c.Leader().Client.Cluster(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return view.Term
}
