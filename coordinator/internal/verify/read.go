package verify

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"regent/coordinator/internal/redisinfo"
	"regent/coordinator/internal/redislink"
)

const (
	// pieceBytes is what one command should return at most, and pipelineBytes one pipeline. These are estimates: the client
	// refuses what is twice as much, and less is then asked for.
	pieceBytes    = 256 << 10
	pipelineBytes = 1 << 20
	// bytesPerKey is how much data counts as one more key against the rate limit.
	bytesPerKey = 1 << 10
	// maxKindBytes is well over the nine characters of a module's type.
	maxKindBytes = 32
)

// shape is what must be known of a key before it can be read.
type shape struct {
	kind string
	// bytes is the server's estimate for a collection.
	bytes int
}

// snapshot is some keys as one server had them.
type snapshot struct {
	values []value
	// from and to are the server's offsets before and after the reading.
	from, to int64
}

// sameInstant reports whether two snapshots show the very same point of the master's history.
func sameInstant(a, b snapshot) bool { return a.from == a.to && b.from == b.to && a.to == b.to }

func (s *server) kinds(ctx context.Context, keys []string) ([]string, error) {
	pipe := s.client().Pipeline()
	cmds := make([]*redis.StatusCmd, len(keys))
	for i, key := range keys {
		cmds[i] = pipe.Type(ctx, key)
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, classify(err)
	}
	kinds := make([]string, len(keys))
	for i, cmd := range cmds {
		if kinds[i] = cmd.Val(); !readable(kinds[i]) {
			kinds[i] = s.run.secrets.Clean(kinds[i][:min(len(kinds[i]), maxKindBytes)])
		}
	}
	return kinds, nil
}

func (s *server) readShapes(ctx context.Context, keys []string) ([]shape, error) {
	kinds, err := s.kinds(ctx, keys)
	if err != nil {
		return nil, err
	}
	pipe := s.client().Pipeline()
	usage := make([]*redis.IntCmd, len(keys))
	for i, kind := range kinds {
		if kind != kindString && kind != kindNone && readable(kind) {
			usage[i] = pipe.MemoryUsage(ctx, keys[i])
		}
	}
	err = exec(ctx, pipe)
	shapes := make([]shape, len(keys))
	for i, kind := range kinds {
		shapes[i].kind = kind
		if usage[i] != nil {
			// A collection of which the server gives no estimate is taken to be big.
			shapes[i].bytes = cmp.Or(max(int(usage[i].Val()), 0), pieceBytes+1)
		}
	}
	return shapes, err
}

// read digests keys that are expected to have these shapes, piece by piece, in as few pipelines as the
// limit on their size allows. With parts, it also digests each part of a value on its own.
func (s *server) read(ctx context.Context, keys []string, shapes []shape, parts bool) (snapshot, error) {
	snap := snapshot{values: make([]value, len(keys)), from: -1}
	readers := make([]reader, len(keys))
	pending := make([]*reader, len(keys))
	var h *horizon
	if s.expiresFields() {
		h = s.run.horizon
	}
	for i, key := range keys {
		if parts {
			snap.values[i].parts = new([partCount]uint64)
		}
		readers[i] = newReader(key, shapes[i], &snap.values[i], h)
		pending[i] = &readers[i]
	}
	if err := s.awaitRate(ctx, len(keys)); err != nil {
		return snapshot{}, err
	}
	for len(pending) > 0 {
		n := 0
		for budget := pipelineBytes; n < min(len(pending), s.mostReaders) && (n == 0 || pending[n].cost <= budget); n++ {
			budget -= pending[n].cost
		}
		switch err := s.readPieces(ctx, pending[:n], &snap); {
		case redislink.TooLarge(err) && n > 1:
			s.mostReaders = n / 2
		case redislink.TooLarge(err) && !pending[0].value.tooLarge:
			pending[0].shrink()
		case err != nil:
			return snapshot{}, err
		default:
			s.mostReaders = min(s.mostReaders+s.mostReaders/16+1, maxBatch)
		}
		unfinished := pending[:0]
		for _, r := range pending {
			if !r.ended {
				unfinished = append(unfinished, r)
			}
		}
		pending = unfinished
	}
	return snap, nil
}

// readPieces reads the next piece of each key in one pipeline, between two readings of the offset.
func (s *server) readPieces(ctx context.Context, readers []*reader, snap *snapshot) error {
	pipe := s.client().Pipeline()
	if s.info.AtLeast(7, 2) {
		// Keeps the reading from making every key look recently used. It may be refused.
		pipe.Do(ctx, "client", "no-touch", "on")
	}
	before := pipe.Info(ctx, "replication")
	for _, r := range readers {
		r.ask(ctx, pipe)
	}
	after := pipe.Info(ctx, "replication")
	sent := time.Now().UnixMilli()
	if err := cmp.Or(exec(ctx, pipe), before.Err(), after.Err()); err != nil {
		return classify(err)
	}
	received := time.Now().UnixMilli() + 1

	from, errFrom := s.position(redisinfo.Parse(before.Val()))
	to, errTo := s.position(redisinfo.Parse(after.Val()))
	if err := cmp.Or(errFrom, errTo); err != nil {
		return err
	}
	if snap.to = to; snap.from < 0 {
		snap.from = from
	}
	bytes := 0
	for _, r := range readers {
		n, err := r.absorb(sent, received)
		if redis.HasErrorPrefix(err, "WRONGTYPE") || redis.HasErrorPrefix(err, "no such key") || errors.Is(err, redis.Nil) {
			r.value.torn, r.ended = true, true
		} else if err != nil {
			return classify(err)
		}
		if bytes += n; r.ended {
			r.value.finish(received)
		}
	}
	return s.awaitRate(ctx, bytes/bytesPerKey)
}

// inspect reads keys with no knowledge of them.
func (s *server) inspect(ctx context.Context, keys []string) (snapshot, error) {
	shapes, err := s.readShapes(ctx, keys)
	if err != nil {
		return snapshot{}, err
	}
	return s.read(ctx, keys, shapes, true)
}
