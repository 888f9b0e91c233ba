package redislink

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"regent/failover"
	"regent/raftstore"
	"regent/test/lab"
)

func needFunctions(t *testing.T) {
	t.Helper()
	if !lab.RedisAtLeast(7, 0) {
		t.Skip("functions need Redis 7.0")
	}
}

// stamping is a job that stamps the server with its present id.
func stamping(r *lab.Redis, offset int64) failover.Job {
	info := r.Info()
	return failover.Job{Fence: true, Commands: failover.Commands{RunID: info["run_id"], Stamp: failover.Stamp{ID: info["master_replid"], Offset: offset}}}
}

func stamp(t *testing.T, r *lab.Redis, offset int64) failover.Stamp {
	t.Helper()
	job := stamping(r, offset)
	reply := newLink(t, r.Addr, raftstore.Access{}).Visit(t.Context(), job, leading(1))
	if said, tried := reply.Refusals[failover.TaskStamp]; !reply.Done || !tried || said != "" {
		t.Fatalf("stamping gave %+v", reply)
	}
	return job.Stamp
}

func TestStampFollowsTheData(t *testing.T) {
	t.Parallel()
	needFunctions(t)
	g := lab.StartGroup(t, 1, lab.Config("replica-serve-stale-data no"))
	replica := g.Replicas[0]
	links := []*Link{settled(t, g.Master), settled(t, replica)}
	expect := func(when string, want failover.Stamp) {
		t.Helper()
		for _, l := range links {
			if s := glance(t, l); s.Stamp != want || s.Writes != 0 || s.Keys != 0 {
				t.Fatalf("%s, want %v, got %+v", when, want, s)
			}
		}
	}
	var want failover.Stamp
	for offset := range int64(2) {
		g.Master.Do("FUNCTION", "FLUSH")
		g.CatchUp()
		expect("with no library", failover.Stamp{})
		stamp(t, g.Master, 7)
		want = stamp(t, g.Master, offset)
		g.CatchUp()
		expect("once stamped", want)
	}
	for _, l := range links {
		expect("at rest", want)
		l.thoroughAt = time.Time{}
		expect("at the periodic reading", want)
		if s := l.Visit(t.Context(), failover.Job{Info: true}, nil).Sample; s.Stamp != (failover.Stamp{}) {
			t.Errorf("unasked, got %+v", s)
		}
	}
	expect("asked again", want)

	replica.Do("SAVE")
	g.Master.Do("CONFIG", "SET", "maxmemory", 1, "min-replicas-to-write", 1)
	g.Master.Do("CLIENT", "PAUSE", 10*lab.Patience.Milliseconds(), "WRITE")
	replica.Restart("--replicaof", "127.0.0.1", "0")
	lab.Eventually(t, "the load", func() error { return replica.Has("loading", "0") })
	links[0].Close()
	expect("full and paused, or restarted and parked", want)
}

func TestUnreadableStampIsNone(t *testing.T) {
	t.Parallel()
	needFunctions(t)
	r := lab.StartRedis(t, lab.Config("replica-serve-stale-data no"))
	l, id := settled(t, r), strings.Repeat("a", idLength)
	for _, result := range []string{
		"nil", "7", "{'a', {1}}", "''", "error('no')", "'ID'", "'ID -1'", "'ID +1'", "'ID 1 2'", "'IDa 1'", "'ID 99999999999999999999'",
		"string.rep('g', 40) .. ' 1'", "'ID ' .. string.rep('0', 2000000)",
	} {
		r.Do("FUNCTION", "LOAD", "REPLACE", "#!lua name=regent\nredis.register_function{function_name='regent_stamp', flags={'no-writes'}, "+
			"callback=function() return "+strings.ReplaceAll(result, "ID", id)+" end}")
		if s := glance(t, l); s.Stamp != (failover.Stamp{}) {
			t.Errorf("%s gave %+v", result, s.Stamp)
		}
	}
	r.Do("FUNCTION", "FLUSH")
	follow(r, failover.ParkAddr)
	r.Do("CLIENT", "PAUSE", 10*lab.Patience.Milliseconds(), "WRITE")
	if s := glance(t, l); s.Stamp != (failover.Stamp{}) {
		t.Errorf("parked and paused, got %+v", s)
	}
}

func TestServerWithoutFunctionsIsAskedOnce(t *testing.T) {
	t.Parallel()
	var config []string
	if lab.RedisAtLeast(7, 0) {
		config = []string{`rename-command FCALL_RO ""`, `rename-command FUNCTION ""`}
	}
	r := lab.StartRedis(t, lab.Config(config...))
	before := r.Info().Int("total_error_replies")
	l := settled(t, r)
	if s, asked := glance(t, l), r.Info().Int("total_error_replies")-before; s.Stamp != (failover.Stamp{}) || asked != 1 {
		t.Errorf("after %d errors, got %+v", asked, s)
	}
	if reply := l.Visit(t.Context(), stamping(r, 1), leading(1)); !reply.Done || !strings.Contains(reply.Refusals[failover.TaskStamp], "unknown command") {
		t.Errorf("stamping gave %+v", reply)
	}
}

