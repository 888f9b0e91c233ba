package failover_test

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"regent/failover"
)

var (
	schedules = flag.Int("schedules", 20, "how many random schedules the simulation runs")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first schedule")
	busy      = flag.Bool("busy", false, "have every probe wait in the queue for as long as it may")
	survey    = flag.Bool("survey", false, "list every schedule that fails, with no timeline")
	only      = flag.String("only", "", "ignore the violations that do not start with this")
)

func settings(minAcks int) failover.Settings {
	s := failover.DefaultSettings()
	s.DownAfter, s.FailoverTimeout, s.MinAcks = time.Second, 4*time.Second, minAcks
	return s
}

func pick[T any](w *world, from ...T) T { return from[w.rng.IntN(len(from))] }

// simulate plays count schedules, and returns how many had each outcome.
func simulate(t *testing.T, count int, play func(seed uint64, verbose bool) *world) map[string]int {
	const lanes = 4
	var mu sync.Mutex
	tally := map[string]int{}
	suite := t
	t.Run("lanes", func(t *testing.T) {
		for lane := range lanes {
			t.Run(fmt.Sprint(lane), func(t *testing.T) {
				t.Parallel()
				for i := lane; i < count && (*survey || !suite.Failed()); i += lanes {
					seed := *firstSeed + uint64(i)
					w := play(seed, false)
					switch {
					case w.violation == "" || !strings.HasPrefix(w.violation, *only):
					case *survey:
						t.Errorf("seed %d: %.150s", seed, w.violation)
					default:
						t.Fatalf("repeat with: go test ./failover -run '%s$' -schedules 1 -seed %d -busy=%t\n%s", suite.Name(), seed, *busy, play(seed, true).report())
					}
					mu.Lock()
					tally[changes] += len(w.records)
					tally["schedules left a copy in quarantine"] += min(w.quarantines, 1)
					if w.operator != "" {
						tally["schedules needed an operator to take writes, since "+w.operator]++
					}
					mu.Unlock()
				}
			})
		}
	})
	t.Logf("%d schedules", count)
	for _, what := range slices.Sorted(maps.Keys(tally)) {
		t.Logf("%d %s", tally[what], what)
	}
	return tally
}

const changes = "failovers and switchovers"

func TestSimulation(t *testing.T) {
	if tally := simulate(t, *schedules, play); !t.Failed() && tally[changes] < *schedules/2 {
		t.Error("the schedules hardly ever cause a failover")
	}
}

func TestSimulatedOrdinaryEvents(t *testing.T) { simulate(t, max(*schedules/4, 1), playOrdinary) }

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
	const faults, ordinary = "TestSimulation$", "TestSimulatedOrdinaryEvents$"
	for _, m := range []struct{ rule, file, remove, insert, test, caught string }{
		{"gate", "internal/rules/gate.go", "case c.Empty:", "case true:", faults, "condition 1"},
		{"in-sync set", "insync.go", "case maxLoss == Off:", "case maxLoss != 0:", faults, "guarantee 3"},
		{"stamp", "watcher.go", "WriteStamp: stamps &&", "WriteStamp: false &&", ordinary, "an everyday event"},
		{"parking", "park.go", "case d.isParked(m.Addr):\n", "case true:\n\t\to.parkedAt = d.now\n", faults, ""},
		{"overlap", "internal/rules/promote.go", "return f.MinAcks == 0 || f.accounted", "return true || f.accounted", faults, ""},
		{"history check", "internal/copies/position.go", "case s.Loading || s.Flushed:", "case true:\n\t\treturn Position{Known: true, Offset: s.Offset, Held: s.Offset}\n\tcase false:", faults, "condition 1"},
	} {
		t.Run(m.rule, func(t *testing.T) {
			source, err := os.ReadFile(m.file)
			if err != nil || strings.Count(string(source), m.remove) != 1 {
				t.Fatalf("%s should have %q exactly once (%v)", m.file, m.remove, err)
			}
			dir := t.TempDir()
			original, _ := filepath.Abs(m.file)
			mutant, overlay := filepath.Join(dir, "mutant.go"), filepath.Join(dir, "overlay.json")
			for path, text := range map[string]string{
				mutant:  strings.Replace(string(source), m.remove, m.insert, 1),
				overlay: fmt.Sprintf(`{"Replace": {%q: %q}}`, original, mutant),
			} {
				if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
					t.Fatal(err)
				}
			}
			out, _ := exec.Command("go", "test", "-vet=off", "-overlay", overlay, "-run", m.test, ".", "-schedules", fmt.Sprint(*schedules), "-only", m.caught).CombinedOutput()
			for line := range strings.Lines(string(out)) {
				if _, violation, found := strings.Cut(line, "VIOLATION "); found && strings.HasPrefix(violation, m.caught) {
					t.Log(violation)
					return
				}
			}
			t.Errorf("nothing was found without the rule:\n%.2000s", out)
		})
	}
}

// These schedules, beyond the usual range, each reach a rule that the others rarely do.
func TestRareSchedules(t *testing.T) {
	t.Parallel()
	for _, seed := range []uint64{101342, 101470, 103501, 105872, 110030, 119961, 1000807, 1008161, 1033160, 1046608} {
		if play(seed, false).violation != "" {
			t.Errorf("seed %d: %s", seed, play(seed, true).report())
		}
	}
}
