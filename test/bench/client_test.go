//go:build bench

package bench

import (
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"regent/test/lab"
)

// giveUp is how long a measurement may take before its run counts as broken.
const giveUp = 3 * time.Minute

// rest is the pause between two polls: a millisecond, or a five-hundredth of what is being measured once
// that is longer, and enough for each look-up that the polling leaves the cores to the coordinators.
func rest(since time.Time, lookups int) {
	time.Sleep(max(time.Millisecond, time.Since(since)/500, time.Duration(lookups)*100*time.Microsecond))
}

// A pollingClient is the client that failovers are timed with. It asks the coordinators in turn, on connections
// that it keeps, and writes to a group as soon as one of them names another master.
type pollingClient struct {
	addrs []string
	conns []*lab.Conn
}

// timeToWrite injects a fault, and returns the time from then until every group has accepted a write on
// a master other than the one that it started with.
func timeToWrite(t *testing.T, addrs []string, groups []*lab.Group, fault func()) time.Duration {
	s := &pollingClient{addrs: addrs, conns: make([]*lab.Conn, len(addrs))}
	defer s.close()
	for at := range addrs {
		if got := s.lookUp(at, []int{0}); got[0] != groups[0].Master.Addr {
			t.Fatalf("before the fault, %s names %q and not %s", addrs[at], got[0], groups[0].Master.Addr)
		}
	}

	// took is 0 while a group has accepted no write, and writing is held while one is on its way.
	took, writing := make([]atomic.Int64, len(groups)), make([]atomic.Bool, len(groups))
	var writes sync.WaitGroup
	defer writes.Wait()
	start := time.Now()
	fault()
	for round := 0; ; round++ {
		var pending []int
		var slowest int64
		for i := range groups {
			if took[i].Load() == 0 {
				pending = append(pending, i)
			}
			slowest = max(slowest, took[i].Load())
		}
		if len(pending) == 0 {
			return time.Duration(slowest)
		}
		if time.Since(start) > giveUp {
			t.Fatalf("%d groups took no write within %s, %s among them", len(pending), giveUp, groupName(pending[0]))
		}
		for i, addr := range s.lookUp(round%len(addrs), pending) {
			if addr != groups[i].Master.Addr && writing[i].CompareAndSwap(false, true) {
				writes.Go(func() {
					if write(addr) == nil {
						took[i].Store(int64(time.Since(start)))
					} else {
						writing[i].Store(false)
					}
				})
			}
		}
		rest(start, len(pending))
	}
}

// lookUp asks one coordinator for the masters of some groups, and returns the answers that it got.
func (s *pollingClient) lookUp(at int, groups []int) map[int]string {
	if s.conns[at] == nil {
		conn, err := lab.Dial(s.addrs[at], 5*time.Second)
		if err != nil {
			return nil
		}
		s.conns[at] = conn
	}
	conn := s.conns[at]
	var pipeline []byte
	for _, i := range groups {
		name := groupName(i)
		pipeline = fmt.Appendf(pipeline, "*3\r\n$8\r\nSENTINEL\r\n$23\r\nget-master-addr-by-name\r\n$%d\r\n%s\r\n", len(name), name)
	}
	// If this fails, so does the read.
	_, _ = conn.Write(pipeline)
	masters := map[int]string{}
	for _, i := range groups {
		reply, err := conn.Receive()
		if err != nil {
			conn.Close()
			s.conns[at] = nil
			break
		}
		if pair, _ := reply.([]any); len(pair) == 2 {
			masters[i] = net.JoinHostPort(fmt.Sprint(pair[0]), fmt.Sprint(pair[1]))
		}
	}
	return masters
}

func (s *pollingClient) close() {
	for _, conn := range s.conns {
		if conn != nil {
			conn.Close()
		}
	}
}

func write(addr string) error {
	conn, err := lab.Dial(addr, 5*time.Second)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = conn.Do("SET", "bench", "1")
	return err
}

func dial(t *testing.T, addr string) *lab.Conn {
	conn, err := lab.Dial(addr, lab.Patience)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}
