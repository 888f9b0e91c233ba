// Package schedule shares out a node's time among its groups.
//
// A group that has something to do waits in one queue, and the most urgent goes first: what protects data, then what
// gives a group a master, then repointing, then routine probes. A turn begins only while fewer than 64 visits are under
// way. A turn that can be put off says until when. Before that limit each priority gets no more than 400 turns a second,
// and the last two get none while four or more groups are on their way to a master. Each second that a turn waits beyond
// its limit raises it one priority, so none waits for ever.
package schedule

import (
	"container/heap"
	"context"
	"sync"
	"time"

	"regent/failover"
)

const (
	// maxUnderWay keeps Raft's heartbeats from waiting for the processor behind thousands of visits.
	maxUnderWay = 64
	// manyMasterless is how many groups must be on their way to a master for repointing and routine probes to wait for them.
	manyMasterless = 4
	// countsFor is how long work counts as under way. After that it is waiting for its server, and not for this node.
	countsFor = 25 * time.Millisecond
	// turnsPerSecond bounds what a large fleet costs a node. As much again may be saved up, or owed.
	turnsPerSecond = 400
	// stepUpAfter is the wait beyond its limit for which a turn counts as one priority higher, so that none waits for ever.
	stepUpAfter = time.Second

	priorities = int(failover.Routine) + 1
)

// Queue is a node's one queue. Any goroutine may ask for a turn.
type Queue struct {
	wake chan struct{}

	mu sync.Mutex
	// waiting has the tasks of each priority, with the earliest limit first.
	waiting [priorities]tasks
	// allowance is how many more turns each priority may begin before their limit.
	allowance  [priorities]int
	underWay   underWay
	masterless int
	// requests counts the tasks that have joined the queue, to keep equal ones in order.
	requests uint64
	// full means that Run is waiting for some of the work under way to end.
	full bool
}

// NewQueue returns an empty queue. No turn is given until Run is called.
func NewQueue() *Queue {
	q := &Queue{wake: make(chan struct{}, 1)}
	for p := range q.allowance {
		q.allowance[p] = turnsPerSecond
	}
	return q
}

// Request puts t in the queue, unless need is zero. If t is there already, it keeps the higher priority and the
// earlier limit, and gets one turn for both requests.
func (q *Queue) Request(t *Task, need failover.Need) {
	if need.By.IsZero() {
		return
	}
	// A wait is counted from the request, however long ago the limit was.
	if now := time.Now(); need.By.Before(now) {
		need.By = now
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if t.order == 0 {
		q.requests++
		t.need, t.order = need, q.requests
	} else if need.Priority < t.need.Priority || need.By.Before(t.need.By) {
		heap.Remove(&q.waiting[t.need.Priority], t.index)
		t.need = failover.Need{Priority: min(need.Priority, t.need.Priority), By: earlier(need.By, t.need.By)}
	} else {
		return
	}
	heap.Push(&q.waiting[t.need.Priority], t)
	q.signal()
}

// AddMasterless counts groups whose failover has begun, or with a negative n no longer needs time to get them a master.
// Most of that time goes to Raft and to Redis, where the queue does not see it.
func (q *Queue) AddMasterless(n int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.masterless += n; n < 0 && q.masterless < manyMasterless {
		q.signal()
	}
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func (q *Queue) signal() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

// Run gives out the turns, one at a time, until ctx ends. Between two turns it calls tick, once for each
// failover.Tick from origin, so that the probes of a tick and the tick itself share one wake-up.
func (q *Queue) Run(ctx context.Context, origin time.Time, tick func()) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for nextTick := origin; ctx.Err() == nil; {
		now := time.Now()
		if !now.Before(nextTick) {
			q.refill()
			tick()
			now = time.Now()
			nextTick = now.Add(failover.Tick - now.Sub(origin)%failover.Tick)
		}
		task, turn, lookAgain := q.next(now, nextTick)
		if task != nil {
			task.Run(turn)
			continue
		}
		timer.Reset(lookAgain.Sub(now))
		select {
		case <-ctx.Done():
		case <-q.wake:
		case <-timer.C:
		}
	}
}

func (q *Queue) refill() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for p := range q.allowance {
		q.allowance[p] = min(q.allowance[p]+turnsPerSecond/int(time.Second/failover.Tick), turnsPerSecond)
	}
}

// hasRoom reports whether turns of a priority may begin before their limit.
func (q *Queue) hasRoom(p failover.Priority) bool {
	return q.allowance[p] > 0 && (p < failover.Repoint || q.masterless < manyMasterless)
}

// next takes the task whose turn it is out of the queue. If there is none, it returns when to look again.
func (q *Queue) next(now, nextTick time.Time) (_ *Task, _ *Turn, lookAgain time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.underWay.expire(now)
	if q.full = q.underWay.count >= maxUnderWay; q.full {
		return nil, nil, earlier(q.underWay.nextExpiry(), nextTick)
	}
	var best *Task
	bestRank := failover.Routine + 1
	for _, waiting := range q.waiting {
		if len(waiting) == 0 {
			continue
		}
		t := waiting[0]
		overdue := now.Sub(t.need.By)
		rank := t.need.Priority - failover.Priority(max(overdue, 0)/stepUpAfter)
		if rank < bestRank && (overdue >= 0 || q.hasRoom(t.need.Priority)) {
			best, bestRank = t, rank
		}
	}
	if best == nil {
		return nil, nil, nextTick
	}
	heap.Pop(&q.waiting[best.need.Priority])
	best.order = 0
	return best, &Turn{Priority: best.need.Priority, Room: q.hasRoom(best.need.Priority), queue: q}, time.Time{}
}
