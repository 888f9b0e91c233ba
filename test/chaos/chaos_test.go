//go:build chaos && linux

package chaos

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/test/lab"
)

var (
	seedFlag = flag.Uint64("seed", 0, "the seed of the schedule; 0 picks one")
	faults   = flag.Int("faults", 80, "how many faults to inject")
	minAcks  = flag.Int("min-acks", 1, "the groups' min-acks, 0 or 1")
	loose    = flag.Bool("default-bounds", false, "leave max-loss and max-loss-bytes unset, as a release without them needs")
	goOn     = flag.Bool("keep-going", false, "go on after a failed check, for as long as the groups can be healed")
	durable  = flag.Bool("durable", true, "give the gateways --durable; without it the checks should fail")
)

const (
	// roundSize is how many faults fall between two checks, which keeps a failure near its cause.
	roundSize = 40
	healLimit = time.Minute
)

// fleet is the groups, by what each server keeps.
var fleet = [][]persistence{
	{keepsAOF, keepsAOF, keepsAOF},
	{keepsRDB, keepsAOF, keepsNothing},
	{keepsNothing, keepsRDB, keepsAOF, keepsRDB},
	{keepsAOF, keepsRDB},
}

func TestChaos(t *testing.T) {
	if *faults < 1 || *minAcks < 0 || *minAcks > 1 {
		t.Fatal("-faults must be 1 or more, and -min-acks 0 or 1")
	}
	terms := tightTerms(*minAcks)
	if *loose {
		terms = defaultTerms(*minAcks)
	}
	s := play(t, fmt.Sprint("acks", *minAcks), fmt.Sprint("chaos MIN_ACKS=", *minAcks), func() *world { return newWorld(t, terms, fleet...) }, (*schedule).writersRound)
	s.summarizeLosses()
}

func TestChaosThroughGateways(t *testing.T) {
	if *faults < 1 {
		t.Fatal("-faults must be 1 or more")
	}
	var flags []string
	if *durable {
		flags = []string{"--durable"}
	}
	s := play(t, "gateways", "chaos-gateways", func() *world { return newGatewayWorld(t, flags, fleet...) }, (*schedule).clientsRound)
	reads, writes := s.outcomes()
	printCounts("reads", reads)
	printCounts("writes", writes)
}

// play injects the faults in rounds, each of which returns the totals so far. The target is make's for this run.
func play(t *testing.T, name, target string, start func() *world, round func(s *schedule, keep string) string) *schedule {
	seed := *seedFlag
	if seed == 0 {
		seed = 1 + rand.Uint64N(1e9)
	}
	fmt.Printf("chaos: make %s SEED=%d FAULTS=%d, on version %s\n", target, seed, *faults, lab.RedisVersion())
	keep := filepath.Join(lab.Root(t), "bin", "chaos", fmt.Sprintf("%d-%s-%s", seed, name, time.Now().Format("150405")))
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
			fmt.Printf("chaos: draw the same faults with: make %s SEED=%d FAULTS=%d\n", target, seed, *faults)
		}
	})

	s = newSchedule(start(), seed)
	defer s.requests.Wait()
	began := time.Now()
	for s.injected < *faults {
		roundStart = s.timelineLength()
		totals := round(s, keep)
		changes, terms := s.changes()
		fmt.Printf("chaos: %d faults in %s, %d changes of master, %d Raft terms, %s\n", s.injected, time.Since(began).Round(time.Second), changes, terms, totals)
	}
	s.summarize()
	return s
}

func (s *schedule) injectAndHeal(keep string) {
	for end := min(s.injected+roundSize, *faults); s.injected < end; {
		s.inject()
	}
	s.drain()
	s.check(keep)
}

func (s *schedule) writersRound(keep string) string {
	s.injectAndHeal(keep)
	taken, confirmed := 0, 0
	for _, g := range s.groups {
		sum := g.tally()
		taken, confirmed = taken+sum.taken, confirmed+sum.confirmed
	}
	return fmt.Sprintf("%d writes, %d confirmed", taken, confirmed)
}

