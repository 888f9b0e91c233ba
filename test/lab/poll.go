package lab

import (
	"testing"
	"time"
)

// Patience is how long Eventually waits. It is sized for a loaded machine and costs nothing when a test
// passes.
const Patience = 30 * time.Second

// Eventually polls check until it returns nil. After Patience it fails the test with what was awaited
// and the last error, which should therefore say what check saw.
func Eventually(t testing.TB, what string, check func() error) {
	t.Helper()
	Within(t, Patience, what, check)
}

// Within is Eventually with another limit.
func Within(t testing.TB, limit time.Duration, what string, check func() error) {
	t.Helper()
	if err := Poll(limit, check); err != nil {
		t.Fatalf("waited %s for %s: %v", limit, what, err)
	}
}

// Poll is Within for callers that must not fail the test, such as other goroutines: it returns the last
// error.
func Poll(limit time.Duration, check func() error) error {
	deadline := time.Now().Add(limit)
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		// The deadline is read first, so that a stall of this process is followed by one more try.
		late := time.Now().After(deadline)
		if err := check(); err == nil || late {
			return err
		}
		time.Sleep(pause)
	}
}

// Consistently polls check for the whole period, and fails the test at the first error.
func Consistently(t testing.TB, period time.Duration, what string, check func() error) {
	t.Helper()
	start := time.Now()
	for {
		last := time.Since(start) >= period
		if err := check(); err != nil {
			t.Fatalf("%s held for only %s of %s: %v", what, time.Since(start).Round(time.Millisecond), period, err)
		}
		if last {
			return
		}
		time.Sleep(min(period/10, 50*time.Millisecond))
	}
}
