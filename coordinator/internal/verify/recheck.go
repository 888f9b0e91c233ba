package verify

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"regent/coordinator/internal/redislink"
)

// Two servers under writes are never read at quite the same moment, so a suspect is judged in one of
// two ways.
//
// Readings that happen to be at the same offset settle it at once.
//
// Otherwise each round reads the replica between two readings of the master, after it has caught up
// with the first. An aspect of the key (its type, its expiry, each part of its content) is cleared when
// the replica agrees with either reading. It counts a mismatch when the master's two agree and the
// replica's does not. A value that changes and changes back can mismatch by chance, but at most
// about half as often as it is cleared, so only a long run of mismatches is a difference.
const (
	maxSuspects   = 256
	maxMismatches = 20
	maxRounds     = 60
	// maxQuietRounds ends the rounds early for a key on which they have stopped making progress.
	maxQuietRounds = 8
	// maxAttempts bounds the tries at catching both servers at one offset.
	maxAttempts = 400
)

const (
	aspectKind = partCount + iota
	aspectExpiry
	aspectCount
	cleared = -1
)

type suspect struct {
	key        string
	mismatches [aspectCount]int8
	// quiet counts the rounds since an aspect was last cleared or struck.
	quiet int
	// master is the latest reading of the master.
	master *value
	// big means that the key is more than one piece.
	big bool
}

// recheck decides about keys that seemed to differ. A failure of the replica gives it up, and one of
// the master is returned.
func (r *run) recheck(ctx context.Context, replica *server, keys []string) error {
	slices.Sort(keys)
	for chunk := range slices.Chunk(slices.Compact(keys), maxSuspects) {
		t := replicaRecheck{run: r, replica: replica}
		for _, key := range chunk {
			t.open = append(t.open, &suspect{key: key})
		}
		if err := t.rounds(ctx); err != nil {
			return err
		}
		if err := t.readAtOneOffset(ctx); err != nil {
			return err
		}
		if t.replicaErr != nil {
			r.giveUp(replica, t.replicaErr)
			return ctx.Err()
		}
	}
	return nil
}

// replicaRecheck is the recheck of some keys on one replica.
type replicaRecheck struct {
	*run
	replica    *server
	replicaErr error
	// open has the suspects that are in the rounds, and undecided those that the rounds could not settle.
	open, undecided []*suspect
}

func keysOf(suspects []*suspect) []string {
	keys := make([]string, len(suspects))
	for i, s := range suspects {
		keys[i] = s.key
	}
	return keys
}

func (t *replicaRecheck) rounds(ctx context.Context) error {
	var before snapshot
	var took time.Duration
	for round := 1; len(t.open) > 0; round++ {
		keys, began := keysOf(t.open), time.Now()
		if round == 1 || t.master.expiresFields() && time.Until(t.horizon.until) < 2*took {
			// Readings under different horizons cannot be compared, so the master is read anew.
			t.horizon = t.newHorizon(took)
			var err error
			if before, err = t.master.inspect(ctx, keys); err != nil {
				return err
			}
			for i, s := range t.open {
				s.master = &before.values[i]
			}
		}
		var copied snapshot
		if t.replicaErr = t.replica.await(ctx, before.to); t.replicaErr == nil {
			copied, t.replicaErr = t.replica.inspect(ctx, keys)
		}
		if t.replicaErr != nil {
			return ctx.Err()
		}
		// An uneven pace keeps the rounds from falling into step with a writer.
		if err := sleep(ctx, rand.N(min(time.Duration(round-1), 10)*200*time.Microsecond+1)); err != nil {
			return err
		}
		after, err := t.master.inspect(ctx, keys)
		if err != nil {
			return err
		}
		var open []*suspect
		for i, s := range t.open {
			first, held, second := s.master, &copied.values[i], &after.values[i]
			s.master, s.big = second, second.pieces > 1
			switch {
			case sameInstant(before, copied) && t.decideAtOneOffset(s, first, held):
			case sameInstant(after, copied) && t.decideAtOneOffset(s, second, held):
			case t.applyRound(s, first, held, second):
			case round == maxRounds || s.quiet == maxQuietRounds:
				t.undecided = append(t.undecided, s)
			default:
				open = append(open, s)
			}
		}
		t.open, before, took = open, after, time.Since(began)
	}
	return nil
}

