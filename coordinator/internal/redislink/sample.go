package redislink

import (
	"context"
	"slices"
	"strings"
	"time"

	"regent/failover"
)

const (
	// thoroughEvery is the longest that the sections of INFO other than replication go unread.
	thoroughEvery = 5 * time.Second
	// pingSize is what a master's periodic PING adds to the offset. Every write adds more.
	pingSize = 14
)

// memory is what a connection knows from its earlier samples. The process behind a connection cannot
// change, so the run id carries over.
type memory struct {
	// last is the latest sample, and thoroughAt the time of the latest complete one.
	last       *failover.Sample
	thoroughAt time.Time
	// restless means that the data has probably changed since, or could have without moving the offset.
	restless bool
	stamps   stampReader
	gauges   gauges
}

// depth is how much one round trip reads. The least is the replication section, at a tenth of the cost
// of a whole INFO.
type depth struct {
	// whole is all of INFO.
	whole bool
	// data is the keys, the writes and the resyncs, and with stamp the stamp too.
	data, stamp bool
}

// reading is the result of one round trip. What it did not read is as in the last sample.
type reading struct {
	*failover.Sample
	// text is the INFO that it was read from.
	text string
	// untracked means that the server takes writes which do not move its offset.
	untracked bool
}

// sample reads as little as it can, and reads again, deeper, if that shows a change. So all that a
// sample says of the data comes from one round trip.
func (l *Link) sample(ctx context.Context, job failover.Job) error {
	old := l.last
	afresh := job.Thorough || old == nil || old.Loading
	d := depth{whole: afresh || time.Since(l.thoroughAt) >= thoroughEvery, stamp: job.ReadStamp && l.stamps.worthAsking()}
	d.data = afresh || l.restless || d.stamp != l.stamps.current
	for {
		r, err := l.read(ctx, d)
		if err != nil {
			return err
		}
		changed := old != nil && dataChanged(old, r.Sample)
		switch {
		case !d.whole && !steady(old, r.Sample):
			d.whole, d.data = true, true
			continue
		case !d.data && (changed || r.untracked):
			d.data = true
			continue
		}
		if d.whole {
			if err := l.readObstacles(ctx, job, r, changed); err != nil {
				return err
			}
			l.thoroughAt = time.Now()
		}
		l.gauges.paused = l.gauges.paused && !changed
		r.WritesPaused = l.gauges.paused
		l.last, l.restless, l.stamps.current = r.Sample, changed || r.untracked, d.stamp
		return nil
	}
}

// steady reports whether s shows no sign of a sync, a load or a shutdown, which only the whole of INFO describes.
func steady(old, s *failover.Sample) bool {
	sameState := func(a, b failover.Follower) bool { return a.Addr == b.Addr && a.Online == b.Online }
	sameHistory := s.ReplID == old.ReplID || s.PrevID == old.ReplID
	emptied := s.Keys == 0 && old.Keys > 0
	return sameHistory && !s.Syncing && !old.Syncing && !s.Flushed && !s.Loading && !emptied && !s.ShuttingDown &&
		slices.EqualFunc(old.Replicas, s.Replicas, sameState)
}

// dataChanged reports whether the server may hold anything else than it did.
func dataChanged(old, s *failover.Sample) bool {
	moved := s.Offset - old.Offset
	return moved != 0 && moved != pingSize || s.ReplID != old.ReplID || s.Master != old.Master || s.Following != old.Following ||
		s.LinkUp != old.LinkUp || s.WasLinked != old.WasLinked || s.Syncing != old.Syncing || s.Loading != old.Loading ||
		s.Flushed != old.Flushed || s.Keys != old.Keys
}

func (l *Link) read(ctx context.Context, d depth) (reading, error) {
	if d.data {
		return l.readData(ctx, d)
	}
	text, err := l.readInfo(ctx, d.whole)
	if err != nil {
		return reading{}, err
	}
	r, err := l.parse(text, d.whole)
	if err != nil {
		return reading{}, err
	}
	if !d.whole {
		// Read over no keys, a replica has shown as flushed whenever its keys would decide that.
		r.Keys = l.last.Keys
	}
	r.Stamp, r.Writes = l.last.Stamp, l.last.Writes
	return r, nil
}

func (l *Link) readInfo(ctx context.Context, whole bool) (string, error) {
	if whole {
		return l.conn.do(ctx, "info").text()
	}
	return l.conn.do(ctx, "info", "replication").text()
}

// readData asks for the writes and the stamp last, so that they cover all that the offset and the keys do.
func (l *Link) readData(ctx context.Context, d depth) (reading, error) {
	// Redis 6.2 takes one section at a time.
	var commands [][]string
	switch {
	case d.whole:
		commands = [][]string{{"info"}}
	case l.last.Master:
		// A shutdown shows only in the last. It begins by asking the replicas for their offsets, which moves the master's.
		commands = [][]string{{"info", "replication"}, {"info", "stats"}, {"info", "keyspace"}, {"info", "server"}}
	default:
		// A role change may be next, and must know whether clients are blocked.
		commands = [][]string{{"info", "replication"}, {"info", "stats"}, {"info", "keyspace"}, {"info", "clients"}}
	}
	sections := len(commands)
	commands = append(commands, []string{"info", "commandstats"})
	if d.stamp {
		commands = append(commands, []string{"fcall_ro", stampFunction, "0"})
	}
	results, err := l.conn.pipeline(ctx, commands...)
	if err != nil {
		return reading{}, err
	}
	// Of all the errors, only the server's refusal of the stamp leaves a sample.
	texts := make([]string, sections+1)
	for i := range texts {
		if texts[i], err = results[i].text(); err != nil {
			return reading{}, err
		}
	}
	r, err := l.parse(strings.Join(texts[:sections], ""), d.whole)
	if err != nil {
		return reading{}, err
	}
	r.Writes, r.Stamp = countWrites(texts[sections], l.Access.Renames), failover.Stamp{}
	if d.stamp {
		err = l.takeStamp(results[sections+1], r.Sample)
	}
	return r, err
}

// parse reads a whole INFO by itself, and some sections over the last sample without its keys.
func (l *Link) parse(text string, whole bool) (reading, error) {
	var base failover.Sample
	if l.last != nil {
		base = *l.last
		base.Keys = 0
	} else {
		base.Remote, base.Priority = l.conn.socket.RemoteAddr().String(), 100
	}
	if whole {
		// A master does not report its replica-priority, so it keeps the one last seen, or the default.
		base = failover.Sample{Remote: base.Remote, Priority: base.Priority, Needs: base.Needs}
	}
	s, err := parseInfo(text, base)
	if err != nil {
		return reading{}, err
	}
	return reading{s, text, s.Master && s.BacklogStart == 0 || !s.Master && strings.Contains(text, "\nslave_read_only:0")}, nil
}
