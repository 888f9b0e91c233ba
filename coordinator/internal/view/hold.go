package view

import (
	"context"
	"time"
)

// Held reports whether a look-up of the master should wait. A nil entry is not held.
func (e *Entry) Held() bool { return e != nil && !e.HoldUntil.IsZero() && time.Until(e.HoldUntil) > 0 }

// AwaitRelease waits until the group's present hold is cut short or runs out, or the group is removed.
// There may be another hold by then, so the caller looks again. The only error is that of ctx.
//
// The entries of a failover's steps keep the hold, and wake nobody.
func (v *View) AwaitRelease(ctx context.Context, name string) error {
	v.mu.Lock()
	s := v.groups[name]
	if s == nil || !s.entry.Held() {
		v.mu.Unlock()
		return nil
	}
	if s.released == nil {
		s.released = make(chan struct{})
	}
	released, until := s.released, s.entry.HoldUntil
	v.mu.Unlock()

	select {
	case <-released:
	case <-time.After(time.Until(until)):
	case <-ctx.Done():
	}
	return ctx.Err()
}

func (s *slot) release() {
	if s.released != nil {
		close(s.released)
		s.released = nil
	}
}
