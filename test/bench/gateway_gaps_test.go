//go:build bench

package bench

import (
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// twemproxy cannot follow a master, and nor can a client that goes straight to one.
var gapFronts = []front{viaHAProxy, viaGateway, viaDurable}

// hastyDownAfter is the short setting that the gateway's gap is also given at, and that its soak tries.
const hastyDownAfter = 200 * time.Millisecond

// An upset is a change of master under a crowd.
type upset struct {
	label   string
	clients int
	// period is the time between a client's writes, or 0 for no rest.
	period    time.Duration
	downAfter time.Duration
	// prepare does what takes time, and returns the fault. The servers that the fault leaves awake must then settle.
	prepare func(*testing.T, trial) (fault func())
	// planned is set for a switchover, in which nothing may be lost.
	planned bool
	target  time.Duration
}

func upsets() []upset {
	many := number(float64(*clientCount))
	all := []upset{
		{fmt.Sprintf("Switchover, %d clients", busyClients), busyClients, 0, downAfter, switchOver, true, 30 * time.Millisecond},
		{"Switchover, " + many + " clients that write twice a second", *clientCount, time.Second / 2, downAfter, switchOver, true, 150 * time.Millisecond},
		{"Switchover, " + many + " clients that never rest", *clientCount, 0, downAfter, switchOver, true, 150 * time.Millisecond},
		{"`kill -9` of the master", busyClients, 0, downAfter, killMaster, false, 40 * time.Millisecond},
	}
	for _, after := range []time.Duration{downAfter, hastyDownAfter} {
		all = append(all, upset{fmt.Sprint("Master and leader vanish, down-after ", after), busyClients, 0, after, vanish, false, after + 150*time.Millisecond})
	}
	return append(all, upset{fmt.Sprint("The master alone vanishes, down-after ", hastyDownAfter), busyClients, 0, hastyDownAfter, hang, false,
		hastyDownAfter + 150*time.Millisecond})
}

func switchOver(t *testing.T, tr trial) func() {
	return func() {
		f, err := tr.cluster.Client().Failover(t.Context(), groupName(0), api.FailoverRequest{})
		if err != nil || f.Outcome != api.OutcomeDone {
			t.Fatalf("the switchover is %s %s: %v", f.Outcome, f.Detail, err)
		}
	}
}

func killMaster(_ *testing.T, tr trial) func() {
	return func() { tr.group.Master.Signal(syscall.SIGKILL) }
}

func hang(_ *testing.T, tr trial) func() { return tr.group.Master.Freeze }

func vanish(_ *testing.T, tr trial) func() {
	leader := tr.cluster.Leader()
	return func() {
		tr.group.Master.Freeze()
		leader.Freeze()
	}
}

// stage makes one run, and returns what the clients met with before the fault and from then on.
func (u upset) stage(t *testing.T, f front) (calm, upset tally) {
	minAcks := 0
	if f == viaDurable {
		minAcks = 1
	}
	tr := startGatewayTrial(t, u.downAfter, minAcks)
	addr, fault := tr.open(t, f).addr, u.prepare(t, tr)
	c := startCrowd(t, addr, u.clients, u.period)
	c.awaitAll()
	warmUp := c.take()
	// The longest of Regent's beats is a second.
	time.Sleep(300*time.Millisecond + rand.N(time.Second))
	calm = c.take()
	if history, err := tr.cluster.Client().History(t.Context(), groupName(0)); err != nil || len(history) > 0 {
		t.Fatalf("before the fault, the history is %+v: %v", history, err)
	}
	fault()
	c.awaitAll()
	// The first writes to succeed can be followed by a second stall, as the replicas are repointed.
	master := tr.group.At(tr.cluster.NewMaster(groupName(0), tr.group.Master.Addr))
	for _, r := range tr.group.Except(master) {
		if r.Awake() {
			lab.Eventually(t, r.Addr+" to follow the master", func() error { return r.Follows(master.Addr) })
		}
	}
	c.awaitAll()
	c.stop()
	c.audit(master)
	upset = c.take()

	for _, early := range []tally{warmUp, calm} {
		if early.lost+early.twice > 0 || early.errors > 0 && f != viaHAProxy {
			t.Errorf("before the fault, the clients met with %+v", early)
		}
	}
	if upset.twice > 0 || upset.lost > 0 && (u.planned || f == viaDurable) {
		t.Errorf("%d acknowledged writes were lost, and %d applied twice", upset.lost, upset.twice)
	}
	return calm, upset
}

func gatewayGapsPart(t *testing.T) (rows []row) {
	for i, u := range upsets() {
		calm, gap, failures, lost := compare(gapFronts), compare(gapFronts), compare(gapFronts), compare(gapFronts)
		for round := range slowRuns() {
			for _, f := range inTurn(gapFronts, round) {
				t.Run(fmt.Sprint(i+1, "-", f), func(t *testing.T) {
					before, after := u.stage(t, f)
					calm.of[f].addTime(before.gap)
					gap.of[f].addTime(after.gap)
					failures.of[f].add(float64(after.errors))
					lost.of[f].add(float64(after.lost))
				})
			}
		}
		target := float64(u.target.Milliseconds())
		longest := gap.row(u.label+": **longest gap**", "ms").wants("at most "+withUnit(target, "ms"), gap.of[viaGateway].median() <= target)
		errorRow, lostRow := failures.row("… errors", "").withoutRatio(), lost.row("… acknowledged writes lost", "").withoutRatio()
		if u.planned {
			rows = append(rows, longest, calm.row("… longest gap with no fault", "ms"),
				errorRow.wants("0 in every run", failures.of[viaGateway].most()+failures.of[viaDurable].most() == 0),
				lostRow.wants("0 in every run", lost.of[viaGateway].most()+lost.of[viaDurable].most() == 0))
		} else {
			rows = append(rows, longest, errorRow, lostRow.wants("0 if durable", lost.of[viaDurable].most() == 0))
		}
	}
	return rows
}
