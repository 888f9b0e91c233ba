//go:build bench

package bench

import (
	"fmt"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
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

func soakPart(t *testing.T) []row {
	c := lab.StartCluster(t, 3)
	groups := startFleet(t, soakGroups, lab.Config("save 5 1"))
	for i, g := range groups {
		c.AddGroup(groupName(i), g, api.SettingsPatch{})
	}
	// A node that leads for the first time opens connections and touches code, which is no growth.
	for _, n := range c.Nodes {
		c.MustCLI("cluster", "transfer", n.Name)
	}
	term := raftTerm(t, c)
	load := saturate(t, groups)

	// readings holds three series for each gauge: the least, the middle and the most among the nodes. A leader
	// has more of everything, so a series for each node would show a change of leader as growth.
	readings := make([][3][]float64, len(gauges))
	tick := time.NewTicker(*soakTime / soakSamples)
	defer tick.Stop()
	for range soakSamples {
		<-tick.C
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
		info := g.Master.Info()
		commands += float64(info.Int("total_commands_processed"))
		snapshots += float64(info.Int("rdb_saves"))
	}
	for _, p := range load {
		if !p.Running() && failovers == 0 {
			t.Errorf("part of the load ended early: %s", p.Log())
		}
	}

	total := func(label string, n float64) row {
		return pair{new(samples), &samples{values: []float64{n}}}.row(label, "")
	}
	rows := []row{
		total(fmt.Sprint("Failovers begun in ", *soakTime), failovers).wants("0", failovers == 0),
		total("Raft elections", float64(raftTerm(t, c)-term)),
		total("Commands a second on the masters", commands/soakTime.Seconds()),
		total("Snapshots saved by the masters", snapshots),
	}
	for i, g := range gauges {
		rows = append(rows, g.growth(readings[i]))
	}
	for i := range rows {
		rows[i].columns = [2]string{"Second quarter", "Last quarter, or in all"}
	}
	return rows
}

// growth compares the last quarter with the second, the first being warm-up, in the series that grew most.
func (g gauge) growth(nodes [3][]float64) row {
	const quarter = soakSamples / 4
	var worst pair
	grew := func(p pair) float64 { return p.regent.median() - p.base.median() }
	for i, series := range nodes {
		if p := (pair{&samples{values: series[quarter : 2*quarter]}, &samples{values: series[3*quarter:]}}); i == 0 || grew(p) > grew(worst) {
			worst = p
		}
	}
	return worst.row(g.label+" of a node", g.unit).
		wants("grows by at most "+withUnit(g.slack, g.unit), grew(worst) <= g.slack)
}

// saturate starts a busy loop for each core, and writers that never rest on each master.
func saturate(t *testing.T, groups []*lab.Group) (load []*lab.Process) {
	for i := range runtime.NumCPU() {
		load = append(load, lab.StartProcess(t, fmt.Sprint("busy loop ", i), exec.Command("sh", "-c", "while :; do :; done")))
	}
	for _, g := range groups {
		load = append(load, lab.StartProcess(t, "load on "+g.Master.Addr, exec.Command("redis-benchmark",
			"-h", g.Master.Host, "-p", strconv.Itoa(g.Master.Port), "-l", "--csv", "-c", "20", "-t", "set,get", "-r", "200000", "-d", "200")))
	}
	return load
}

func raftTerm(t *testing.T, c *lab.Cluster) uint64 {
	view, err := c.Leader().Client.Cluster(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return view.Term
}
