package lab

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"
)

// WriterConfig says how a Writer behaves. Only Lookup is needed.
type WriterConfig struct {
	// Lookup gives the address to write to: see Cluster.Lookup, SentinelLookup and Always.
	Lookup func() (string, error)
	// Wait, if positive, follows each write with WAIT on the same connection. The write is acknowledged
	// only if that many replicas confirm it within half of Timeout.
	Wait int
	// Interval is the time from one write to the next. Zero means 5 ms.
	Interval time.Duration
	// Timeout limits each dial and each command. Zero means 2 s.
	Timeout  time.Duration
	Password string
	// Dial replaces the usual dial.
	Dial func(addr string, timeout time.Duration) (net.Conn, error)
}

// Always is a look-up that never changes its answer. Give it a DirectAddr for a client that no fault of
// a Proxy touches.
func Always(addr string) func() (string, error) {
	return func() (string, error) { return addr, nil }
}

// Writer adds 1, 2, 3 and so on to a set of its own and records which were acknowledged. As most clients
// do, it keeps its connection until it gets an error, and only then looks the master up again.
type Writer struct {
	// Key is the set's.
	Key string

	t      testing.TB
	config WriterConfig
	stop   context.CancelFunc
	done   chan struct{}

	mu      sync.Mutex
	acks    []Ack
	lastErr error
}

// Ack is an acknowledged write.
type Ack struct {
	N    int
	Addr string
	At   time.Time
}

func (a Ack) String() string {
	return fmt.Sprintf("%d on %s at %s", a.N, a.Addr, a.At.Format("15:04:05.000"))
}

// StartWriter writes until Stop or the end of the test.
func StartWriter(t testing.TB, config WriterConfig) *Writer {
	config.Interval = cmp.Or(config.Interval, 5*time.Millisecond)
	config.Timeout = cmp.Or(config.Timeout, 2*time.Second)
	if config.Dial == nil {
		config.Dial = func(addr string, timeout time.Duration) (net.Conn, error) {
			return net.DialTimeout("tcp", addr, timeout)
		}
	}
	ctx, stop := context.WithCancel(context.Background())
	w := &Writer{Key: "writer:" + rand.Text()[:8], t: t, config: config, stop: stop, done: make(chan struct{})}
	go w.run(ctx)
	t.Cleanup(w.Stop)
	return w
}

func (w *Writer) run(ctx context.Context) {
	defer close(w.done)
	tick := time.NewTicker(w.config.Interval)
	defer tick.Stop()
	pace := func() bool {
		select {
		case <-tick.C:
		case <-ctx.Done():
		}
		return ctx.Err() == nil
	}
	for n := 0; pace(); {
		err := w.session(&n, pace)
		w.mu.Lock()
		w.lastErr = err
		w.mu.Unlock()
	}
}

// session writes on one connection until it fails. No number is sent twice, so a write whose fate is
// unknown cannot stand in for one that was lost.
func (w *Writer) session(n *int, pace func() bool) error {
	addr, err := w.config.Lookup()
	if err != nil {
		return err
	}
	raw, err := w.config.Dial(addr, w.config.Timeout)
	if err != nil {
		return err
	}
	conn := NewConn(raw, w.config.Timeout)
	defer conn.Close()
	if w.config.Password != "" {
		if _, err := conn.Do("AUTH", w.config.Password); err != nil {
			return err
		}
	}
	for more := true; more; more = pace() {
		*n++
		if _, err := conn.Do("SADD", w.Key, strconv.Itoa(*n)); err != nil {
			return fmt.Errorf("write to %s: %w", addr, err)
		}
		if w.config.Wait > 0 {
			reply, err := conn.Do("WAIT", strconv.Itoa(w.config.Wait), fmt.Sprint(w.config.Timeout.Milliseconds()/2))
			if err != nil {
				return fmt.Errorf("WAIT on %s: %w", addr, err)
			}
			if copies, _ := reply.(int64); copies < int64(w.config.Wait) {
				continue
			}
		}
		w.mu.Lock()
		w.acks = append(w.acks, Ack{*n, addr, time.Now()})
		w.mu.Unlock()
	}
	return nil
}

// Stop returns when the last write has been answered or given up.
func (w *Writer) Stop() {
	w.stop()
	<-w.done
}

// Acks is every acknowledged write so far, in order.
func (w *Writer) Acks() []Ack {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clip(w.acks)
}

// Progress waits until n more writes have been acknowledged, and returns the latest.
func (w *Writer) Progress(n int) Ack {
	w.t.Helper()
	before := len(w.Acks())
	Eventually(w.t, fmt.Sprintf("%d more acknowledged writes", n), func() error {
		w.mu.Lock()
		defer w.mu.Unlock()
		if got := len(w.acks) - before; got < n {
			return fmt.Errorf("there were %d; the last error: %s", got, fmt.Sprint(w.lastErr))
		}
		return nil
	})
	acks := w.Acks()
	return acks[len(acks)-1]
}

// Missing is the writes acknowledged so far that a server does not hold.
func (w *Writer) Missing(r *Redis) []Ack {
	w.t.Helper()
	acks := w.Acks()
	held, err := r.Client.SMembersMap(context.Background(), w.Key).Result()
	if err != nil {
		w.t.Fatalf("read the writes on %s: %v", r.Addr, err)
	}
	var missing []Ack
	for _, ack := range acks {
		if _, ok := held[strconv.Itoa(ack.N)]; !ok {
			missing = append(missing, ack)
		}
	}
	return missing
}

// Verify stops the writer, and fails the test unless it had writes acknowledged and master holds them
// all.
func (w *Writer) Verify(master *Redis) {
	w.t.Helper()
	w.Stop()
	acks := w.Acks()
	if len(acks) == 0 {
		w.t.Errorf("no write was acknowledged; the last error: %v", w.lastErr)
	}
	if lost := w.Missing(master); len(lost) > 0 {
		w.t.Errorf("%s lacks %d of %d acknowledged writes, from %s to %s", master.Addr, len(lost), len(acks), lost[0], lost[len(lost)-1])
	}
}
