package httpapi

import (
	"context"
	"sync"
	"time"
)

const (
	// pollEvery is how often a queue asks whether its wait still makes sense.
	pollEvery = 100 * time.Millisecond
	// turnLimit is how long one client's write may hold up the rest of its queue.
	turnLimit = time.Millisecond
)

// waitQueues wakes the requests that wait for one signal in turn. Waking thousands together would put the
// rest of a failover, Raft's heartbeats and new look-ups behind them all in the scheduler's queue.
type waitQueues struct {
	mu      sync.Mutex
	waiting map[waitKey]*waitQueue
}

type waitKey struct {
	signal <-chan struct{}
	polled bool
}

type waitQueue struct {
	size int
	// turn holds one token once the wait is over. Whoever takes it puts it back.
	turn  chan struct{}
	empty chan struct{}
}

// wait blocks until signal closes, giveUp (if not nil) returns true, timeout fires or ctx ends. Callers
// that share a signal must pass equivalent functions. The caller writes its reply and then calls pass.
func (qs *waitQueues) wait(ctx context.Context, signal <-chan struct{}, giveUp func() bool, timeout <-chan time.Time) (pass func()) {
	key := waitKey{signal, giveUp != nil}
	q := qs.join(key, giveUp)
	defer qs.leave(key, q)
	select {
	case <-q.turn:
		next := func() { q.turn <- struct{}{} }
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

func (qs *waitQueues) join(key waitKey, giveUp func() bool) *waitQueue {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	q := qs.waiting[key]
	if q == nil {
		if qs.waiting == nil {
			qs.waiting = map[waitKey]*waitQueue{}
		}
		q = &waitQueue{turn: make(chan struct{}, 1), empty: make(chan struct{})}
		qs.waiting[key] = q
		go qs.watch(key, q, giveUp)
	}
	q.size++
	return q
}

func (qs *waitQueues) leave(key waitKey, q *waitQueue) {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	if q.size--; q.size == 0 {
		close(q.empty)
		if qs.waiting[key] == q {
			delete(qs.waiting, key)
		}
	}
}

func (qs *waitQueues) watch(key waitKey, q *waitQueue, giveUp func() bool) {
	var ticks <-chan time.Time
	if giveUp != nil {
		ticks = time.Tick(pollEvery)
	}
	for over := false; !over; {
		select {
		case <-q.empty:
			return
		case <-key.signal:
			over = true
		case <-ticks:
			over = giveUp()
		}
	}
	// giveUp may turn false again, so latecomers must not find a queue whose wait is over.
	qs.mu.Lock()
	if qs.waiting[key] == q {
		delete(qs.waiting, key)
	}
	qs.mu.Unlock()
	q.turn <- struct{}{}
}
