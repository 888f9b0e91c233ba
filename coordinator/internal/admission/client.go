package admission

import (
	"cmp"
	"context"
	"crypto/tls"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// State is what a connection is there for. It decides which are closed to make room.
type State int

const (
	// Busy is a connection that is new, or is sending a request or taking its reply.
	Busy State = iota
	// Idle is one between requests. It becomes Busy when it sends.
	Idle
	// Listening is one that waits for news.
	Listening
	// Operating is one that has shown that it may make changes.
	Operating
)

// Use is a purpose for which a connection holds memory.
type Use int

const (
	// Input is what is kept of its requests, beyond what Port.Growth covers.
	Input Use = iota
	// Source is what a reply is being made from.
	Source
	// Output is a reply that it has not taken yet.
	Output
	uses
)

const (
	// maxBurstCost is what the largest head of a request, command or TLS message becomes. Bodies are held as Input.
	maxBurstCost = 1280 << 10
	// A closed connection is read until it has been silent for lingerSilence, and for at most lingerLimit.
	lingerSilence = 3 * time.Second
	lingerLimit   = 30 * time.Second
	lingerCost    = 8 << 10
)

// Client is one connection, beneath any TLS. Its exported methods, other than net.Conn's, do nothing on a nil one.
type Client struct {
	net.Conn
	// Surplus marks a connection that was accepted over the limit.
	Surplus bool

	port   *Listener
	opened time.Time
	// wrote holds once something was sent, and broken once that has failed.
	wrote, broken atomic.Bool

	mu    sync.Mutex
	state State
	since time.Time
	held  [uses]int
	// burst is what was read since the last request, and lastBurst what was read before, which may have held
	// the start of this one. Their largest sum is charged for good, since buffers keep their size.
	burst, lastBurst, largestBurst int
	charge                         int64
	lingering, ended               bool
	cancel                         context.CancelFunc
}

// Of returns the Client of a connection from a Listener, and nil for any other.
func Of(conn net.Conn) *Client {
	if encrypted, ok := conn.(*tls.Conn); ok {
		conn = encrypted.NetConn()
	}
	c, _ := conn.(*Client)
	return c
}

// update changes the client under its lock, charges for the result, and reports whether it is still open.
func (c *Client) update(change func()) bool {
	if c == nil {
		return true
	}
	c.mu.Lock()
	change()
	before, open := c.charge, !c.ended
	if open {
		c.charge = int64(c.port.Cost + min(c.largestBurst*c.port.Growth, maxBurstCost) + c.held[Input] + c.held[Source] + c.held[Output])
	}
	rise := c.charge - before
	c.mu.Unlock()
	if rise != 0 {
		c.port.pool.charge(rise)
	}
	if rise > 0 {
		c.mu.Lock()
		open = !c.ended
		c.mu.Unlock()
	}
	return open
}

// Hold says how many bytes the client now holds for a use. Call it before they are allocated, and give up
// if it returns false: the connection has then been closed.
func (c *Client) Hold(use Use, bytes int) bool { return c.update(func() { c.held[use] = bytes }) }

// Enter says that a request has been read, and what the connection does from now on.
func (c *Client) Enter(state State) {
	c.update(func() {
		c.burst, c.lastBurst = 0, cmp.Or(c.burst, c.lastBurst)
		if state != Listening || c.state != Listening {
			c.state, c.since = state, time.Now()
		}
	})
}

// Context returns a context that ends when the connection does. It may be called once.
func (c *Client) Context(parent context.Context) context.Context {
	if c == nil {
		return parent
	}
	ctx, cancel := context.WithCancel(parent)
	if !c.update(func() { c.cancel = cancel }) {
		cancel()
	}
	return ctx
}

func (c *Client) usage() (State, time.Time, int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state, c.since, c.charge
}

// end returns the charge that is lifted.
func (c *Client) end() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended = true; c.cancel != nil {
		c.cancel()
	}
	return c.charge
}

func (c *Client) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n == 0 {
		return n, err
	}
	open := c.update(func() {
		c.burst += n
		counted := c.lastBurst + c.burst
		if c.port.TLS != nil && !c.wrote.Load() {
			counted -= helloAllowance
		}
		if c.largestBurst = max(c.largestBurst, counted); c.state == Idle {
			c.state, c.since = Busy, time.Now()
		}
	})
	if !open {
		return 0, &net.OpError{Op: "read", Net: "tcp", Err: net.ErrClosed}
	}
	return n, err
}

func (c *Client) Write(p []byte) (int, error) {
	if !c.wrote.Swap(true) {
		c.update(func() { c.burst = 0 })
	}
	n, err := c.Conn.Write(p)
	if err != nil {
		c.broken.Store(true)
	}
	return n, err
}

// Close lets the last reply arrive, and so may take a while. Closing a socket with unread input resets it,
// and a client that sends all of a request before it reads would never learn why it was refused.
func (c *Client) Close() error {
	defer c.Sever()
	first := false
	open := c.update(func() {
		first, c.lingering = !c.lingering, true
		c.state, c.since, c.held[Output] = Busy, time.Now(), lingerCost
	})
	half, ok := c.Conn.(interface{ CloseWrite() error })
	if !open || !first || !ok || !c.wrote.Load() || c.broken.Load() || c.port.closed.Load() || half.CloseWrite() != nil {
		return nil
	}
	_, _ = io.Copy(io.Discard, untilSilent{c.Conn, time.Now().Add(lingerLimit)})
	return nil
}

// Sever closes the connection at once.
func (c *Client) Sever() {
	if c != nil {
		c.port.pool.mu.Lock()
		defer c.port.pool.mu.Unlock()
		c.port.pool.remove(c)
	}
}

type untilSilent struct {
	conn net.Conn
	end  time.Time
}

func (u untilSilent) Read(p []byte) (int, error) {
	_ = u.conn.SetReadDeadline(time.Now().Add(min(lingerSilence, time.Until(u.end))))
	return u.conn.Read(p)
}