func TestDeniedStampIsAskedForAgainLater(t *testing.T) {
	t.Parallel()
	needFunctions(t)
	g := lab.StartGroup(t, 1, lab.Config("user u on >p +info"))
	want, l := stamp(t, g.Master, 1), newLink(t, g.Master.Addr, raftstore.Access{User: "u", Password: "p"})
	start := time.Now()
	for range 5 {
		g.Master.Fill(1)
		if s := glance(t, l); s.Stamp != (failover.Stamp{}) {
			t.Fatalf("got %+v", s)
		}
	}
	if asked := attempts(g.Master, "fcall_ro"); asked > 1+int64(time.Since(start)/stampRetry) {
		t.Errorf("it was asked %d times", asked)
	}
	glance(t, l)
	g.Master.Do("ACL", "SETUSER", "u", "+fcall_ro")
	l.stamps.deniedAt = time.Now().Add(-stampRetry)
	if s := glance(t, l); s.Stamp != want {
		t.Errorf("once allowed, got %+v", s)
	}
}

func TestLoadingOrBusyServerDoesNotPassForUnstamped(t *testing.T) {
	t.Parallel()
	needFunctions(t)
	for name, c := range map[string]struct {
		command []string
		shows   func(failover.Reply) bool
	}{
		"loading": {[]string{"DEBUG", "RELOAD"}, func(r failover.Reply) bool { return r.Sample != nil && r.Sample.Loading }},
		"busy":    {[]string{"EVAL", "while true do end", "0"}, func(r failover.Reply) bool { return r.Status == failover.Busy }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := lab.StartRedis(t, lab.Config("lua-time-limit 10", "rdbcompression no", "key-load-delay 50000", "loading-process-events-interval-bytes 1024"))
			r.Do("DEBUG", "POPULATE", 2000, "filler", 1024)
			want, l := stamp(t, r, 1), settled(t, r)
			lab.DialWire(t, r.Addr).Send(lab.Encode(c.command...))
			lab.Eventually(t, name, func() error {
				reply := l.Visit(t.Context(), failover.Job{Info: true, ReadStamp: true}, nil)
				if c.shows(reply) {
					return nil
				}
				if reply.Sample == nil || reply.Sample.Stamp != want || reply.Sample.Keys != 2000 {
					t.Fatalf("got %+v with the sample %+v", reply, reply.Sample)
				}
				return fmt.Errorf("got %+v", reply)
			})

			// This is the reply if INFO came just before the change.
			var s failover.Sample
			if err := l.takeStamp(l.conn.do(t.Context(), "fcall_ro", stampFunction, "0"), &s); err == nil && !s.Loading {
				t.Errorf("got %+v", s)
			}
		})
	}
}

func TestStampGoesOnlyToTheMasterThatItNames(t *testing.T) {
	t.Parallel()
	needFunctions(t)
	for name, spoil := range map[string]func(*lab.Redis, *failover.Job){
		"another process":  func(_ *lab.Redis, job *failover.Job) { job.RunID = "other" },
		"a new id":         func(r *lab.Redis, _ *failover.Job) { r.Do("DEBUG", "CHANGE-REPL-ID") },
		"parked since":     func(r *lab.Redis, _ *failover.Job) { follow(r, failover.ParkAddr) },
		"no fence":         func(_ *lab.Redis, job *failover.Job) { job.Fence = false },
		"an id not in hex": func(_ *lab.Redis, job *failover.Job) { job.Stamp.ID = job.Stamp.ID[:20] + "'" + job.Stamp.ID[21:] },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := lab.StartRedis(t, lab.Config("replica-read-only no"))
			l, job := settled(t, r), stamping(r, 1)
			spoil(r, &job)
			if reply := l.Visit(t.Context(), job, leading(1)); reply.Done || reply.Status != failover.Answered || attempts(r, "function|load") != 0 {
				t.Errorf("got %+v", reply)
			}
		})
	}
}

func TestStampUsesRenamedCommandsAndANewerId(t *testing.T) {
	t.Parallel()
	needFunctions(t)
	r := lab.StartRedis(t, lab.Config("rename-command FUNCTION f-1", "rename-command FCALL_RO f-2"))
	l := newLink(t, r.Addr, raftstore.Access{Renames: map[string]string{"FUNCTION": "f-1", "FCALL_RO": "f-2"}})
	glance(t, l)
	r.Do("DEBUG", "CHANGE-REPL-ID")
	job := stamping(r, 9)
	if reply, s := l.Visit(t.Context(), job, leading(1)), glance(t, l); !reply.Done || s.Stamp != job.Stamp || s.Writes != 0 {
		t.Errorf("got %+v and then %+v", reply, s)
	}
}

func TestStampWaitsOutAPauseInALaneOfItsOwn(t *testing.T) {
	t.Parallel()
	needFunctions(t)
	r := lab.StartRedis(t)
	lane, fence := newLink(t, r.Addr, raftstore.Access{}), leading(1)
	lane.Lane = "stamp"
	r.Do("CLIENT", "PAUSE", 10*lab.Patience.Milliseconds(), "WRITE")
	job, replied := stamping(r, 1), make(chan failover.Reply, 1)
	go func() { replied <- lane.Visit(t.Context(), job, fence) }()
	lab.Eventually(t, "the stamp to wait", func() error { return r.Has("blocked_clients", "1") })
	newLink(t, r.Addr, raftstore.Access{}).Visit(t.Context(), order(r, failover.Commands{Unpause: true}), fence)
	if reply := <-replied; !reply.Done || reply.Refusals[failover.TaskStamp] != "" {
		t.Errorf("got %+v", reply)
	}
}
