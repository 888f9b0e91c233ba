// Package poll is for waits that no channel marks the end of.
package poll

import (
	"context"
	"time"
)

// Until asks cond every millisecond, for a short wait, and reports whether it came true within limit.
func Until(ctx context.Context, limit time.Duration, cond func() bool) bool {
	for deadline := time.Now().Add(limit); !cond(); time.Sleep(time.Millisecond) {
		if ctx.Err() != nil || time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// Pause waits for d or for the end of ctx, and reports whether ctx is still live.
func Pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
