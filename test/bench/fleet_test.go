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
type fleetFigures struct{ cpu, memory, failover samples }

func (f *fleetFigures) measure(t *testing.T, sys system, size int) {
	t.Run(fmt.Sprint(sys.name, "-", size), func(t *testing.T) {
		groups, tr := startFleet(t, size), sys.start(t)
		tr.watch(downAfter, 0, groups...)
		offBeat()

		before, start := tr.usage(), time.Now()
		time.Sleep(idlePeriod)
		var cpu, memory float64
		elapsed := time.Since(start).Seconds()
		for i, after := range tr.usage() {
			cpu = max(cpu, 100*(after.cpu-before[i].cpu).Seconds()/elapsed)
			memory = max(memory, after.residentMiB)
		}
		f.cpu.add(cpu)
		f.memory.add(memory)

		f.failover.addTime(tr.timeMassFailover(groups))
	})
}

// timeMassFailover kills every master, and then the coordinators.
func (tr *trio) timeMassFailover(groups []*lab.Group) time.Duration {
	took := timeToWrite(tr.t, tr.addrs, groups, func() { killMasters(groups) })
	// Ending hundreds of servers one by one is slow beside coordinators that take notice.
	for _, p := range tr.processes {
		p.Kill()
	}
	return took
}

// The comparison with the floor is of the failover's own work, so its servers and nodes do little else.
var calmServers = lab.Config("hz 1", "jemalloc-bg-thread no")

const calmDownAfter = 10 * time.Second

func measureCalm(t *testing.T, failover *samples, size int) {
	t.Run(fmt.Sprint("calm-", size), func(t *testing.T) {
		groups, tr := startFleet(t, size, calmServers), regent.start(t)
		tr.watch(calmDownAfter, 0, groups...)
		time.Sleep(idlePeriod)
		offBeat()
		failover.addTime(tr.timeMassFailover(groups))
	})
}

func fleetPart(t *testing.T) []row {
	var s, r fleetFigures
	var floor, calm samples
	for range slowRuns() {
		s.measure(t, sentinel, *fleetSize)
		r.measure(t, regent, *fleetSize)
		measureCalm(t, &calm, *fleetSize)
		measureFloor(t, &floor, *fleetSize)
	}
	label := fmt.Sprintf("%d groups, all masters killed at once, until all take writes", *fleetSize)
	return []row{
		pair{&s.failover, &r.failover}.fraction(label, "ms", 10.4).charted(fmt.Sprintf("%d masters crash at once", *fleetSize)),
		pair{&floor, &calm}.row("The same on calm servers, with the floor in Sentinel's column", "ms").wants("at most 2.6×", calm.median() <= 2.6*floor.median()),
		pair{&s.cpu, &r.cpu}.row("Idle CPU of the busiest node", "% of a core").wants("at most 1.5×", r.cpu.median() <= 1.5*s.cpu.median()),
		pair{&s.memory, &r.memory}.row("Resident memory of the largest node", "MiB").wants("at most 36 MiB", r.memory.median() <= 36),
	}
}

// measureFloor takes the time that the machine needs for a fleet's failover if nothing is detected or decided.
func measureFloor(t *testing.T, floor *samples, size int) {
	t.Run(fmt.Sprint("floor-", size), func(t *testing.T) {
		groups := startFleet(t, size, calmServers)
		promoted := make([]*lab.Conn, size)
		for i, g := range groups {
			promoted[i] = dial(t, g.Replicas[0].Addr)
		}
		offBeat()
		start := time.Now()
		killMasters(groups)
		for _, replica := range promoted {
			// If this fails, so does the read.
			_ = replica.Send("REPLICAOF", "NO", "ONE")
		}
		for i, replica := range promoted {
			_, err := replica.Receive()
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
