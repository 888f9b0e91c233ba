package failover_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/failover"
)

// scene is a world that a test scripts by hand. The guarantees are judged throughout.
type scene struct {
	*world
	t *testing.T
	// m is the first master, and r1 and r2 its first replicas.
	m, r1, r2 *server
}

// stage returns a healthy group of three that has taken some writes.
func stage(t *testing.T, s failover.Settings, prepare ...func(scene)) scene {
	t.Parallel()
	w := newWorld(1, 2, s, true)
	sc := scene{w, t, w.servers[0], w.servers[1], w.servers[2]}
	for _, f := range prepare {
		f(sc)
	}
	t.Cleanup(func() {
		if t.Failed() || w.violation != "" {
			t.Error(w.report())
		}
	})
	sc.heals()
	sc.run(1500 * time.Millisecond)
	return sc
}

func keeping(p persistence) func(scene) {
	return func(sc scene) {
		for _, s := range sc.servers {
			s.persistence = p
		}
	}
}

func (sc scene) within(limit time.Duration, what string, cond func() bool) {
	sc.t.Helper()
	if !sc.until(limit, cond) {
		sc.t.Fatalf("not within %s: %s", limit, what)
	}
}

func (sc scene) heals() {
	sc.t.Helper()
	if !sc.until(20*time.Second, func() bool { return sc.unsettled() == "" }) {
		sc.t.Fatalf("the group does not heal: %s", sc.unsettled())
	}
}

func (sc scene) masterBecomes(s *server, limit time.Duration) {
	sc.t.Helper()
	sc.within(limit, s.addr+" is the master", func() bool { return sc.master() == s })
}

func (sc scene) masterStays(s *server, period time.Duration) {
	sc.t.Helper()
	if sc.until(period, func() bool { return sc.master() != s }) {
		sc.t.Fatalf("%s replaced %s", sc.master().addr, s.addr)
	}
}

func (sc scene) diagnosed(name, saying string) {
	sc.t.Helper()
	sc.within(5*time.Second, "the diagnosis "+name+": "+saying, func() bool {
		return sc.leader != nil && slices.ContainsFunc(sc.leader.assess().Diagnoses, func(d failover.Diagnosis) bool {
			return d.Name == name && strings.Contains(d.Message, saying)
		})
	})
}

func (sc scene) holds(s *server, want writes) {
	sc.t.Helper()
	if lost := want.without(s.data); lost.count() > 0 || want.count() == 0 {
		sc.t.Fatalf("%s lacks %v of %d writes", s.addr, lost, want.count())
	}
}

func (sc scene) ask(request func(*failover.Watcher, failover.Circumstances) (failover.Plan, error)) (err error) {
	sc.t.Helper()
	done := false
	sc.operate(request, func(e error) { err, done = e, true })
	sc.within(time.Second, "an answer", func() bool { return done })
	sc.run(failover.Tick)
	return err
}

func (sc scene) must(err error) {
	sc.t.Helper()
	if err != nil {
		sc.t.Fatal(err)
	}
}

func (sc scene) refused(err, kind error, saying string) {
	sc.t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), saying) {
		sc.t.Fatalf("got the error %v, want %v saying %q", err, kind, saying)
	}
}

func (sc scene) edit(change func(*failover.Group)) {
	sc.world.edit(change)
	sc.run(failover.Tick)
}

func (sc scene) pause(paused bool) { sc.edit(func(g *failover.Group) { g.Paused = paused }) }

func (sc scene) lastRecord() failover.Record {
	sc.t.Helper()
	sc.within(5*time.Second, "the change ends", func() bool { return sc.group().Change == nil && len(sc.records) > 0 })
	return sc.records[len(sc.records)-1]
}

// fallBehind cuts s off from the master while writes go on.
func (sc scene) fallBehind(s *server) {
	sc.cut(sc.master().addr, s.addr, true)
	sc.run(1200 * time.Millisecond)
}

func (sc scene) instance(s *server) failover.Instance {
	instances := sc.leader.assess().Instances
	return instances[slices.IndexFunc(instances, func(in failover.Instance) bool { return in.Addr == s.addr })]
}

// replaceByStranger puts an unrelated master with data at the address of s.
func (sc scene) replaceByStranger(s *server) {
	s.kill()
	s.saved, s.snapshot = config{}, dataset{}
	s.snapshot.data.add(maxWrites - 1)
	s.start(0)
}
