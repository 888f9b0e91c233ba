package verify

import (
	"cmp"
	"context"
	"slices"
)

// scan walks the keys of one database on one server.
type scan struct {
	cursor uint64
	ended  bool
	// taken counts the keys returned, and visited estimates those that the server went through.
	taken, visited int64
	// For a replica, latest are the keys last returned, and suspects those that await a recheck.
	latest, suspects []string
}

func (s *server) nextKeys(ctx context.Context, sc *scan) ([]string, error) {
	if sc.ended {
		return nil, nil
	}
	req := s.run.req
	keys, cursor, err := s.client().Scan(ctx, sc.cursor, req.Match, int64(s.run.batch)).Result()
	if err != nil {
		return nil, classify(err)
	}
	sc.cursor, sc.ended = cursor, cursor == 0
	if req.Sample > 0 && sc.taken+int64(len(keys)) >= req.Sample {
		keys, sc.ended = keys[:req.Sample-sc.taken], true
	}
	sc.taken += int64(len(keys))
	visited := len(keys)
	if req.Match != "" && !sc.ended {
		visited = max(visited, s.run.batch)
	}
	sc.visited += int64(visited)
	return keys, s.spend(ctx, visited-len(keys))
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
		for _, replica := range r.replicas {
			if sc := scans[replica]; !more || len(sc.suspects) >= maxSuspects {
				if err := r.recheck(ctx, replica, sc.suspects); err != nil {
					return err
				}
				sc.suspects = nil
			}
		}
		r.advance(base + min(scans[r.master].visited, expected))
	}
	r.done = base + expected
	return nil
}

// compareBatch reads the master's next keys on every server, and looks for each replica's next keys on the
// master. Both of its steps keep all the servers busy.
func (r *run) compareBatch(ctx context.Context, scans map[*server]*scan) error {
	var keys []string
	var shapes []shape
	err := r.together(func() (err error) {
		if keys, err = r.master.nextKeys(ctx, scans[r.master]); err == nil {
			shapes, err = r.master.survey(ctx, keys)
		}
		return err
	}, func(_ int, replica *server) (err error) {
		scans[replica].latest, err = replica.nextKeys(ctx, scans[replica])
		return err
	})
	if err != nil {
		return err
	}
	var original snapshot
	replicas := r.replicas
	copies := make([]snapshot, len(replicas))
	err = r.together(func() (err error) {
		original, err = r.master.read(ctx, keys, shapes, false)
		for i := 0; err == nil && i < len(replicas); i++ {
			err = r.findExtra(ctx, scans[replicas[i]])
		}
		return err
	}, func(i int, replica *server) (err error) {
		copies[i], err = replica.read(ctx, keys, shapes, false)
		return err
	})
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return err
	}
	for i, replica := range replicas {
		for k := range copies[i].values {
			a, b := &original.values[k], &copies[i].values[k]
			if a.torn || b.torn || differ(a, b, replica.tolerance) != "" {
				scans[replica].suspects = append(scans[replica].suspects, keys[k])
			}
		}
	}
	for _, shape := range shapes {
		if shape.kind != kindNone {
			r.report.Keys++
		}
		if !readable(shape.kind) {
			r.opaque[shape.kind]++
		}
	}
	return nil
}

// findExtra makes suspects of those among a replica's latest keys that the master lacks.
func (r *run) findExtra(ctx context.Context, sc *scan) error {
	keys := sc.latest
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
