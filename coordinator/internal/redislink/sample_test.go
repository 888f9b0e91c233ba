package redislink

import (
	"fmt"
	"net"
	"testing"
	"time"

	"regent/failover"
	"regent/raftstore"
	"regent/test/lab"
)

// glance takes the cheapest sample that has the stamp.
func glance(t *testing.T, l *Link) *failover.Sample {
	t.Helper()
	reply := l.Visit(t.Context(), failover.Job{Info: true, ReadStamp: true}, nil)
	if reply.Status != failover.Answered || reply.Sample == nil {
		t.Fatalf("%s replied %+v", l.Addr, reply)
	}
	return reply.Sample
}

// settled returns a link that has seen the server at rest.
func settled(t *testing.T, r *lab.Redis) *Link {
	t.Helper()
	l := newLink(t, r.Addr, raftstore.Access{})
	glance(t, l)
	glance(t, l)
	return l
}

func follow(r *lab.Redis, addr string) {
	host, port, _ := net.SplitHostPort(addr)
	r.Do("REPLICAOF", host, port)
}

func TestEverySampleHasTheKeysAndWritesOfItsMoment(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) (written, read *lab.Redis){
		"a master with no backlog": func(t *testing.T) (_, _ *lab.Redis) { r := lab.StartRedis(t); return r, r },
		"a master":                 func(t *testing.T) (_, _ *lab.Redis) { g := lab.StartGroup(t, 1); return g.Master, g.Master },
		"a replica":                func(t *testing.T) (_, _ *lab.Redis) { g := lab.StartGroup(t, 1); return g.Master, g.Replicas[0] },
		"a writable, parked replica": func(t *testing.T) (_, _ *lab.Redis) {
			r := lab.StartRedis(t, lab.Config("replica-read-only no"))
			follow(r, failover.ParkAddr)
			return r, r
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			written, read := start(t)
			l := settled(t, read)
			for i, step := range []struct {
				command []any
				keys    int64
			}{{[]any{"SET", "a", 1}, 1}, {[]any{"SET", "a", 2}, 1}, {[]any{"FLUSHALL"}, 0}, {[]any{"SET", "b", 1}, 1}} {
				written.Do(step.command...)
				if read != written {
					read.CatchUp(written)
				}
				for range 1 + i%2*2 {
					if s := glance(t, l); s.Keys != step.keys || s.Writes != int64(i+1) {
						t.Fatalf("after %v, got %+v", step.command, s)
					}
				}
			}
		})
	}
}

func TestWritesAreNeverOlderThanTheKeys(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 1)
	l := settled(t, g.Master)
	lab.StartWriter(t, lab.WriterConfig{Lookup: lab.Always(g.Master.Addr)})
	for s := glance(t, l); s.Writes < 200; s = glance(t, l) {
		if s.Writes < s.Keys {
			t.Fatalf("got %+v", s)
		}
	}
}

func TestIdleServerIsAskedOneThingASample(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 1, lab.Config("repl-ping-replica-period 1"))
	for _, r := range g.All() {
		l := settled(t, r)
		// A try fails if two pings fall between two samples, as on a machine that stalls.
		lab.Eventually(t, "a ping that costs nothing", func() error {
			start, before, samples := glance(t, l).Offset, attempts(r, "info"), int64(0)
			lab.Eventually(t, "a ping", func() error {
				if samples++; glance(t, l).Offset == start {
					return fmt.Errorf("the offset is still %d", start)
				}
				return nil
			})
			if asked := attempts(r, "info") - before - 1; asked != samples {
				return fmt.Errorf("%d samples took %d INFOs", samples, asked)
			}
			return nil
		})
	}
}

func TestResyncsAndAcknowledgementsShowOnTheMaster(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 1)
	g.Master.Fill(1)
	g.CatchUp()
	l := settled(t, g.Master)
	g.Master.Do("CLIENT", "KILL", "TYPE", "slave")
	g.Master.Fill(1)
	written := g.Master.Info().Int("master_repl_offset")
	g.CatchUp()
	l.thoroughAt = time.Now()
	if s := glance(t, l); s.FullSyncs != 1 || s.PartialSyncs != 1 {
		t.Errorf("got %+v", s)
	}
	lab.Eventually(t, "the acknowledgement", func() error {
		if s := glance(t, l); len(s.Replicas) != 1 || s.Replicas[0].Offset < written || s.Replicas[0].Offset > s.Offset {
			return fmt.Errorf("got %+v", s)
		}
		return nil
	})
}

func TestWasLinked(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 1)
	r := g.Replicas[0]
	l := newLink(t, r.Addr, raftstore.Access{})
	expect := func(state string, want bool) {
		t.Helper()
		if s := glance(t, l); s.WasLinked != want {
			t.Errorf("%s, it is %+v", state, s)
		}
	}
	expect("linked", true)
	follow(r, failover.ParkAddr)
	expect("parked", true)
	r.Do("REPLICAOF", "NO", "ONE")
	expect("promoted", false)
	follow(r, failover.ParkAddr)
	expect("promoted and parked", false)
	follow(r, g.Master.Addr)
	g.CatchUp()
	r.Do("SAVE")
	g.Master.Kill()
	expect("without its master", true)
	r.Restart("--replicaof", g.Master.Host, fmt.Sprint(g.Master.Port))
	expect("restarted", false)
}
