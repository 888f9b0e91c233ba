//go:build bench

package bench

import (
	"errors"
	"fmt"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"regent/test/lab"
)

// idlePeriod covers one of Sentinel's INFO rounds.
const idlePeriod = 10 * time.Second

// startFleet starts groups of three, many at a time because each mostly waits for its first sync.
func startFleet(t *testing.T, size int, options ...lab.RedisOption) []*lab.Group {
	groups := make([]*lab.Group, size)
	var starting errgroup.Group
	starting.SetLimit(32)
	for i := range groups {
		starting.Go(func() error {
			if !t.Failed() {
				groups[i] = lab.StartGroup(t, 2, options...)
			}
			return nil
		})
	}
	_ = starting.Wait()
	if t.Failed() {
		t.Fatal("the fleet did not start; three servers a group may need a higher ulimit -n and ulimit -u")
	}
	return groups
}

// fleetFigures has a sample for each run. CPU and memory are those of the node that used most.
type fleetFigures struct{ cpu, memory, failover, idleGossip, failoverGossip samples }

func (f *fleetFigures) measure(t *testing.T, sys system, size int, downAfter time.Duration, options ...lab.RedisOption) {
	t.Run(fmt.Sprint(sys.name, "-", size), func(t *testing.T) {
		groups, tr := startFleet(t, size, options...), sys.start(t)
		tr.watch(downAfter, 0, groups...)
		offBeat()

		gossip, before, start := tr.gossipBytes(), tr.usage(), time.Now()
		time.Sleep(idlePeriod)
		var cpu, memory float64
		elapsed := time.Since(start).Seconds()
		for i, after := range tr.usage() {
			cpu = max(cpu, 100*(after.cpu-before[i].cpu).Seconds()/elapsed)
			memory = max(memory, after.residentMiB)
		}
		f.cpu.add(cpu)
		f.memory.add(memory)
		idle := tr.gossipBytes()
		f.idleGossip.add((idle - gossip) / 1024 / elapsed)

		f.failover.addTime(timeToWrite(t, tr.addrs, groups, func() { killMasters(groups) }))
		f.failoverGossip.add((tr.gossipBytes() - idle) / 1024)
		// Ending thousands of servers one by one, beside coordinators that take notice, would take minutes.
		for _, p := range tr.processes {
			p.Kill()
		}
	})
}

func fleetPart(t *testing.T) []row {
	var s, r fleetFigures
	for range slowRuns() {
		s.measure(t, sentinel, *fleetSize, downAfter)
		r.measure(t, regent, *fleetSize, downAfter)
	}
	label := fmt.Sprintf("%d groups, all masters killed at once, until all take writes", *fleetSize)
	return []row{
		pair{&s.failover, &r.failover}.fraction(label, "ms", 10).charted(fmt.Sprintf("%d masters crash at once", *fleetSize)),
		pair{&s.cpu, &r.cpu}.row("Idle CPU of the busiest node", "% of a core").wants("at most 2×", r.cpu.median() <= 2*s.cpu.median()),
		pair{&s.memory, &r.memory}.row("Resident memory of the largest node", "MiB").wants("at most 64 MiB", r.memory.median() <= 64),
	}
}

// scalePart compares Regent with itself. At their usual ten ticks a second, thousands of idle servers
// would fill two cores, so both fleets run at one. Nodes that share those cores with them can wait longer
// for a turn than the default election time-out.
func scalePart(t *testing.T) []row {
	var small, large fleetFigures
	var smallFloor, largeFloor samples
	calm := lab.Config("hz 1", "jemalloc-bg-thread no")
	patient := regentWith("--election-timeout", scaleElection.String())
	small.measure(t, patient, *fleetSize, *scaleDownAfter, calm)
	large.measure(t, patient, 10**fleetSize, *scaleDownAfter, calm)
	measureFloor(t, &smallFloor, *fleetSize, calm)
	measureFloor(t, &largeFloor, 10**fleetSize, calm)
	compare := func(label, unit string, small, large *samples) row {
		r := pair{small, large}.row(label, unit)
		r.columns = [2]string{fmt.Sprint(number(float64(*fleetSize)), " groups"), fmt.Sprint(number(float64(10**fleetSize)), " groups")}
		return r
	}
	grows := func(label, unit string, small, large *samples) row {
		return compare(label, unit, small, large).wants("at most 10×", large.median() <= 10*small.median())
	}
	return []row{
		grows(fmt.Sprint("Idle CPU of the busiest node, at a down-after of ", *scaleDownAfter), "% of a core", &small.cpu, &large.cpu),
		grows("Resident memory of the largest node", "MiB", &small.memory, &large.memory),
		grows("Gossip sent by all nodes when idle", "KiB/s", &small.idleGossip, &large.idleGossip),
		grows("Gossip sent by all nodes during the failovers", "KiB", &small.failoverGossip, &large.failoverGossip),
		grows("All masters killed at once, until all take writes", "ms", &small.failover, &large.failover),
		compare("The same with no coordinator: the kills, one promotion a group, and the writes", "ms", &smallFloor, &largeFloor),
	}
}

// measureFloor takes the time that the machine needs for a fleet's failover if nothing is detected or decided.
func measureFloor(t *testing.T, floor *samples, size int, options ...lab.RedisOption) {
	t.Run(fmt.Sprint("floor-", size), func(t *testing.T) {
		groups := startFleet(t, size, options...)
		heirs := make([]*lab.Conn, size)
		for i, g := range groups {
			heirs[i] = dial(t, g.Replicas[0].Addr)
		}
		offBeat()
		start := time.Now()
		killMasters(groups)
		for _, heir := range heirs {
			// If this fails, so does the read.
			_ = heir.Send("REPLICAOF", "NO", "ONE")
		}
		for i, heir := range heirs {
			_, err := heir.Receive()
			if err = errors.Join(err, write(groups[i].Replicas[0].Addr)); err != nil {
				t.Fatal(err)
			}
		}
		floor.addTime(time.Since(start))
	})
}

func killMasters(groups []*lab.Group) {
	for _, g := range groups {
		g.Master.Signal(syscall.SIGKILL)
	}
}
