//go:build bench

package bench

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"regent/coordinator/api"
	"regent/test/lab"
	"regent/test/standin"
)

// quietPeriod is how long a node keeps a connection for stamps, and also how often it reads the whole of INFO.
// The idle figures are taken over one such period, after another.
const quietPeriod = 5 * time.Second

// aloneFigures has a sample for each run at one size. All but elections are divided by the number of groups.
type aloneFigures struct {
	size                                  int
	writable, repointed, cpu, standInCPU  samples
	addingCPU, idleCPU, idleStandInCPU    samples
	memory, idleGossip, gossip, elections samples
}

// alonePart compares Regent with itself, on simulated servers and at its default settings.
func alonePart(t *testing.T) []row {
	largest, reason := largestFleet(t)
	fmt.Printf("The stand-in can serve %s groups here, which is set by %s.\n", number(float64(largest)), reason)
	var all []*aloneFigures
	for i, size := range fleetSizes(t) {
		f := &aloneFigures{size: size}
		// A small fleet's failover is short, so it varies most.
		for run := range []int{*runs, slowRuns(), 1}[min(i, 2)] {
			t.Run(fmt.Sprint(size, "-", run+1), func(t *testing.T) { f.measure(t, run+1) })
		}
		all = append(all, f)
	}
	each := func(label, unit string, figure func(*aloneFigures) *samples) row {
		return rowBySize(label, unit, all, figure)
	}
	linear := func(r row) row {
		if len(all) < 2 {
			return r
		}
		return r.wants("at most 1.3×", r.medians[1] <= 1.3*r.medians[0])
	}
	elections := "Raft elections in the whole run"
	if *electionTimeout > 0 {
		elections += fmt.Sprint(", at an `election-timeout` of ", *electionTimeout)
	}
	return []row{
		linear(each("Time until all take writes", "µs", func(f *aloneFigures) *samples { return &f.writable })),
		linear(each("Time until all are repointed", "µs", func(f *aloneFigures) *samples { return &f.repointed })),
		linear(each("CPU of the nodes until then", "µs", func(f *aloneFigures) *samples { return &f.cpu })),
		each("CPU of the stand-in and the client until then", "µs", func(f *aloneFigures) *samples { return &f.standInCPU }),
		each("Gossip sent until then", "B", func(f *aloneFigures) *samples { return &f.gossip }),
		each("CPU of the nodes to add the group", "µs", func(f *aloneFigures) *samples { return &f.addingCPU }),
		each("Idle CPU of the nodes", "µs/s", func(f *aloneFigures) *samples { return &f.idleCPU }),
		each("Idle CPU of the stand-in", "µs/s", func(f *aloneFigures) *samples { return &f.idleStandInCPU }),
		each("Idle gossip", "B/s", func(f *aloneFigures) *samples { return &f.idleGossip }),
		each("Resident memory of the largest node", "KiB", func(f *aloneFigures) *samples { return &f.memory }),
		each(elections, "", func(f *aloneFigures) *samples { return &f.elections }).withoutRatio(),
	}
}

// rowBySize has a column for each size. Its ratio is of the first two.
func rowBySize(label, unit string, all []*aloneFigures, figure func(*aloneFigures) *samples) row {
	heading := func(f *aloneFigures) string { return number(float64(f.size)) + " groups" }
	by := func(f *aloneFigures) row { return pair{new(samples), figure(f)}.row(label, unit) }
	if len(all) == 1 {
		r := by(all[0])
		r.columns[1] = heading(all[0])
		return r
	}
	r := pair{figure(all[0]), figure(all[1])}.row(label, unit)
	r.columns = [2]string{heading(all[0]), heading(all[1])}
	var counts []string
	for i, f := range all {
		if counts = append(counts, by(f).runs); i >= 2 {
			r.moreColumns, r.moreCells = append(r.moreColumns, heading(f)), append(r.moreCells, by(f).cells[1])
		}
	}
	r.runs = strings.Join(counts, ", ")
	return r
}

// A reading is what has been used up to a moment.
type reading struct {
	at                 time.Time
	nodeCPU, ownCPU    time.Duration
	largestResidentMiB float64
}

func (tr *trio) read() reading {
	r := reading{at: time.Now(), ownCPU: usageOf(tr.t, os.Getpid()).cpu}
	for _, u := range tr.usage() {
		r.nodeCPU += u.cpu
		r.largestResidentMiB = max(r.largestResidentMiB, u.residentMiB)
	}
	return r
}

