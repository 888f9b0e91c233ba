package redislink

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"regent/failover"
	"regent/raftstore"
	"regent/test/lab"
)

// visitAside returns once the visit is waiting for the server.
func visitAside(t *testing.T, l *Link, job failover.Job, fence *Fence) <-chan failover.Reply {
	t.Helper()
	replied, done := make(chan failover.Reply, 1), make(chan struct{})
	go func() {
		defer close(done)
		replied <- l.Visit(t.Context(), job, fence)
	}()
	t.Cleanup(func() { <-done })
	lab.Eventually(t, "the visit to wait", func() error {
		if _, waiting := l.wait.state(); !waiting && !isDone(done) {
			return fmt.Errorf("it does not")
		}
		return nil
	})
	return replied
}

func isDone(done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
		return false
	}
}

// redials starts several at once, and returns what waits for them.
func redials(t *testing.T, l *Link, access raftstore.Access, timeout time.Duration) (wait func()) {
	var all sync.WaitGroup
	for range 4 {
		all.Go(func() { l.Redial(t.Context(), access, timeout) })
	}
	return all.Wait
}

func TestRedialFreesAVisitFromADeadConnection(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		meanwhile func(*lab.Redis)
		status    failover.Status
	}{
		"the server answers":        {func(*lab.Redis) {}, failover.Answered},
		"the server has a password": {func(r *lab.Redis) { r.Do("CONFIG", "SET", "requirepass", "new") }, failover.Denied},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := lab.StartRedis(t, lab.Proxied())
			l := newLink(t, r.Addr, raftstore.Access{})
			l.Timeout = time.Hour
			_, replied := holdParking(t, r, l, leading(1))
			c.meanwhile(r)
			redials(t, l, raftstore.Access{}, lab.Patience)()
			select {
			case reply := <-replied:
				if reply.Status != c.status || reply.Done || attempts(r, "replicaof") != 0 {
					t.Errorf("got %+v", reply)
				}
			case <-time.After(lab.Patience):
				t.Fatal("the visit is still stuck")
			}
		})
	}
}

func TestRedialEndsAPendingDialOnceThePortRefuses(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", lab.Addr(t))
	if err != nil {
		t.Fatal(err)
	}
	access := raftstore.Access{TLS: true}
	l := newLink(t, listener.Addr().String(), access)
	replied := visitAside(t, l, probe, nil)
	silent, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	listener.Close()
	lab.Eventually(t, "the visit to end", func() error {
		if l.Redial(t.Context(), access, time.Second); len(replied) == 0 {
			return fmt.Errorf("it goes on")
		}
		return nil
	})
	if reply := <-replied; reply.Status != failover.Refused {
		t.Errorf("got %+v", reply)
	}
}

// A visit that is broken leaves its commands undone, so Done shows that it was not.
func TestRedialSparesAVisitThatGetsOn(t *testing.T) {
	t.Parallel()
	access := raftstore.Access{Password: "sesame"}
	for name, visit := range map[string]func(*testing.T, *lab.Redis, *Link, failover.Job) failover.Reply{
		"a distant server": func(t *testing.T, r *lab.Redis, l *Link, job failover.Job) failover.Reply {
			r.Proxy.Delay(30 * time.Millisecond)
			replied := visitAside(t, l, job, leading(1))
			for len(replied) == 0 {
				redials(t, l, access, lab.Patience)()
			}
			return <-replied
		},
		"a server that thaws": func(t *testing.T, r *lab.Redis, l *Link, job failover.Job) failover.Reply {
			r.Freeze()
			replied := visitAside(t, l, job, leading(1))
			defer redials(t, l, access, lab.Patience)()
			redials(t, l, access, 100*time.Millisecond)()
			r.Thaw()
			return <-replied
		},
		"a pause of all clients": func(t *testing.T, r *lab.Redis, l *Link, job failover.Job) failover.Reply {
			r.Do("CLIENT", "PAUSE", 500, "ALL")
			replied := visitAside(t, l, job, leading(1))
			redials(t, l, access, lab.Patience)()
			return <-replied
		},
		"a wait for Raft": func(t *testing.T, _ *lab.Redis, l *Link, job failover.Job) failover.Reply {
			fence := leading(1)
			fence.Prove = func() error {
				redials(t, l, access, lab.Patience)()
				return nil
			}
			return l.Visit(t.Context(), job, fence)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := lab.StartRedis(t, lab.Proxied(), lab.Password(access.Password))
			l := newLink(t, r.Addr, access)
			sampleOf(t, l)
			if reply := visit(t, r, l, order(r, park)); !reply.Done || reply.Sample.Master {
				t.Errorf("got %+v", reply)
			}
		})
	}
}

func TestAwaitPort(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t)
	r.Kill()
	short, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if AwaitPort(short, r.Addr, time.Millisecond) || short.Err() == nil {
		t.Error("the wait for a closed port did not last as long as its context")
	}

	long, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	opened := make(chan bool)
	go func() { opened <- AwaitPort(long, strings.Replace(r.Addr, r.Host, "localhost", 1), time.Millisecond) }()
	r.Start()
	if !<-opened {
		t.Error("the port was not seen to open")
	}
}
