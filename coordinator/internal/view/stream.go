package view

import (
	"sort"
	"sync"
	"time"

	"regent/coordinator/api"
)

// retained is enough for a thousand groups failing over at once.
const retained = 1 << 15

// Stream is a node's recent events. Readers keep their own place in it, so publishing costs the same
// however many there are, and never waits for one.
type Stream struct {
	mu      sync.RWMutex
	events  []api.Event
	last    uint64
	dropped uint64
	next    chan struct{}
}

func newStream() *Stream { return &Stream{next: make(chan struct{})} }

// Publish gives the events their ids and times and appends them.
func (s *Stream) Publish(events ...api.Event) {
	if len(events) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for _, e := range events {
		s.last = max(s.last+1, uint64(now.UnixMicro()))
		e.ID, e.Time = s.last, now
		s.events = append(s.events, e)
	}
	if excess := len(s.events) - retained; excess > 0 {
		s.dropped = s.events[excess-1].ID
		s.events = s.events[excess:]
	}
	close(s.next)
	s.next = make(chan struct{})
}

// Last returns the id of the newest event, from which a new reader starts.
func (s *Stream) Last() uint64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.last
}

// After returns the events later than id, which must not be modified, and a channel that closes when
// there are more. missed reports that some have already been dropped.
func (s *Stream) After(id uint64) (events []api.Event, more <-chan struct{}, missed bool) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	n := len(s.events)
	from := sort.Search(n, func(i int) bool { return s.events[i].ID > id })
	return s.events[from:n:n], s.next, id < s.dropped
}
