package httpapi

import (
	"context"
	"sync"
	"time"
)

const (
	// doubtEvery is how often a crowd asks whether its wait still makes sense.
	doubtEvery = 100 * time.Millisecond
	// turnLimit is how long one client's write may hold up the rest of its crowd.
	turnLimit = time.Millisecond
)

// crowds wakes the requests that wait for one signal in turn. Waking thousands together would put the
// rest of a failover, Raft's heartbeats and new look-ups behind them all in the scheduler's queue.
type crowds struct {
	mu      sync.Mutex
	waiting map[crowdKey]*crowd
}

type crowdKey struct {
	signal   <-chan struct{}
	doubting bool
}

type crowd struct {
	size int
	// turn holds one token once the wait is over. Whoever takes it puts it back.
	turn  chan struct{}
	empty chan struct{}
}

// wait blocks until signal closes, doubt (if not nil) returns true, timeout fires or ctx ends. Callers
// that share a signal must pass equivalent doubts. The caller writes its reply and then calls pass.
func (cs *crowds) wait(ctx context.Context, signal <-chan struct{}, doubt func() bool, timeout <-chan time.Time) (pass func()) {
	key := crowdKey{signal, doubt != nil}
	c := cs.join(key, doubt)
	defer cs.leave(key, c)
	select {
	case <-c.turn:
		next := func() { c.turn <- struct{}{} }
		overdue := time.AfterFunc(turnLimit, next)
		return func() {
			if overdue.Stop() {
				next()
			}
		}
	case <-timeout:
	case <-ctx.Done():
	}
	return func() {}
}

func (cs *crowds) join(key crowdKey, doubt func() bool) *crowd {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	c := cs.waiting[key]
	if c == nil {
		if cs.waiting == nil {
			cs.waiting = map[crowdKey]*crowd{}
		}
		c = &crowd{turn: make(chan struct{}, 1), empty: make(chan struct{})}
		cs.waiting[key] = c
		go cs.watch(key, c, doubt)
	}
	c.size++
	return c
}

func (cs *crowds) leave(key crowdKey, c *crowd) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if c.size--; c.size == 0 {
		close(c.empty)
		if cs.waiting[key] == c {
			delete(cs.waiting, key)
		}
	}
}

func (cs *crowds) watch(key crowdKey, c *crowd, doubt func() bool) {
	var ticks <-chan time.Time
	if doubt != nil {
		ticks = time.Tick(doubtEvery)
	}
	for over := false; !over; {
		select {
		case <-c.empty:
			return
		case <-key.signal:
			over = true
		case <-ticks:
			over = doubt()
		}
	}
	// A doubt can pass, so latecomers must not find a crowd whose wait is over.
	cs.mu.Lock()
	if cs.waiting[key] == c {
		delete(cs.waiting, key)
	}
	cs.mu.Unlock()
	c.turn <- struct{}{}
}
