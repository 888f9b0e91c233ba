package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"regent/coordinator/internal/redislink"
)

const (
	// replicasAtOnce bounds the replicas whose keys are in hand.
	replicasAtOnce = 4
	// maxSuspectBytes bounds the names of all the keys that await a recheck.
	maxSuspectBytes = 1 << 20
)

// scan walks the keys of one database on one server.
type scan struct {
	cursor uint64
	ended  bool
	// taken counts the keys returned, and visited estimates those that the server went through.
	taken, visited int64
	// steps measures the work done, and size is the most keys that the database has been said to have.
	steps, size int64
	// For a replica, latest are the keys last returned, and suspects those that await a recheck.
	latest, suspects []string
}

func (s *server) nextKeys(ctx context.Context, sc *scan) ([]string, error) {
	if sc.ended {
		return nil, nil
	}
	req := s.run.req
	keys, cursor, err := s.client().Scan(ctx, sc.cursor, req.Match, int64(s.mostKeys)).Result()
	if len(keys) > 2*maxBatch || redislink.TooLarge(err) {
		if s.mostKeys == 1 {
			return nil, errors.New("its reply to SCAN is larger than Regent reads")
		}
		s.mostKeys = max(s.mostKeys/4, 1)
		return s.nextKeys(ctx, sc)
	}
	if err != nil {
		return nil, classify(err)
	}
	if err := s.checkProgress(ctx, sc, len(keys)); err != nil {
		return nil, err
	}
	all := len(keys)
	keys = slices.DeleteFunc(keys, func(key string) bool { return redislink.Length(key) > redislink.LongestString })
	s.longKeys += int64(all - len(keys))
	sc.cursor, sc.ended = cursor, cursor == 0
	if req.Sample > 0 && sc.taken+int64(len(keys)) >= req.Sample {
		keys, sc.ended = keys[:req.Sample-sc.taken], true
	}
	sc.taken += int64(len(keys))
	visited := len(keys)
	if req.Match != "" && !sc.ended {
		visited = max(visited, s.mostKeys)
	}
	sc.visited += int64(visited)
	return keys, s.awaitRate(ctx, visited-len(keys))
}

// checkProgress ends a scan that has gone far beyond the keys that the server says it has.
func (s *server) checkProgress(ctx context.Context, sc *scan, keys int) error {
	const slack = 10_000
	// A call that returns nothing has still been through many empty or unmatched places.
	sc.steps += int64(max(keys, 1))
	beyond := func() bool {
		sc.size = max(sc.size, s.keys(s.run.db))
		return sc.steps > 4*sc.size+slack
	}
	if !beyond() {
		return nil
	}
	if err := s.sample(ctx); err != nil || !beyond() {
		return err
	}
	return fmt.Errorf("its SCAN of database %d does not end", s.run.db)
}

// compareDatabase walks the master's keys and, in step, each replica's, for those that only it has.
func (r *run) compareDatabase(ctx context.Context) error {
	scans := map[*server]*scan{}
	for _, s := range r.servers() {
		scans[s] = &scan{}
	}
	base, expected := r.done, r.expected(r.db)
	for more := true; more && len(r.replicas) > 0; {
		if err := r.compareBatch(ctx, scans); err != nil {
			return err
		}
		more = slices.ContainsFunc(r.servers(), func(s *server) bool { return !scans[s].ended })
		if err := r.recheckDue(ctx, r.replicas, scans, !more); err != nil {
			return err
		}
		r.advance(base + min(scans[r.master].visited, expected))
	}
	r.done = base + expected
	return nil
}