// measure makes one run. It records nothing unless every group ends as it should.
func (f *aloneFigures) measure(t *testing.T, run int) {
	groups := make([]*standin.Group, f.size)
	for i := range groups {
		groups[i] = standin.StartGroup(t, standin.PingPeriod)
		if err := write(groups[i].Master.Addr); err != nil {
			t.Fatal(err)
		}
	}
	var flags []string
	if *electionTimeout > 0 {
		flags = []string{"--election-timeout", electionTimeout.String()}
	}
	c := lab.NewCluster(t, 3, lab.Flags(flags...))
	profiles := newProfiler(t, c)
	saveProfiles := func(phase string) { profiles.save(fmt.Sprint(f.size, "-", phase, "-", run)) }
	c.Start()
	awaitVoters(t, c)
	tr, term := regentTrio(t, c), raftTerm(t, c)

	empty := tr.read()
	addGroups(t, c, groups)
	added := tr.read()
	awaitGroups(t, c, f.size, "healthy", func(g api.Group) error { return errors.Join(lab.IsHealthy(2)(g), undiagnosed(g, "")) })
	saveProfiles("add")
	client := newSwitchClient(t, c.Followers()[0].SentinelAddr)
	// Reading the metrics of many groups is much work for a node, so it is kept away from what is timed.
	gossipAtRest, restBegan := tr.gossipBytes(), time.Now()
	time.Sleep(quietPeriod)
	saveProfiles("settle")

	idleFrom := tr.read()
	time.Sleep(quietPeriod)
	idleTo := tr.read()
	saveProfiles("idle")
	gossipBefore := tr.gossipBytes()
	idleGossip := (gossipBefore - gossipAtRest) / time.Since(restBegan).Seconds()
	offBeat()
	saveProfiles("pause")

	start := tr.read()
	writable := crashAll(t, groups, client)
	end := tr.read()
	saveProfiles("failover")
	gossip := tr.gossipBytes() - gossipBefore
	checkFailovers(t, c, groups)
	if t.Failed() {
		return
	}

	size, idleSeconds := float64(f.size), idleTo.at.Sub(idleFrom.at).Seconds()
	microseconds := func(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) / size }
	f.writable.add(microseconds(writable.Sub(start.at)))
	f.repointed.add(microseconds(end.at.Sub(start.at)))
	f.cpu.add(microseconds(end.nodeCPU - start.nodeCPU))
	f.standInCPU.add(microseconds(end.ownCPU - start.ownCPU))
	f.gossip.add(gossip / size)
	f.addingCPU.add(microseconds(added.nodeCPU - empty.nodeCPU))
	f.idleCPU.add(microseconds(idleTo.nodeCPU-idleFrom.nodeCPU) / idleSeconds)
	f.idleStandInCPU.add(microseconds(idleTo.ownCPU-idleFrom.ownCPU) / idleSeconds)
	f.idleGossip.add(idleGossip / size)
	f.memory.add(idleTo.largestResidentMiB * 1024 / size)
	f.elections.add(float64(raftTerm(t, c) - term))
}

// crashAll kills every master. It returns once all groups are repointed, with the time by which all had taken a write.
func crashAll(t *testing.T, groups []*standin.Group, client switchClient) (writable time.Time) {
	var killing sync.WaitGroup
	defer killing.Wait()
	for _, g := range groups {
		killing.Go(g.Master.Kill)
	}
	if err := client.writeToAll(len(groups)); err != nil {
		t.Fatal(err)
	}
	writable = time.Now()
	for i, g := range groups {
		for !g.Repointed() {
			if time.Since(writable) > giveUp {
				t.Fatalf("%s was not repointed within %s", groupName(i), giveUp)
			}
			time.Sleep(time.Millisecond)
		}
	}
	return writable
}

func awaitVoters(t *testing.T, c *lab.Cluster) {
	lab.Eventually(t, "every node to vote", func() error {
		view, err := c.Leader().Client.Cluster(t.Context())
		if err == nil && view.FailureTolerance < 1 {
			err = fmt.Errorf("the nodes are %+v", view.Nodes)
		}
		return err
	})
}

// addGroups uses one API client, since each holds descriptors that the stand-in needs.
func addGroups(t *testing.T, c *lab.Cluster, groups []*standin.Group) {
	client := c.Leader().Client
	adding, ctx := errgroup.WithContext(t.Context())
	adding.SetLimit(16)
	for i, g := range groups {
		if ctx.Err() != nil {
			break
		}
		adding.Go(func() error {
			return lab.Poll(lab.Patience, func() error {
				_, _, err := client.AddGroup(t.Context(), groupName(i), api.GroupSpec{Addr: g.Master.Addr})
				return err
			})
		})
	}
	if err := adding.Wait(); err != nil {
		t.Fatalf("add the groups: %v", err)
	}
}

// awaitGroups waits until every group passes the check on each node.
func awaitGroups(t *testing.T, c *lab.Cluster, size int, what string, check func(api.Group) error) {
	for _, n := range c.Nodes {
		for i := range size {
			lab.Eventually(t, fmt.Sprint(n.Name, " to find ", groupName(i), " ", what), func() error {
				g, err := n.Client.Group(t.Context(), groupName(i))
				if err != nil {
					return err
				}
				if err := check(g); err != nil {
					return fmt.Errorf("%w\n%s", err, lab.Describe(g))
				}
				return nil
			})
		}
	}
}

// undiagnosed allows only a diagnosis of the server that was killed, if any was.
func undiagnosed(g api.Group, killed string) error {
	if slices.ContainsFunc(g.Diagnoses, func(d api.Diagnosis) bool { return killed == "" || d.Instance != killed }) {
		return errors.New("it has a diagnosis")
	}
	return nil
}

// checkFailovers makes sure that what was timed is one ordinary failover of each group, after a proven crash.
func checkFailovers(t *testing.T, c *lab.Cluster, groups []*standin.Group) {
	killed := map[string]string{}
	for i, g := range groups {
		killed[groupName(i)] = g.Master.Addr
	}
	awaitGroups(t, c, len(groups), "failed over", func(g api.Group) error {
		if g.Master == killed[g.Name] || g.Failover != nil {
			return errors.New("its failover has not ended")
		}
		return undiagnosed(g, killed[g.Name])
	})
	client := c.Leader().Client
	for i := range groups {
		history, err := client.History(t.Context(), groupName(i))
		if err != nil || len(history) != 1 || history[0].Cause != "crash" || history[0].Outcome != api.OutcomeDone {
			t.Fatalf("%s has the history %+v, %v; want one completed failover after a crash", groupName(i), history, err)
		}
	}
}
