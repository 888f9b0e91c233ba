package redislink

import (
	"context"
	"errors"
	"sync"
	"time"

	"regent/failover"
	"regent/raftstore"
)

// The old connection has between leastGrace and mostGrace to catch up with a fresh one that was answered:
// more the longer that took, as then the server, the network or this node is slow.
const (
	leastGrace = 4 * time.Millisecond
	mostGrace  = 100 * time.Millisecond
)

// wait is a visit's wait for the server, as other goroutines see it.
type wait struct {
	mu sync.Mutex
	// step grows with each sign of progress.
	step uint64
	// hangUp is nil unless the server is being waited for.
	hangUp func()
	broken bool
}

func (w *wait) begin(hangUp func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.step++
	w.hangUp = hangUp
}

func (w *wait) end() { w.begin(nil) }

func (w *wait) advance() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.step++
}

func (w *wait) state() (step uint64, waiting bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.step, w.hangUp != nil
}

// breakAt hangs up unless there has been progress since step.
func (w *wait) breakAt(step uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.step == step {
		w.hangUp()
		w.hangUp, w.broken = nil, true
		w.step++
	}
}

// wasBroken reports whether breakAt has hung up since the last call.
func (w *wait) wasBroken() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	broken := w.broken
	w.broken = false
	return broken
}

// Redial frees a visit that is stuck on a dead connection, as after a host has reset without a packet. It
// dials afresh and sends PING. If that is refused or answered, and the visit has heard nothing meanwhile,
// the visit starts again on a new connection, without its commands. Any goroutine may call it, so it reads
// neither l.Access nor l.Timeout.
func (l *Link) Redial(ctx context.Context, access raftstore.Access, timeout time.Duration) {
	step, waiting := l.wait.state()
	began := time.Now()
	answered := false
	_ = Survive(l.Addr, func() error {
		answered = waiting && responds(ctx, l.Addr, access, timeout)
		return nil
	})
	if !answered {
		return
	}
	// The grace comes in halves. If this node stalls in one, the visit has the other to read its reply.
	grace := min(leastGrace+time.Since(began), mostGrace)
	for range 2 {
		select {
		case <-time.After(grace / 2):
		case <-ctx.Done():
			return
		}
	}
	l.wait.breakAt(step)
}

// responds reports whether a new connection is refused or gets any reply. It logs in first, since a server
// whose clients are all paused still turns a stranger away at once.
func responds(ctx context.Context, addr string, access raftstore.Access, timeout time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	c, err := open(ctx, findRoute(ctx, addr, access, timeout), access, timeout)
	if err == nil {
		defer c.close()
		if _, err = c.do(ctx, "ping").text(); err == nil || c.socket.rejection != "" {
			return true
		}
	}
	status := classify(err, access).Status
	return !errors.Is(err, errSettings) && status != failover.Silent && status != failover.Local
}