func (s *schedule) clientsRound(keep string) string {
	stop := s.startClients()
	s.injectAndHeal(keep)
	stop()
	var errs []error
	for _, g := range s.groups {
		writes, order := s.checkClients(g, keep)
		errs = append(errs, writes, order)
	}
	s.report(keep, errors.Join(errs...), false)
	reads, writes := s.outcomes()
	return fmt.Sprintf("%d reads and %d writes answered, %d writes INDOUBT", reads[answered], writes[answered], writes[inDoubt])
}

// check holds every group to the two conditions, then does an operator's work and sees that it heals.
func (s *schedule) check(keep string) {
	s.note("no fault is in force")
	start := time.Now()
	// One group that uses up the limit must not fail the next.
	left := func() time.Duration { return max(healLimit/6, healLimit-time.Since(start)) }
	errs, rests := []error{s.checkEpochs()}, map[*group]rest{}
	for _, g := range s.groups {
		r, err := s.checkRests(g, left())
		rests[g] = r
		errs = append(errs, err, s.checkWrites(g, r.master))
	}
	s.slowestHeal = max(s.slowestHeal, time.Since(start))
	s.report(keep, errors.Join(errs...), *goOn)

	start, errs = time.Now(), nil
	for _, g := range s.groups {
		for _, reason := range s.operate(g, rests[g]) {
			s.calls[reason]++
		}
	}
	for _, g := range s.groups {
		master, err := s.checkHealed(g, left())
		errs = append(errs, err, s.checkWrites(g, master))
		g.allRecovered()
	}
	s.report(keep, errors.Join(errs...), false)
	s.note("every group is healthy")
}

func (s *schedule) report(keep string, err error, goOn bool) {
	if err == nil {
		return
	}
	text := s.names.Replace(err.Error())
	s.note("FAILED: %s", text)
	s.keepHistory(keep)
	if s.t.Error(text); !goOn {
		s.t.FailNow()
	}
	fmt.Println("chaos: FAILED:", text)
}

func (s *schedule) summarize() {
	for _, kind := range s.mix {
		fmt.Printf("%6d %s\n", s.byKind[kind.name], kind.name)
	}
	fmt.Printf("chaos: %d faults began while another was in force. The slowest healing took %s.\n", s.overlapped, s.slowestHeal.Round(100*time.Millisecond))
	printCounts("work for an operator", s.calls)
	if changes, _ := s.changes(); changes == 0 && s.injected >= roundSize {
		s.t.Error("no master changed, so the run shows nothing")
	}
}

func (s *schedule) summarizeLosses() {
	gone := map[fate]int{}
	for _, g := range s.groups {
		for fate, count := range g.tally().gone {
			gone[fate] += count
		}
	}
	printCounts("writes that no server holds any more", gone)
}

func printCounts[K ~string](title string, counts map[K]int) {
	if len(counts) == 0 {
		fmt.Printf("chaos: %s: none\n", title)
		return
	}
	fmt.Printf("chaos: %s:\n", title)
	for _, key := range slices.Sorted(maps.Keys(counts)) {
		fmt.Printf("%6d %s\n", counts[key], key)
	}
}

// keepHistory saves what the nodes know at a failed check.
func (s *schedule) keepHistory(dir string) {
	for _, g := range s.groups {
		history, err := s.cluster.Client().History(s.t.Context(), g.name)
		view, viewErr := s.cluster.Client().Group(s.t.Context(), g.name)
		text, _ := json.MarshalIndent(map[string]any{"group": view, "history": history, "error": fmt.Sprint(errors.Join(err, viewErr))}, "", "  ")
		s.save(dir, fmt.Sprintf("group-%s-at-%d.json", g.name, s.injected), string(text))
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
