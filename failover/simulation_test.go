package failover_test

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"regent/failover"
)

var (
	schedules = flag.Int("schedules", 20, "how many random schedules the simulation runs")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first schedule")
	fleet     = flag.Int("fleet", 1, "how many groups the nodes have, all of them in trouble")
	only      = flag.String("only", "", "ignore the violations that do not start with this")
)

func settings(minAcks int) failover.Settings {
	s := failover.DefaultSettings()
	s.DownAfter, s.FailoverTimeout, s.MinAcks = time.Second, 4*time.Second, minAcks
	return s
}

func pick[T any](w *world, from ...T) T { return from[w.rng.IntN(len(from))] }

// randomWorld draws the group's shape and its servers' settings from the seed.
func randomWorld(seed uint64, verbose bool) *world {
	replicas, minAcks := []int{2, 2, 3, 4, 1}[seed%5], int(seed/5%2)
	if replicas > 2 && seed/10%3 == 0 {
		minAcks *= 2
	}
	w := newWorld(seed, replicas, settings(minAcks), verbose)
	w.load = failover.Workload{Groups: *fleet, Troubled: *fleet}
	w.syncDelay = pick(w, 0, 900*time.Millisecond, 2*time.Second)
	w.pingPeriod, w.backlogTTL = pick(w, time.Second, 10*time.Second), pick(w, 2*time.Second, time.Hour, time.Hour)
	shared, mixed := pick(w, keepsNothing, keepsSnapshot, keepsSnapshot, keepsAOF), w.rng.IntN(4) == 0
	for i, s := range w.servers {
		if s.persistence = shared; mixed {
			s.persistence = pick(w, keepsNothing, keepsSnapshot, keepsAOF)
		}
		s.backlogSize = pick(w, 30, 1000, 1000)
		s.canSave = minAcks > 0 || w.rng.IntN(5) > 0
		if i > 1 {
			s.priority = pick(w, 100, 100, 100, 10, 0)
		}
		if i > max(minAcks, 1) && w.rng.IntN(3) == 0 {
			s.following = w.servers[1+w.rng.IntN(i-1)].addr
			s.saved = s.config
		}
	}
	return w
}

// strike injects one fault, and schedules its end.
func (w *world) strike() {
	s := pick(w, w.master(), w.master(), pick(w, w.servers...))
	if c := w.group().Change; c != nil && c.To != "" {
		s = pick(w, s, w.server(c.To))
	}
	n := pick(w, w.nodes...)
	if w.leader != nil {
		n = pick(w, n, w.leader, w.leader)
	}
	lasts := pick(w, w.between(0, 50*time.Millisecond), w.between(0, time.Second), w.between(time.Second, 5*time.Second), w.between(time.Second, 5*time.Second))
	fault := func(what string, begin, end func()) {
		w.logf("FAULT %s for %s", what, lasts)
		begin()
		w.after(lasts, func() {
			w.logf("END %s", what)
			end()
		})
	}
	other := pick(w, w.servers...)
	switch kind := w.rng.IntN(13); {
	case kind < 3 && s.up:
		if w.rng.IntN(4) == 0 {
			s.save()
		}
		fault("kill "+s.addr, s.kill, func() { s.start(pick(w, 0, 0, 1500*time.Millisecond)) })
	case kind == 3 && s.running():
		fault("freeze "+s.addr, func() { s.frozen = true }, func() { s.frozen, s.unchangedSince = false, w.now })
	case kind == 4 || kind == 5:
		fault("isolate "+s.addr, func() { w.isolate(s, true) }, func() { w.isolate(s, false) })
	case kind == 6:
		fault("hide "+s.addr+" from the nodes", func() { w.blind(s, true) }, func() { w.blind(s, false) })
	case kind == 7:
		fault("cut "+s.addr+" from "+other.addr, func() { w.cut(s.addr, other.addr, true) }, func() { w.cut(s.addr, other.addr, false) })
	case kind == 8:
		fault("slow "+other.addr, func() { other.slow = true }, func() { other.slow = false })
	case kind == 9 && n.up:
		fault("kill "+n.name, n.kill, n.start)
	case kind == 10 && n.running():
		fault("freeze "+n.name, func() { n.frozen = true }, n.thaw)
	case kind == 11:
		w.operate(w.failover(failover.Request{To: pick(w, "", other.addr)}), func(error) {})
	case kind == 12:
		w.isolateWithReplica(fault)
	}
}

