package schedule

import (
	"time"

	"regent/failover"
)

// Turn is one run of a Task. The work that it begins may go on with it, without waiting in the queue again.
type Turn struct {
	Priority failover.Priority
	// Room means that the node has time even for probes that could still be put off.
	Room bool

	queue   *Queue
	charged bool
}

// Begin counts a visit or a commit as under way until end is called, which any goroutine may do. A turn that
// begins nothing is not taken from the allowance.
func (t *Turn) Begin() (end func()) {
	q := t.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if !t.charged {
		t.charged, q.allowance[t.Priority] = true, max(q.allowance[t.Priority]-1, -turnsPerSecond)
	}
	w := q.underWay.add(time.Now())
	return func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.underWay.end(w); q.full {
			q.signal()
		}
	}
}

// work is one visit or commit.
type work struct {
	expires time.Time
	ended   bool
}

// underWay is the work that has begun, and has neither ended nor expired.
type underWay struct {
	count int
	// begun has the oldest first. Behind that one, it may also have work that has ended.
	begun []*work
}

func (u *underWay) add(now time.Time) *work {
	w := &work{expires: now.Add(countsFor)}
	u.begun = append(u.begun, w)
	u.count++
	return w
}

func (u *underWay) end(w *work) {
	if !w.ended {
		w.ended = true
		u.count--
	}
}

func (u *underWay) expire(now time.Time) {
	for len(u.begun) > 0 && (u.begun[0].ended || !now.Before(u.begun[0].expires)) {
		u.end(u.begun[0])
		u.begun = u.begun[1:]
	}
}

// nextExpiry may be called only while there is work under way.
func (u *underWay) nextExpiry() time.Time { return u.begun[0].expires }
