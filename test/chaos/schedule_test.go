//go:build chaos && linux

package chaos

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// meanGap is the time from one fault to the next. Faults last longer, so several are in force at once.
const meanGap = 500 * time.Millisecond

// schedule injects faults and ends them, all from the test's goroutine.
type schedule struct {
	*world
	seed     uint64
	mix      []kind
	active   []dueEnding
	downed   map[*host]bool
	requests sync.WaitGroup
	// again is the group that the next fault must hit, if any.
	again *group

	injected, overlapped int
	byKind               map[string]int
	slowestHeal          time.Duration
	// calls counts what an operator was called for, by the reason.
	calls map[string]int
}

type dueEnding struct {
	ending
	at time.Time
}

func newSchedule(w *world, seed uint64) *schedule {
	mix := kinds
	if w.gateways != nil {
		mix = slices.Concat(kinds, gatewayKinds)
	}
	return &schedule{world: w, seed: seed, mix: mix, downed: map[*host]bool{}, byKind: map[string]int{}, calls: map[string]int{}}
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
	for i, kind := range s.mix {
		deck = append(deck, slices.Repeat([]int{i}, kind.weight)...)
	}
	g := s.groups[dice.IntN(len(s.groups))]
	if s.again != nil {
		g = s.again
	} else if g.clients != nil {
		g.rush()
	}
	if s.again = nil; hurry {
		s.again = g
	}
	for {
		kind := s.mix[deck[dice.IntN(len(deck))]]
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
		for _, e := range f.endings {
			s.active = append(s.active, dueEnding{e, time.Now().Add(e.after)})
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
	var kept []dueEnding
	for _, e := range s.active {
		if time.Now().Before(e.at) || e.ready != nil && !e.ready() {
			kept = append(kept, e)
		} else {
			s.note("end: %s", e.what)
			e.do()
		}
	}
	s.active = kept
}

// drain lets every fault run out.
func (s *schedule) drain() {
	for began := time.Now(); len(s.active) > 0; time.Sleep(10 * time.Millisecond) {
		if s.endDue(); len(s.active) > 0 && time.Since(began) > healLimit {
			s.t.Fatalf("no leader came to allow the end of this: %s", s.active[0].what)
		}
	}
	s.requests.Wait()
}