// isolateWithReplica hides the master from the nodes while it goes on, in bursts, with its replicas.
func (w *world) isolateWithReplica(fault func(string, func(), func())) {
	master := w.master()
	w.after(w.between(0, 3*time.Second), func() { w.writing = true })
	fault("hide "+master.addr+" from the nodes while it is idle", func() { w.writing = false; w.blind(master, true) }, func() { w.blind(master, false) })
}

// coldRestart kills everything, and starts it again in any order.
func (w *world) coldRestart() {
	w.logf("FAULT cold restart")
	for _, n := range w.nodes {
		if n.up {
			n.kill()
			w.after(w.between(0, 2*time.Second), n.start)
		}
	}
	for _, s := range w.servers {
		if s.up {
			s.kill()
			w.after(w.between(0, 2*time.Second), func() { s.start(0) })
		}
	}
}

// play runs one schedule: faults at random times and between the phases of failovers, then none.
func play(seed uint64, verbose bool) *world {
	w := randomWorld(seed, verbose)
	if !w.until(10*time.Second, func() bool { return w.written > 3 && w.unsettled() == "" }) {
		w.violate("the group is not found healthy: %s", w.unsettled())
	}
	budget := 3
	w.onCommit = func(g failover.Group) {
		if g.Change != nil && budget > 0 && w.rng.IntN(4) == 0 {
			budget--
			w.after(w.between(0, 2*time.Millisecond), w.strike)
		}
	}
	for range 2 + w.rng.IntN(7) {
		if w.rng.IntN(40) == 0 {
			w.coldRestart()
		}
		pick(w, w.servers...).save()
		w.strike()
		w.run(pick(w, w.between(0, 100*time.Millisecond), w.between(0, 2*time.Second)))
	}
	w.run(3 * time.Second)
	w.onCommit = nil
	if !w.until(time.Minute, func() bool { w.attend(); return w.unsettled() == "" }) {
		w.violate("guarantee 6: the group does not heal: %s", w.unsettled())
	}
	return w
}

// attend is the operator, who is needed only where Regent refuses to choose between two sets of data.
func (w *world) attend() {
	if w.now.Sub(w.origin)%(5*time.Second) >= failover.Tick {
		return
	}
	if c := w.group().Change; c != nil && strings.Contains(c.Detail, "has data that cannot be compared") {
		w.operate(w.failover(failover.Request{Force: true}), func(error) {})
	}
	for _, s := range w.servers {
		if w.member(s).Quarantine == "" {
			continue
		}
		// Offsets do not tell pings from writes, so holding lost pings is reason enough.
		pings := slices.ContainsFunc(w.group().History, func(l failover.Link) bool { return l.Lossy && !l.Rebased && s.offset > l.Fork })
		if s.data.without(w.master().data).count() == 0 && !pings && s.canSave && w.master().data.count() > 0 && s.traceable {
			w.violate("%s is quarantined although it holds nothing of its own", s.addr)
		}
		w.forced = true
		w.operate(w.amend("adopt", s), func(error) {})
	}
}

func TestSimulation(t *testing.T) {
	const lanes = 4
	var changes, attended atomic.Int64
	suite := t
	t.Run("lanes", func(t *testing.T) {
		for lane := range lanes {
			t.Run(fmt.Sprint(lane), func(t *testing.T) {
				t.Parallel()
				for i := lane; i < *schedules && !suite.Failed(); i += lanes {
					seed := *firstSeed + uint64(i)
					w := play(seed, false)
					if w.violation != "" && strings.HasPrefix(w.violation, *only) {
						t.Fatalf("repeat with: go test ./failover -run 'TestSimulation$' -schedules 1 -seed %d -fleet %d\n%s", seed, *fleet, play(seed, true).report())
					}
					changes.Add(int64(len(w.records)))
					if w.forced {
						attended.Add(1)
					}
				}
			})
		}
	})
	t.Logf("%d schedules, %d failovers and switchovers, %d schedules needed an operator", *schedules, changes.Load(), attended.Load())
	if !t.Failed() && changes.Load() < int64(*schedules/2) {
		t.Error("the schedules hardly ever cause a failover")
	}
}