// recheckDue rechecks the suspects of those replicas that have enough, or with all set, any.
func (r *run) recheckDue(ctx context.Context, replicas []*server, scans map[*server]*scan, all bool) error {
	for _, replica := range replicas {
		sc, bytes := scans[replica], 0
		for _, key := range sc.suspects {
			bytes += len(key)
		}
		if !slices.Contains(r.replicas, replica) {
			*sc = scan{}
		} else if all || len(sc.suspects) >= maxSuspects || bytes > maxSuspectBytes/r.members {
			if err := r.recheck(ctx, replica, sc.suspects); err != nil {
				return err
			}
			sc.suspects = nil
		}
	}
	return nil
}

// batch is the master's next keys. Each step that reads a part of it does so once, beside the first few replicas.
type batch struct {
	keys          []string
	shapes        []shape
	original      snapshot
	horizon       *horizon
	scanned, read bool
}

// compareBatch reads the master's next keys on every server, and looks for each replica's next keys on the master.
func (r *run) compareBatch(ctx context.Context, scans map[*server]*scan) error {
	var b batch
	if r.mayHaveExpiringFields() {
		b.horizon = r.newHorizon(0)
	}
	for replicas := range slices.Chunk(r.replicas, replicasAtOnce) {
		if err := r.compareReplicas(ctx, &b, replicas, scans); err != nil {
			return err
		}
		if err := r.recheckDue(ctx, replicas, scans, false); err != nil {
			return err
		}
	}
	for _, shape := range b.shapes {
		if shape.kind != kindNone {
			r.report.Keys++
		}
		if kind := shape.kind; !readable(kind) {
			if r.opaque[kind] == 0 && len(r.opaque) >= maxKinds {
				kind = "of any other name"
			}
			r.opaque[kind]++
		}
	}
	return nil
}

// compareReplicas takes two steps, both of which keep the servers busy at once.
func (r *run) compareReplicas(ctx context.Context, b *batch, replicas []*server, scans map[*server]*scan) error {
	r.horizon = b.horizon
	err := r.onServers(replicas, func() (err error) {
		if b.scanned {
			return nil
		}
		if b.keys, err = r.master.nextKeys(ctx, scans[r.master]); err == nil {
			b.shapes, err = r.master.readShapes(ctx, b.keys)
		}
		b.scanned = true
		return err
	}, func(_ int, replica *server) (err error) {
		scans[replica].latest, err = replica.nextKeys(ctx, scans[replica])
		return err
	})
	if err != nil {
		return err
	}
	replicas = slices.DeleteFunc(slices.Clone(replicas), func(s *server) bool { return !slices.Contains(r.replicas, s) })
	copies := make([]snapshot, len(replicas))
	err = r.onServers(replicas, func() (err error) {
		if !b.read {
			b.original, err = r.master.read(ctx, b.keys, b.shapes, false)
			b.read = true
		}
		for i := 0; err == nil && i < len(replicas); i++ {
			err = r.findExtra(ctx, scans[replicas[i]])
		}
		return err
	}, func(i int, replica *server) (err error) {
		copies[i], err = replica.read(ctx, b.keys, b.shapes, false)
		return err
	})
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	for i, replica := range replicas {
		for k := range copies[i].values {
			original, held := &b.original.values[k], &copies[i].values[k]
			if original.torn || held.torn || differ(original, held, replica.tolerance) != "" {
				scans[replica].suspects = append(scans[replica].suspects, b.keys[k])
			} else if !readWhole(original, held) {
				r.note(r.large, replica.addr, r.db, b.keys[k])
			}
		}
	}
	return nil
}

// findExtra makes suspects of those among a replica's latest keys that the master lacks.
func (r *run) findExtra(ctx context.Context, sc *scan) error {
	keys := sc.latest
	sc.latest = nil
	if len(keys) == 0 {
		return nil
	}
	if present, err := r.master.client().Exists(ctx, keys...).Result(); err != nil || present == int64(len(keys)) {
		return classify(err)
	}
	kinds, err := r.master.kinds(ctx, keys)
	for i, kind := range kinds {
		if kind == kindNone {
			sc.suspects = append(sc.suspects, keys[i])
		}
	}
	return err
}
