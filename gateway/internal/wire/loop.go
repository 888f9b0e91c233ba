// Package wire runs many connections as if on one thread. Their handlers are called one at a time, and what those
// write is sent when they have all had their turn, so that many commands reach Redis in one system call.
//
// On Linux one goroutine serves all plain TCP connections through epoll. TLS, and other systems, take a goroutine each.
package wire

import (
	"net"
	"sync"
	"time"
)

// Loop owns sockets, and whatever their handlers touch. Only Do and Close may be called from outside it.
type Loop struct {
	mu      sync.Mutex
	poller  *poller
	began   time.Time
	now     time.Duration
	sockets map[*Socket]struct{}
	dirty   []*Socket
	unsent  int
	closed  bool
}

// NewLoop starts a loop, which runs until Close.
func NewLoop() (*Loop, error) {
	// The clock starts above zero, so that zero can mean never.
	l := &Loop{began: time.Now().Add(-time.Hour), sockets: map[*Socket]struct{}{}}
	var err error
	l.poller, err = newPoller(l)
	return l, err
}

// Do runs f in the loop. It reports false, and does not, if the loop is closed.
func (l *Loop) Do(f func()) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return false
	}
	l.now = time.Since(l.began)
	f()
	l.flush()
	return true
}

// After runs f in the loop once d has passed.
func (l *Loop) After(d time.Duration, f func()) *time.Timer {
	return time.AfterFunc(d, func() { l.Do(f) })
}

// Now is when the present turn began, on a clock that only goes forward.
func (l *Loop) Now() time.Duration { return l.now }

// Unsent is the number of bytes that wait in all the sockets.
func (l *Loop) Unsent() int { return l.unsent }

// flush may call handlers, which may write more.
func (l *Loop) flush() {
	for i := 0; i < len(l.dirty); i++ {
		s := l.dirty[i]
		if l.dirty[i], s.dirty = nil, false; !s.closed {
			s.transport.send()
		}
	}
	l.dirty = l.dirty[:0]
}

// Attach takes over a connection. After an error that is closed.
func (l *Loop) Attach(conn net.Conn, h Handler) (*Socket, error) {
	s := &Socket{loop: l, handler: h}
	var err error
	if s.transport, err = l.poller.attach(s, conn); err != nil {
		return nil, err
	}
	l.sockets[s] = struct{}{}
	return s, nil
}

// Close closes every socket, and tells no handler.
func (l *Loop) Close() {
	l.Do(func() {
		for s := range l.sockets {
			s.Close()
		}
		l.closed = true
		l.poller.stop()
	})
}