// decideAtOneOffset judges a suspect by two readings at one offset, and reports whether it could.
func (t *replicaRecheck) decideAtOneOffset(s *suspect, master, held *value) bool {
	if !canCompare(t.replica.tolerance, master, held) {
		return false
	}
	if kind := differ(master, held, t.replica.tolerance); kind != "" {
		t.recordDifference(s, kind, master, held)
	}
	return true
}

// applyRound applies one round to a suspect, and reports whether that has decided it.
func (t *replicaRecheck) applyRound(s *suspect, first, held, second *value) bool {
	s.quiet++
	tolerance := t.replica.tolerance
	if !canCompare(tolerance, first, held, second) {
		return false
	}
	if differ(first, held, tolerance) == "" || differ(second, held, tolerance) == "" {
		return true
	}
	agree := func(aspect int, a, b *value) bool {
		switch {
		case aspect == aspectKind:
			return sameKind(a, b, tolerance)
		case a.kind != b.kind:
			return false
		case aspect == aspectExpiry:
			return sameExpiry(a, b, tolerance)
		}
		return a.parts[aspect] == b.parts[aspect] || !readWhole(a, b)
	}
	undecided := false
	for aspect := range aspectCount {
		mismatches := &s.mismatches[aspect]
		switch {
		case *mismatches == cleared:
			continue
		case agree(aspect, first, held) || agree(aspect, second, held):
			*mismatches, s.quiet = cleared, 0
			continue
		case agree(aspect, first, second) && (aspect == aspectKind || first.kind == held.kind):
			*mismatches, s.quiet = *mismatches+1, 0
		}
		undecided = true
		if *mismatches == maxMismatches {
			kind := diffValue
			switch {
			case aspect == aspectKind:
				kind = kindDifference(second, held)
			case aspect == aspectExpiry || second.sum == held.sum:
				kind = diffTTL
			}
			t.recordDifference(s, kind, second, held)
			return true
		}
	}
	return !undecided
}

// readAtOneOffset reads the undecided keys on both servers at once, again and again, in the hope of catching them
// at one offset. What that does not settle is recorded as unchecked.
func (t *replicaRecheck) readAtOneOffset(ctx context.Context) error {
	// Few keys at a time, because a server may let writes in while it works through a long pipeline.
	const together = 16
	var small []*suspect
	for _, s := range t.undecided {
		if s.big {
			t.unsettled(t.replica.addr, t.db, s.key)
		} else {
			small = append(small, s)
		}
	}
	for open := range slices.Chunk(small, together) {
		var err error
		for attempt := 0; attempt < maxAttempts && len(open) > 0 && t.replicaErr == nil; attempt += burst {
			if open, err = t.readBurst(ctx, open); err != nil {
				return err
			}
		}
		if t.replicaErr != nil {
			break
		}
		for _, s := range open {
			t.unsettled(t.replica.addr, t.db, s.key)
		}
	}
	return nil
}

// burst is how many readings each server gives in one attempt.
const burst = 20

// readBurst returns the suspects that one burst of readings leaves open.
func (t *replicaRecheck) readBurst(ctx context.Context, open []*suspect) ([]*suspect, error) {
	keys := keysOf(open)
	t.horizon = t.newHorizon(0)
	readings := func(s *server) ([]snapshot, error) {
		shapes, err := s.readShapes(ctx, keys)
		snaps := make([]snapshot, burst)
		for i := 0; i < burst && err == nil; i++ {
			snaps[i], err = s.read(ctx, keys, shapes, false)
		}
		return snaps, err
	}
	var copies []snapshot
	var wg sync.WaitGroup
	wg.Go(func() {
		t.replicaErr = redislink.Survive(t.replica.addr, func() (err error) { copies, err = readings(t.replica); return err })
	})
	originals, err := readings(t.master)
	wg.Wait()
	if err != nil || t.replicaErr != nil {
		return nil, err
	}
	var still []*suspect
	for i, s := range open {
		settled := slices.ContainsFunc(originals, func(original snapshot) bool {
			return slices.ContainsFunc(copies, func(copied snapshot) bool {
				return sameInstant(original, copied) && t.decideAtOneOffset(s, &original.values[i], &copied.values[i])
			})
		})
		if !settled {
			still = append(still, s)
		}
	}
	return still, nil
}

func (t *replicaRecheck) recordDifference(s *suspect, kind string, master, held *value) {
	t.differs(t.replica.addr, t.db, s.key, kind, describe(kind, master, held))
}
