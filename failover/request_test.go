package failover_test

import (
	"strings"
	"testing"
	"time"

	"regent/failover"
)

func TestSwitchoverThatTimesOutKeepsTheMaster(t *testing.T) {
	sc := stage(t, settings(0))
	sc.fallBehind(sc.r1)
	sc.must(sc.ask(sc.failover(failover.Request{To: sc.r1.addr})))
	if r := sc.lastRecord(); r.Outcome != "aborted" || sc.master() != sc.m || !strings.Contains(r.Detail, "did not catch up") {
		t.Errorf("the record is %+v", r)
	}
	sc.within(100*time.Millisecond, "the pause is lifted", func() bool { return !sc.now.Before(sc.m.pausedUntil) })
}

func TestSwitchoverWaitsForAGatewayButNotForEver(t *testing.T) {
	sc := stage(t, settings(0))
	sc.gatewaysBusy = 1
	sc.must(sc.ask(sc.failover(failover.Request{To: sc.r1.addr})))
	if sc.until(300*time.Millisecond, func() bool { return sc.now.Before(sc.m.pausedUntil) || sc.master() != sc.m }) {
		t.Fatal("writes were stopped while a gateway still had some in flight")
	}
	sc.masterBecomes(sc.r1, 400*time.Millisecond)
}

func TestSwitchoverRefusals(t *testing.T) {
	sc := stage(t, settings(0), func(sc scene) { sc.r1.priority = 0 })
	sc.refused(sc.ask(sc.failover(failover.Request{To: "elsewhere:1"})), failover.ErrUnknownInstance, sc.r2.addr)
	sc.refused(sc.ask(sc.failover(failover.Request{To: sc.m.addr})), failover.ErrNoCandidate, "already the master")
	sc.refused(sc.ask(sc.failover(failover.Request{To: sc.r1.addr})), failover.ErrNoCandidate, "replica-priority is 0")
	sc.r2.kill()
	sc.refused(sc.ask(sc.failover(failover.Request{Force: true})), failover.ErrNoCandidate, sc.r2.addr)
	if sc.group().Changes > 0 {
		t.Error("a refusal left a trace")
	}
}

// onChange calls f once, when a change has been committed in a state that cond accepts.
func (sc scene) onChange(cond func(*failover.Change) bool, f func()) {
	sc.onCommit = func(g failover.Group) {
		if g.Change != nil && cond(g.Change) {
			sc.onCommit = nil
			f()
		}
	}
}

func TestForceLapsesWhenItsTargetRestarts(t *testing.T) {
	sc := stage(t, settings(1))
	want := sc.confirmed
	sc.isolate(sc.r2, true)
	sc.m.kill()
	sc.diagnosed("failover-blocked", "min-acks")
	sc.onChange(func(c *failover.Change) bool { return len(c.Forced) > 0 }, func() {
		sc.r1.kill()
		sc.r1.start(0)
	})
	sc.must(sc.ask(sc.failover(failover.Request{To: sc.r1.addr, Force: true})))
	sc.masterStays(sc.m, 5*time.Second)
	sc.isolate(sc.r2, false)
	sc.run(time.Second)
	sc.must(sc.ask(sc.failover(failover.Request{Force: true})))
	sc.masterBecomes(sc.r2, time.Second)
	sc.holds(sc.r2, want)
}

func TestForceKeepsTheDonorIfItsTargetCannotCatchUp(t *testing.T) {
	sc := stage(t, settings(0))
	sc.pause(true)
	sc.fallBehind(sc.r2)
	sc.cut(sc.r1.addr, sc.r2.addr, true)
	want := sc.r1.data
	sc.m.kill()
	sc.run(failover.Tick)
	sc.must(sc.ask(sc.failover(failover.Request{To: sc.r2.addr, Force: true})))
	sc.masterBecomes(sc.r1, 3*time.Second)
	sc.holds(sc.r1, want)
}

func TestAbortedSwitchoverOfAPausedGroupIsUndone(t *testing.T) {
	sc := stage(t, settings(1))
	sc.pause(true)
	sc.onChange(func(c *failover.Change) bool { return c.Phase == "promote" }, sc.r1.kill)
	sc.must(sc.ask(sc.failover(failover.Request{To: sc.r1.addr})))
	sc.within(time.Second, "the master takes writes again", func() bool {
		return sc.m.saved.following == "" && sc.m.write(maxWrites-1)
	})
	sc.run(time.Second)
	sc.r2.follow("elsewhere:6379")
	if sc.run(3 * time.Second); sc.r2.following != "elsewhere:6379" {
		t.Error("the paused group is still being changed")
	}
}

func TestPermissionGrantedLaterIsNoticed(t *testing.T) {
	sc := stage(t, settings(0))
	request := sc.failover(failover.Request{To: sc.r1.addr})
	sc.r1.denies = true
	sc.must(sc.ask(request))
	sc.diagnosed("command-refused", "REPLICAOF")
	sc.run(6 * time.Second)
	sc.refused(sc.ask(request), failover.ErrNoCandidate, "refuses REPLICAOF")
	sc.r1.denies = false
	sc.run(6 * time.Second)
	sc.must(sc.ask(request))
	sc.masterBecomes(sc.r1, time.Second)
}

// withEmptyMaster leaves the replicas quarantined with the only copies of the data, which it returns.
func (sc scene) withEmptyMaster() writes {
	want := sc.r1.data
	sc.pause(true)
	sc.r1.follow(failover.ParkAddr)
	sc.r2.follow(failover.ParkAddr)
	sc.m.kill()
	sc.m.start(0)
	sc.edit(func(g *failover.Group) { *g = g.AfterRestore(g.Epoch) })
	sc.diagnosed("quarantined", sc.r1.addr)
	return want
}

func TestForceThatLapsesQuarantinesItsTargetAgain(t *testing.T) {
	sc := stage(t, settings(0))
	want := sc.withEmptyMaster()
	sc.pause(false)
	sc.onChange(func(*failover.Change) bool { return true }, func() { sc.blind(sc.r1, true) })
	sc.must(sc.ask(sc.failover(failover.Request{To: sc.r1.addr, Force: true})))
	sc.run(5 * time.Second)
	sc.blind(sc.r1, false)
	sc.run(5 * time.Second)
	sc.holds(sc.r1, want)
}

func TestForcedFailoverOfAPausedGroupRepointsEveryMember(t *testing.T) {
	sc := stage(t, settings(0), func(sc scene) { sc.syncDelay = 2 * time.Second })
	sc.withEmptyMaster()
	sc.must(sc.ask(sc.amend("adopt", sc.r2)))
	sc.r2.kill()
	sc.r2.start(0)
	sc.must(sc.ask(sc.failover(failover.Request{To: sc.r1.addr, Force: true})))
	sc.masterBecomes(sc.r1, time.Second)
	sc.heals()
}

func TestLoweringMinAcksUnblocksAFailover(t *testing.T) {
	sc := stage(t, settings(1))
	sc.isolate(sc.r2, true)
	sc.run(2 * time.Second)
	sc.m.frozen = true
	sc.diagnosed("failover-blocked", "min-acks")
	sc.edit(func(g *failover.Group) { g.Settings.MinAcks = 0; sc.minAcks = 0 })
	sc.masterBecomes(sc.r1, 3*time.Second)
	sc.m.frozen = false
	sc.isolate(sc.r2, false)
	sc.heals()
}
