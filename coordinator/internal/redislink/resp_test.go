package redislink

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"regent/failover"
	"regent/raftstore"
	"regent/test/lab"
)

func sends(text string) func(lab.Request) string { return func(lab.Request) string { return text } }

func floods(head, body string) func(lab.Request) string {
	return func(r lab.Request) string { return r.Flood(head, body) }
}

func hostileReplies() map[string]func(lab.Request) string {
	replies := map[string]func(lab.Request) string{
		"a negative length":  sends("$-2\r\n"),
		"a wrong length":     sends("$1\r\nabc\r\n"),
		"a nested claim":     sends("*2\r\n+a\r\n$9000000000000000000\r\n"),
		"claims that add up": floods("", "*1000000\r\n"),
		"endless nesting":    floods("", "*1\r\n"),
		"an endless array":   floods("*900000000\r\n", ":1\r\n"),
		"an endless string":  floods("$900000000\r\n", "x"),
		"an endless status":  floods("+", "x"),
		"an endless error":   floods("-", "x"),
		"an endless number":  floods(":", "1"),
		"endless pushes":     floods("", ">2\r\n+a\r\n+b\r\n"),
		"endless attributes": floods("", "|1\r\n+a\r\n+b\r\n"),
		"a streamed string":  floods("$?\r\n", ";1\r\nx\r\n"),
		"HTTP":               sends("HTTP/1.1 400 Bad Request\r\n\r\n"),
		"a reply that drips": func(r lab.Request) string {
			for _, err := io.WriteString(r, "$100000\r\n"); err == nil; _, err = io.WriteString(r, "x") {
				<-time.After(10 * time.Millisecond)
			}
			return ""
		},
	}
	for _, kind := range "$*=!%~>|" {
		for _, length := range []string{"9000000000000000000", "1000000000"} {
			replies[string(kind)+length] = sends(string(kind) + length + "\r\n")
		}
	}
	return replies
}

func TestNoReplyIsBelievedOrWaitedForWithoutEnd(t *testing.T) {
	t.Parallel()
	server := lab.StartRedis(t)
	const timeout = 300 * time.Millisecond
	for name, hostile := range hostileReplies() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var turned atomic.Bool
			addr := lab.StartStandIn(t, server.Addr, func(r lab.Request) string {
				if turned.Load() {
					return hostile(r)
				}
				return r.Relay().Encode()
			})
			l := newLink(t, addr, raftstore.Access{})
			sampleOf(t, l)
			turned.Store(true)
			// The first visit is a routine one, and the second begins with go-redis's HELLO.
			l.Timeout = timeout
			for range 2 {
				if reply := l.Visit(t.Context(), probe, nil); reply.Status != failover.Silent && reply.Detail != errGreedy.Error() {
					t.Errorf("a probe gave %+v", reply)
				}
			}
			if Listen(t.Context(), addr, raftstore.Access{}, timeout, func() {}, func(Hello) {}) || responds(t.Context(), addr, raftstore.Access{}, timeout) {
				t.Error("Listen or Redial took it for Redis")
			}
			client := DataClient(addr, raftstore.Access{}, 0, timeout)
			defer client.Close()
			if err := client.Do(t.Context(), "ping").Err(); err == nil {
				t.Error("a client took it for Redis")
			}
		})
	}
}

func TestRepliesThatWereNotAskedForEndTheConnection(t *testing.T) {
	t.Parallel()
	addr := lab.StartStandIn(t, lab.StartRedis(t).Addr, func(r lab.Request) string {
		if r.Is("hello") {
			return r.Relay().Encode() + "+PONG\r\n"
		}
		return r.Relay().Encode()
	})
	if reply := newLink(t, addr, raftstore.Access{}).Visit(t.Context(), probe, nil); reply.Detail != string(errUnasked) {
		t.Errorf("got %+v", reply)
	}
}

func TestServerWithTooLargeAnInfoIsAlive(t *testing.T) {
	t.Parallel()
	var padding atomic.Int64
	addr := lab.StartStandIn(t, lab.StartRedis(t).Addr, func(r lab.Request) string {
		reply := r.Relay()
		if len(r.Args) == 1 && r.Is("info") {
			reply.Text += strings.Repeat("db1:keys=1,expires=0,avg_ttl=0\r\n", int(padding.Load()))
		}
		return reply.Encode()
	})
	for lines, want := range map[int64]failover.Status{20_000: failover.Answered, 40_000: failover.Denied} {
		padding.Store(lines)
		if reply := Inspect(t.Context(), addr, raftstore.Access{}, lab.Patience); reply.Status != want {
			t.Errorf("%d databases gave %+v", lines, reply)
		}
	}
}

