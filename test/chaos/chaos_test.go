//go:build chaos && linux

package chaos

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"regent/test/lab"
)

var (
	seedFlag = flag.Uint64("seed", 0, "the seed of the schedule; 0 picks one")
	faults   = flag.Int("faults", 60, "how many faults to inject")
	minAcks  = flag.Int("min-acks", 1, "the groups' min-acks; with 0, expect confirmed writes to be lost")
)

const (
	// roundSize is how many faults fall between two checks, which keeps a failure near its cause.
	roundSize = 30
	healLimit = time.Minute
)

func TestChaos(t *testing.T) {
	if *faults < 1 {
		t.Fatal("-faults must be 1 or more")
	}
	seed := *seedFlag
	if seed == 0 {
		seed = 1 + rand.Uint64N(1e9)
	}
	fmt.Printf("chaos: seed %d, %d faults\n", seed, *faults)
	keep := filepath.Join(lab.Root(t), "bin", "chaos", fmt.Sprint(seed, time.Now().Format("-150405")))
	t.Setenv("LAB_KEEP", keep)
	t.Setenv("LAB_TAIL", "0")
	// A node's panic or data race fails the test only as the world is taken down, so this comes after.
	var s *schedule
	var roundStart int
	t.Cleanup(func() {
		if t.Failed() {
			if s != nil {
				s.explain(keep, roundStart)
			}
			fmt.Printf("chaos: seed %d failed. The whole timeline and all logs are in %s\n", seed, keep)
			fmt.Printf("chaos: draw the same faults with: make chaos SEED=%d FAULTS=%d\n", seed, *faults)
		}
	})

	s = newSchedule(newWorld(t, *minAcks, 3, 3, 4), seed)
	defer s.requests.Wait()
	defer s.keepHistory(keep)
	start := time.Now()
	for s.injected < *faults {
		roundStart = s.timelineLength()
		for end := min(s.injected+roundSize, *faults); s.injected < end; {
			s.inject()
		}
		s.drain()
		s.check(s.injected == *faults)
		fmt.Printf("chaos: %d faults in %s, %s\n", s.injected, time.Since(start).Round(time.Second), s.totals())
	}
	s.summarize()
}

// check runs all three checks on every group. The last time, it also reads the replicas.
func (s *schedule) check(last bool) {
	s.note("no fault is in force")
	errs, start := []error{s.checkEpochs()}, time.Now()
	for _, g := range s.groups {
		master, err := s.checkHealed(g, max(time.Second, healLimit-time.Since(start)))
		if err != nil {
			errs = append(errs, err)
			continue
		}
		s.slowestHeal = max(s.slowestHeal, time.Since(start))
		errs = append(errs, g.checkWrites(master))
		if last && errors.Join(errs...) == nil {
			for _, writer := range g.writers {
				writer.Stop()
			}
			for _, replica := range g.except(master) {
				replica.CatchUp(master.Redis)
				errs = append(errs, g.checkWrites(replica))
			}
		}
	}
	if err := errors.Join(errs...); err != nil {
		s.t.Fatal(s.names.Replace(err.Error()))
	}
	s.note("all checks passed")
}

func (s *schedule) totals() string {
	confirmed := 0
	for _, g := range s.groups {
		for _, writer := range g.writers {
			confirmed += len(writer.Acks())
		}
	}
	changes, terms := s.changes()
	return fmt.Sprintf("%d changes of master, %d Raft terms, %d confirmed writes, none missing", changes, terms, confirmed)
}

func (s *schedule) summarize() {
	for _, kind := range kinds {
		fmt.Printf("%6d %s\n", s.byKind[kind.name], kind.name)
	}
	fmt.Printf("chaos: %d faults began while another was in force. %d masters came back with less data while still followed.\n", s.overlapped, s.races)
	fmt.Printf("chaos: no epoch had two masters. The slowest healing took %s.\n", s.slowestHeal.Round(100*time.Millisecond))
	if changes, _ := s.changes(); changes == 0 && s.injected >= roundSize {
		s.t.Error("no master changed, so the run shows nothing")
	}
}

// keepHistory saves what the nodes know of a failed run, while they can still be asked.
func (s *schedule) keepHistory(dir string) {
	if !s.t.Failed() {
		return
	}
	for _, g := range s.groups {
		history, err := s.cluster.Client().History(s.t.Context(), g.name)
		view, viewErr := s.cluster.Client().Group(s.t.Context(), g.name)
		text, _ := json.MarshalIndent(map[string]any{"group": view, "history": history, "error": fmt.Sprint(errors.Join(err, viewErr))}, "", "  ")
		s.save(dir, "group-"+g.name+".json", string(text))
	}
}

// explain prints the timeline of the round that failed, and saves all of it.
func (s *schedule) explain(dir string, roundStart int) {
	fmt.Println(strings.Join(s.timeline[roundStart:], "\n"))
	s.save(dir, "timeline.txt", strings.Join(s.timeline, "\n"))
}

func (s *schedule) save(dir, name, text string) {
	if err := errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(filepath.Join(dir, name), []byte(text+"\n"), 0o644)); err != nil {
		s.t.Log(err)
	}
}