// Switchovers among healthy replicas cost no full resync, whatever becomes of the leaders.
func TestSimulatedSwitchovers(t *testing.T) {
	t.Parallel()
	for seed := range uint64(max(*schedules/10, 1)) {
		w := randomWorld(seed, true)
		for _, s := range w.servers {
			s.backlogSize = 1000
		}
		w.backlogTTL = time.Hour
		w.onCommit = func(g failover.Group) {
			if n := w.leader; g.Change != nil && len(w.runningNodes()) == len(w.nodes) && w.rng.IntN(6) == 0 {
				w.after(w.between(0, 2*time.Millisecond), func() { n.frozen = true })
				w.after(w.between(time.Second, 4*time.Second), n.thaw)
			}
		}
		for range 4 {
			if !w.until(time.Minute, func() bool { return w.unsettled() == "" }) {
				t.Fatalf("seed %d: %s\n%s", seed, w.unsettled(), w.report())
			}
			w.operate(w.failover(failover.Request{}), func(error) {})
			w.run(200 * time.Millisecond)
		}
		if w.until(time.Minute, func() bool { return w.unsettled() == "" }); w.fullSyncs > 0 || w.group().Epoch < 2 || w.master().data.count() != w.written {
			t.Fatalf("seed %d: %d full resyncs, epoch %d, %d of %d writes kept\n%s", seed, w.fullSyncs, w.group().Epoch, w.master().data.count(), w.written, w.report())
		}
	}
}

// The simulation is worth something only if it notices when a safety rule is taken out of the source.
func TestSimulationCatchesMissingRules(t *testing.T) {
	if *schedules < 1000 {
		t.Skip("runs with -schedules 1000 or more, as in make test")
	}
	for _, m := range []struct{ rule, file, remove, insert, caught string }{
		{"parking", "park.go", "case d.isParked(m.Addr):\n", "case true:\n\t\to.parkedAt = d.now\n", "guarantee 4"},
		{"overlap", "field.go", "case f.g.Settings.MinAcks == 0 || f.overlaps():", "case true:", "guarantee 4"},
		{"history check", "history.go", "case s.Loading || s.Flushed:", "case true:\n\t\treturn position{known: true, offset: s.Offset, held: s.Offset}\n\tcase false:", "guarantee 4"},
	} {
		t.Run(m.rule, func(t *testing.T) {
			source, err := os.ReadFile(m.file)
			if err != nil || strings.Count(string(source), m.remove) != 1 {
				t.Fatalf("%s should have %q exactly once (%v)", m.file, m.remove, err)
			}
			dir := t.TempDir()
			original, _ := filepath.Abs(m.file)
			mutant, overlay := filepath.Join(dir, m.file), filepath.Join(dir, "overlay.json")
			for path, text := range map[string]string{
				mutant:  strings.Replace(string(source), m.remove, m.insert, 1),
				overlay: fmt.Sprintf(`{"Replace": {%q: %q}}`, original, mutant),
			} {
				if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
					t.Fatal(err)
				}
			}
			out, _ := exec.Command("go", "test", "-vet=off", "-overlay", overlay, "-run", "TestSimulation$", ".", "-schedules", fmt.Sprint(*schedules), "-only", m.caught).CombinedOutput()
			for line := range strings.Lines(string(out)) {
				if _, violation, found := strings.Cut(line, "VIOLATION "); found && strings.HasPrefix(violation, m.caught) {
					t.Log(violation)
					return
				}
			}
			t.Errorf("no loss of data was found without the rule:\n%.2000s", out)
		})
	}
}

// These schedules, beyond the usual range, each reach a rule that the others rarely do.
func TestRareSchedules(t *testing.T) {
	t.Parallel()
	for _, seed := range []uint64{1435, 10970, 14346, 24340, 100812, 103004} {
		if play(seed, false).violation != "" {
			t.Errorf("seed %d: %s", seed, play(seed, true).report())
		}
	}
}
