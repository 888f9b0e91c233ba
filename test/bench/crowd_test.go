//go:build bench

package bench

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"regent/test/lab"
)

// A crowd is clients that each increment a counter of their own, one command at a time. A counter's replies show
// every write that was lost or applied twice.
type crowd struct {
	t        *testing.T
	members  []*member
	stopping atomic.Bool
	running  sync.WaitGroup
}

// A tally is what clients met with.
type tally struct {
	// gap is the longest time from a client's first try at a write until it had one acknowledged.
	gap time.Duration
	// errors counts the tries that failed, whether by an error reply, a closed connection or a failed dial.
	errors, lost, twice int64
}

type member struct {
	key string
	mu  sync.Mutex
	tally
	// count is the last reply, and tried is when the try that got it began. doubtful counts all failed tries that have
	// not been seen to take effect, which any of them still may.
	count, doubtful int64
	tried           time.Time
}

// startCrowd connects the clients, and returns when each has had a write acknowledged. With a period, each writes once
// in that time, at a moment of its own. Without, it never rests.
func startCrowd(t *testing.T, addr string, size int, period time.Duration) *crowd {
	c := &crowd{t: t}
	t.Cleanup(c.stop)
	conns := make([]*lab.Conn, size)
	for i := range conns {
		conns[i] = dial(t, addr)
	}
	for i, conn := range conns {
		m := &member{key: fmt.Sprint("counter:", i)}
		c.members = append(c.members, m)
		c.running.Go(func() { m.run(conn, addr, period, &c.stopping) })
	}
	c.awaitAll()
	return c
}

func (m *member) run(conn *lab.Conn, addr string, period time.Duration, stopping *atomic.Bool) {
	defer func() {
		if conn != nil {
			abort(conn)
		}
	}()
	increment := func() (reply any, err error) {
		if conn == nil {
			if conn, err = lab.Dial(addr, lab.Patience); err != nil {
				return nil, err
			}
		}
		reply, err = conn.Do("INCR", m.key)
		if refusal := lab.ReplyError(""); err != nil && !errors.As(err, &refusal) {
			abort(conn)
			conn = nil
		}
		return reply, err
	}
	due := time.Now().Add(rand.N(period + 1))
	for ; !stopping.Load(); due = due.Add(period) {
		time.Sleep(time.Until(due))
		first := time.Now()
		for tried := first; !stopping.Load(); tried = time.Now() {
			reply, _ := increment()
			if count, ok := reply.(int64); ok {
				m.acknowledged(count, first, tried)
				break
			}
			m.failed()
			if tried.After(first) {
				// This adds at most a tenth to the gap, and leaves the cores to whatever is to end it.
				time.Sleep(max(time.Millisecond, time.Since(first)/10))
			}
		}
	}
}

func (m *member) failed() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.errors++
	m.doubtful++
}

func (m *member) acknowledged(count int64, first, tried time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.gap, m.tried = max(m.gap, time.Since(first)), tried
	m.saw(count - 1)
	m.count = count
}

// saw accounts for what the counter held at a moment after the last reply.
func (m *member) saw(held int64) {
	extra := held - m.count
	explained := max(0, min(extra, m.doubtful))
	m.doubtful -= explained
	m.lost += max(0, -extra)
	m.twice += max(0, extra-explained)
}

// awaitAll waits until every client has had a write acknowledged that it sent from now on.
func (c *crowd) awaitAll() {
	now, left := time.Now(), c.members
	lab.Eventually(c.t, "every client to have a write acknowledged", func() error {
		for ; len(left) > 0; left = left[1:] {
			m := left[0]
			m.mu.Lock()
			tried, failures := m.tried, m.errors
			m.mu.Unlock()
			if tried.Before(now) {
				return fmt.Errorf("%s has had none, and %d errors", m.key, failures)
			}
		}
		return nil
	})
}

// take returns the tally since it was last taken.
func (c *crowd) take() (sum tally) {
	for _, m := range c.members {
		m.mu.Lock()
		sum = tally{max(sum.gap, m.gap), sum.errors + m.errors, sum.lost + m.lost, sum.twice + m.twice}
		m.tally = tally{}
		m.mu.Unlock()
	}
	return sum
}

func (c *crowd) stop() {
	c.stopping.Store(true)
	c.running.Wait()
}

// audit holds the counters of a crowd that has stopped against the master's, and adds what it finds to the tally.
func (c *crowd) audit(master *lab.Redis) {
	command := []any{"MGET"}
	for _, m := range c.members {
		command = append(command, m.key)
	}
	for i, value := range master.Do(command...).([]any) {
		text, _ := value.(string)
		held, _ := strconv.ParseInt(text, 10, 64)
		c.members[i].saw(held)
	}
}

func TestCrowdCountsWhatIsLostOrAppliedTwice(t *testing.T) {
	server := lab.StartRedis(t)
	c := startCrowd(t, server.Addr, 3, time.Millisecond)
	if calm := c.take(); calm.errors+calm.lost+calm.twice != 0 {
		t.Fatalf("with no fault, the tally is %+v", calm)
	}
	const pause = 50 * time.Millisecond
	server.Do("DECRBY", "counter:0", 5)
	server.Do("INCRBY", "counter:1", 3)
	server.Do("DEBUG", "SLEEP", pause.Seconds())
	c.awaitAll()
	c.stop()
	server.Do("DECRBY", "counter:2", 2)
	c.audit(server)
	if got := c.take(); got.lost != 7 || got.twice != 3 || got.errors != 0 || got.gap < pause/2 {
		t.Errorf("7 writes were undone, 3 added, and the server slept for %s, but the tally is %+v", pause, got)
	}
}
