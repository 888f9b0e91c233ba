//go:build chaos && linux

package chaos

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// meanGap is the time from one fault to the next. Faults last longer, so about three are in force at once.
const meanGap = 600 * time.Millisecond

// schedule injects faults and ends them, all from the test's goroutine.
type schedule struct {
	*world
	seed     uint64
	active   []timedFault
	downed   map[*node]bool
	requests sync.WaitGroup
	// again is the group that the next fault must hit, if any.
	again *group

	injected, overlapped, races int
	byKind                      map[string]int
	slowestHeal                 time.Duration
}

type timedFault struct {
	*fault
	until time.Time
}

func newSchedule(w *world, seed uint64) *schedule {
	return &schedule{world: w, seed: seed, downed: map[*node]bool{}, byKind: map[string]int{}}
}

// inject adds one fault and waits until the next is due. Each has dice of its own, so that a run which
// differs in one place draws the same faults afterwards.
func (s *schedule) inject() {
	dice := rand.New(rand.NewPCG(s.seed, uint64(s.injected)))
	// One fault in four follows within moments, to land inside the failover that the last one began.
	gap := time.Duration(dice.Int64N(int64(meanGap) * 8 / 3))
	hurry := dice.IntN(4) == 0
	if hurry {
		gap /= 50
	}
	var deck []int
	for i, kind := range kinds {
		deck = append(deck, slices.Repeat([]int{i}, kind.weight)...)
	}
	g := s.groups[dice.IntN(len(s.groups))]
	if s.again != nil {
		g = s.again
	}
	if s.again = nil; hurry {
		s.again = g
	}
	for {
		kind := kinds[deck[dice.IntN(len(deck))]]
		f := kind.inject(draw{s, dice, g})
		if f == nil {
			continue
		}
		s.injected++
		s.byKind[kind.name]++
		if len(s.active) > 0 {
			s.overlapped++
		}
		s.note("#%d %s", s.injected, f.what)
		if f.end != nil {
			s.active = append(s.active, timedFault{f, time.Now().Add(f.lasts)})
		}
		break
	}
	for next := time.Now().Add(gap); ; time.Sleep(min(10*time.Millisecond, time.Until(next))) {
		if s.endDue(); time.Now().After(next) {
			return
		}
	}
}

func (s *schedule) endDue() {
	var kept []timedFault
	for _, f := range s.active {
		if time.Now().Before(f.until) {
			kept = append(kept, f)
		} else if f.mayEnd != nil && !f.mayEnd() {
			kept = append(kept, timedFault{f.fault, time.Now().Add(100 * time.Millisecond)})
		} else {
			s.note("end: %s", f.what)
			f.end()
		}
	}
	s.active = kept
}

// drain lets every fault run out.
func (s *schedule) drain() {
	for deadline := time.Now().Add(healLimit); len(s.active) > 0; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("no leader had a quorum within %s, so this fault could not be ended: %s", healLimit, s.active[0].what)
		}
		s.endDue()
	}
	s.requests.Wait()
}
