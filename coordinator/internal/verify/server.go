package verify

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/time/rate"

	"regent/coordinator/internal/redisinfo"
	"regent/coordinator/internal/redislink"
)

var errDenied = errors.New("the Redis user may not read the data")

// server is one side of the comparison. One goroutine uses it at a time.
type server struct {
	run  *run
	addr string
	// history is the replication id that the server must have, for its offsets to mean anything.
	history string
	info    redisinfo.Sample
	// tolerance is how many milliseconds a replica's expiry times may be off.
	tolerance int64
	// limiter is nil with the limit off.
	limiter *rate.Limiter
	// mostReaders and mostKeys are how many keys a pipeline reads and a scan asks for. They fall when replies are too large.
	mostReaders, mostKeys int
	// longKeys counts the keys whose names are too long to be read.
	longKeys int64

	conn *redis.Client
	db   int
}

func (r *run) newServer(addr string) *server {
	s := &server{run: r, addr: addr, mostReaders: maxBatch, mostKeys: r.batch}
	if r.req.Rate > 0 {
		s.limiter = rate.NewLimiter(rate.Limit(r.req.Rate), r.batch)
	}
	return s
}

// client returns a client for the database that is being compared.
func (s *server) client() *redis.Client {
	if s.conn == nil || s.db != s.run.db {
		s.close()
		s.db = s.run.db
		s.conn = redislink.DataClient(s.addr, s.run.access, s.db, s.run.patience)
	}
	return s.conn
}

func (s *server) close() {
	if s.conn != nil {
		s.conn.Close()
	}
}

func (s *server) sample(ctx context.Context) error {
	info, err := redisinfo.Take(ctx, s.client())
	if most := min(redisinfo.MaxDatabases-1, maxCounts/s.run.members); err == nil && len(info.Databases) > most {
		return fmt.Errorf("it has keys in more than %d databases, which is the most that can be compared in this group", most)
	}
	s.info = info
	return classify(err)
}

// keys returns the size of a database in the last sample.
func (s *server) keys(db int) int64 { return s.info.Databases[db].Keys }

// position returns how far into the master's history the server's data is, or why it is not in it.
func (s *server) position(info redisinfo.Info) (int64, error) {
	if s == s.run.master {
		if info["role"] != "master" || s.history != "" && info["master_replid"] != s.history && len(s.run.replicas) > 0 {
			return 0, errors.New("it is no longer the master, or has restarted; verify again once the group has settled")
		}
		return info.Int("master_repl_offset"), nil
	}
	switch {
	case info["role"] != "slave":
		return 0, errors.New("it is not a replica")
	case info["master_sync_in_progress"] == "1":
		return 0, errors.New("it is in a full resync")
	case info["master_link_status"] != "up":
		return 0, errors.New("its link to its master is down")
	case info["master_replid"] != s.history:
		return 0, errors.New("it does not follow the master's history")
	}
	return info.Int("slave_repl_offset"), nil
}

// await returns once a replica has applied the master's stream up to offset.
func (s *server) await(ctx context.Context, offset int64) error {
	deadline := time.Now().Add(s.run.patience)
	for pause := 200 * time.Microsecond; ; pause = min(2*pause, 50*time.Millisecond) {
		text, err := s.client().Info(ctx, "replication").Result()
		if err != nil {
			return classify(err)
		}
		at, err := s.position(redisinfo.Parse(text))
		if err != nil || at >= offset {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("it did not catch up within %s, and is still %d bytes short", s.run.patience, offset-at)
		}
		if err := sleep(ctx, pause); err != nil {
			return err
		}
	}
}

// awaitRate waits until the rate limit allows work worth that many keys.
func (s *server) awaitRate(ctx context.Context, keys int) error {
	for ; s.limiter != nil && keys > 0; keys -= s.limiter.Burst() {
		if err := sleep(ctx, s.limiter.ReserveN(time.Now(), min(keys, s.limiter.Burst())).Delay()); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// exec runs a pipeline, and leaves the server's refusals to be read from the commands.
func exec(ctx context.Context, pipe redis.Pipeliner) error {
	cmds, err := pipe.Exec(ctx)
	if err == nil {
		return nil
	}
	for _, cmd := range cmds {
		var reply redis.Error
		if cmd.Err() != nil && !errors.As(cmd.Err(), &reply) {
			return cmd.Err()
		}
	}
	return nil
}

func classify(err error) error {
	if redis.HasErrorPrefix(err, "NOPERM") {
		return fmt.Errorf("%w (%w)", errDenied, err)
	}
	return err
}