func TestServerWhoseRepliesAreDroppedIsDialledLessAndLess(t *testing.T) {
	t.Parallel()
	var dialled atomic.Int64
	l := newLink(t, lab.StartStandIn(t, "", func(lab.Request) string { dialled.Add(1); return "nonsense" }), raftstore.Access{})
	began := time.Now()
	for range 1000 {
		if reply := l.Visit(t.Context(), probe, nil); reply.Detail != string(errNotRESP) {
			t.Fatalf("got %+v", reply)
		}
	}
	if n := dialled.Load(); n < 2 || n > 7+int64(time.Since(began)/mostRest) {
		t.Errorf("it was dialled %d times in %s", n, time.Since(began))
	}
}

func TestFenceFindsAnEarlierLeaderAmongManyClients(t *testing.T) {
	t.Parallel()
	server := lab.StartRedis(t)
	earlier := lab.DialWire(t, server.Addr)
	earlier.Expect("CLIENT SETNAME regent-c-1-a-1", "+OK")
	addr := lab.StartStandIn(t, server.Addr, func(r lab.Request) string {
		reply := r.Relay()
		if r.Is("client list") {
			others := strings.Repeat("id=99 addr=127.0.0.1:1 fd=9 name=app age=1 "+strings.Repeat("x", 250)+"\n", 25_000)
			reply.Text = others + "id=98 name=" + strings.Repeat("n", 100_000) + "\n" + reply.Text + others
		}
		return reply.Encode()
	})
	fence := &Fence{Cluster: "c", Term: 2, Prove: func() error { return nil }}
	if reply := newLink(t, addr, raftstore.Access{}).Visit(t.Context(), failover.Job{Fence: true}, fence); !reply.Fenced || reply.Refusals[failover.TaskFence] != "" {
		t.Fatalf("got %+v", reply)
	}
	earlier.ExpectClosed()
}

func TestWritePauseIsFoundAmongManyClients(t *testing.T) {
	t.Parallel()
	const client = "id=9 addr=127.0.0.1:1 name= flags=%s db=0 " + "%0250d" + " cmd=%s user=default\n"
	var held atomic.Value
	l := newLink(t, lab.StartStandIn(t, lab.StartRedis(t).Addr, func(r lab.Request) string {
		if r.Is("client list") {
			return lab.Bulk(strings.Repeat(fmt.Sprintf(client, "b", 0, "brpop"), maxListedClients) + fmt.Sprintf(client, held.Load(), 0, "set"))
		}
		return r.Relay().Encode()
	}), raftstore.Access{})
	sampleOf(t, l)
	for flags, want := range map[string]bool{"N": false, "b": true} {
		held.Store(flags)
		if list, err := l.listClients(t.Context(), blockedClients).text(); err != nil || holdsWrites(list, nil) != want {
			t.Errorf("with a writer whose flags are %s, got %d bytes, %v", flags, len(list), err)
		}
	}
}

func TestSlowLargeRepliesMakeRoomForHealthyServers(t *testing.T) {
	t.Parallel()
	p := auditPolicy
	p.budget = &budget{size: 1 << 20}
	stalls := lab.StartStandIn(t, "", sends("$900000\r\n"+strings.Repeat("x", 100_000)))
	ctx, cancel := context.WithCancel(t.Context())
	var evicted atomic.Int64
	var running sync.WaitGroup
	const hostile = 40
	for range hostile {
		client := pooledClient(stalls, raftstore.Access{}, 0, lab.Patience, p)
		context.AfterFunc(ctx, func() { client.Close() })
		running.Go(func() {
			if TooLarge(client.Ping(ctx).Err()) {
				evicted.Add(1)
			}
		})
	}
	lab.Eventually(t, "all but five to be dropped", func() error {
		if n := evicted.Load(); n < hostile-5 {
			return fmt.Errorf("%d were", n)
		}
		return nil
	})
	healthy := pooledClient(lab.StartRedis(t).Addr, raftstore.Access{}, 0, lab.Patience, p)
	defer healthy.Close()
	if err := healthy.Info(ctx).Err(); err != nil {
		t.Error(err)
	}
	cancel()
	running.Wait()
	p.budget.mu.Lock()
	defer p.budget.mu.Unlock()
	if p.budget.used != 0 || len(p.budget.holders) != 0 {
		t.Errorf("%d bytes are still held by %d", p.budget.used, len(p.budget.holders))
	}
}

func TestListenPassesOnOnlyWellFormedHellos(t *testing.T) {
	t.Parallel()
	const rest = ",26379,id,9,cache,127.0.0.1,6379,7\r\n"
	addr := lab.StartStandIn(t, "", func(r lab.Request) string {
		if r.Is("subscribe") {
			_, _ = io.WriteString(r, "+OK\r\n$9000000000000000000\r\n"+"\xa0\x1b[2J"+rest+secret+rest+strings.Repeat(".", 2048)+"tail"+rest+"127.0.0.9"+rest)
			r.Close()
		}
		return "*0\r\n"
	})
	var heard []string
	Listen(t.Context(), addr, raftstore.Access{Password: secret}, lab.Patience, func() {}, func(h Hello) { heard = append(heard, h.Sentinel) })
	if got := strings.Join(heard, " "); got != "127.0.0.9:26379" {
		t.Errorf("heard %q", got)
	}
}
