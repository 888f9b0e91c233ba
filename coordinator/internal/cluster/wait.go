package cluster

import (
	"context"
	"sync"
	"time"
)

// wait gives a deadline to something that has none, such as a Raft future.
func wait(ctx context.Context, f func() error) error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// pause waits for d or for wake, which may be nil, and reports whether ctx is still live.
func pause(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// each runs f on all items at once and returns the results in order.
func each[T, R any](items []T, f func(T) R) []R {
	results := make([]R, len(items))
	var wg sync.WaitGroup
	for i, item := range items {
		wg.Go(func() { results[i] = f(item) })
	}
	wg.Wait()
	return results
}

// broadcast wakes any number of waiters.
type broadcast struct {
	mu sync.Mutex
	c  chan struct{}
}

// next returns a channel that the next fire closes.
func (b *broadcast) next() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.c == nil {
		b.c = make(chan struct{})
	}
	return b.c
}

func (b *broadcast) fire() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.c != nil {
		close(b.c)
		b.c = nil
	}
}

// sharedCall lets concurrent callers share a round trip. One round runs at a time, and a caller gets the
// result of a round that began after it joined: an earlier one would prove nothing about the present.
type sharedCall[T any] struct {
	mu      sync.Mutex
	running bool
	waiters []chan<- result[T]
}

type result[T any] struct {
	value T
	err   error
}

// join sends one result to out, which must have room for it. All callers pass the same round.
func (s *sharedCall[T]) join(out chan<- result[T], round func() (T, error)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waiters = append(s.waiters, out)
	if s.running {
		return
	}
	s.running = true
	go func() {
		for waiters := s.take(); len(waiters) > 0; waiters = s.take() {
			value, err := round()
			for _, w := range waiters {
				w <- result[T]{value, err}
			}
		}
	}()
}

func (s *sharedCall[T]) take() []chan<- result[T] {
	s.mu.Lock()
	defer s.mu.Unlock()
	waiters := s.waiters
	s.waiters, s.running = nil, len(waiters) > 0
	return waiters
}
