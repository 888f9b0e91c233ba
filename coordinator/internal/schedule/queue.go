// Package schedule shares out a node's time among its groups.
//
// A group that has something to do waits in one queue, and the most urgent goes first: what protects data, then what
// gives a group a master, then repointing, then routine probes. A turn begins only while fewer than 64 visits are under
// way. What can be put off, as probes and repointing can, says until when. Before then it also gives way to more urgent
// work that is under way, and each priority gets no more than 400 turns a second.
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
	// busyAt is how much more urgent work must be under way for a turn to give way to it. One small group stays below that.
	busyAt = 5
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
	allowance [priorities]int
	underWay  underWay
	// requests counts the tasks that have joined the queue, to keep equal ones in order.
	requests uint64
	// held means that Run is waiting for some of the work under way to end.
	held bool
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

// next takes the task whose turn it is out of the queue. If there is none, it returns when to look again.
func (q *Queue) next(now, nextTick time.Time) (_ *Task, _ *Turn, lookAgain time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.underWay.expire(now)
	var best *Task
	var bestRank time.Duration
	bestRoom, held, moreUrgent := false, false, 0
	for p, waiting := range q.waiting {
		if len(waiting) > 0 {
			t := waiting[0]
			overdue, allowed := now.Sub(t.need.By), q.allowance[p] > 0
			room := allowed && moreUrgent < busyAt
			rank := time.Duration(p)*stepUpAfter - max(overdue, 0).Truncate(stepUpAfter)
			if (overdue >= 0 || room) && (best == nil || rank < bestRank) {
				best, bestRank, bestRoom = t, rank, room
			}
			held = held || overdue >= 0 || allowed
		}
		moreUrgent += q.underWay.count[p]
	}
	if best == nil || moreUrgent >= maxUnderWay {
		if q.held = held; held {
			return nil, nil, earlier(q.underWay.nextExpiry(), nextTick)
		}
		return nil, nil, nextTick
	}
	heap.Pop(&q.waiting[best.need.Priority])
	best.order, q.held = 0, false
	return best, &Turn{Room: bestRoom, queue: q, priority: best.need.Priority}, time.Time{}
}
