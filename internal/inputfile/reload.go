package inputfile

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// ReloadEvery bounds both how stale a value can be and how often callers can make the process read a file.
const ReloadEvery = 250 * time.Millisecond

// reloadPatience is how long a caller waits for a read, so that a hung disk does not hang look-ups.
const reloadPatience = 500 * time.Millisecond

// Reloading is a value that is read again when it is used. A failed read keeps the last good value.
type Reloading[T any] struct {
	file  string
	load  func() (T, error)
	value atomic.Pointer[T]

	mu      sync.Mutex
	began   time.Time
	reading chan struct{} // nil unless a read is under way
	failing bool
}

// NewReloading reads the value once. With an empty file name it is never read again.
func NewReloading[T any](file string, load func() (T, error)) (*Reloading[T], error) {
	value, err := load()
	if err != nil {
		return nil, err
	}
	r := &Reloading[T]{file: file, load: load, began: time.Now()}
	r.value.Store(&value)
	return r, nil
}

// Get returns the latest good value.
func (r *Reloading[T]) Get() T {
	if r.file == "" {
		return *r.value.Load()
	}
	r.mu.Lock()
	if r.reading == nil && time.Since(r.began) >= ReloadEvery {
		r.began, r.reading = time.Now(), make(chan struct{})
		go r.reload()
	}
	reading, began := r.reading, r.began
	r.mu.Unlock()
	if reading != nil {
		select {
		case <-reading:
		case <-time.After(reloadPatience - time.Since(began)):
		}
	}
	return *r.value.Load()
}

func (r *Reloading[T]) reload() {
	value, err := r.load()
	if err == nil {
		r.value.Store(&value)
	}
	r.mu.Lock()
	wasFailing := r.failing
	r.failing = err != nil
	close(r.reading)
	r.reading = nil
	r.mu.Unlock()
	if err != nil && !wasFailing {
		slog.Warn("cannot reload a file; keeping what it last held", "file", r.file, "error", err)
	}
}
