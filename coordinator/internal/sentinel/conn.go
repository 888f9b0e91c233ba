package sentinel

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"regent/coordinator/internal/admission"
)

const (
	// idleBuffer is the input buffer that a connection keeps. It holds any look-up.
	idleBuffer = 256
	// flushAt is how much output gathers before it is written, which bounds what a pipeline or a burst
	// of events can hold in memory.
	flushAt = 16 << 10
	// stalledWriter is the stack of the goroutine that stays with a write.
	stalledWriter = 8 << 10
	// entryBytes is the usual size of a group's entry, which a slow reader keeps from being freed.
	entryBytes = 2 << 10
)

// outputs lends output buffers, so that a waiting connection holds none.
var outputs = sync.Pool{New: func() any { return new([]byte) }}

// conn is one client. Its goroutine reads and runs commands; events are written by whichever goroutine
// finds mu free.
type conn struct {
	*server
	ctx    context.Context
	socket net.Conn
	client *admission.Client
	id     int64
	opened time.Time
	// early is input that arrived while a look-up was held.
	early []byte

	// Other connections read these, for CLIENT LIST and the sweep.
	name, library, libraryVersion atomic.Pointer[string]
	channelCount, patternCount    atomic.Int32
	// costly is set while its patterns take long to match.
	costly atomic.Bool
	// lastCommand is the connection's age when it last sent a command.
	lastCommand atomic.Int64
	// behind is set when there may be events after cursor.
	behind atomic.Bool

	// mu guards writing to the socket and all that follows.
	mu  sync.Mutex
	out reply
	// deadlineSetAt is the connection's age when its write deadline was last set.
	deadlineSetAt time.Duration
	// closing ends the connection once the output so far is written.
	closing bool
	// mayRead outlasts a change of password, as in Redis. token is checked anew for each change.
	mayRead bool
	token   string
	// tracking is the state of CLIENT TRACKING.
	tracking           bool
	channels, patterns []string
	cursor             uint64
}

func newConn(ctx context.Context, s *server, socket net.Conn) *conn {
	client := admission.Of(socket)
	return &conn{
		server: s, ctx: client.Context(ctx), socket: socket, client: client, id: s.accepted.Add(1), opened: time.Now(),
		mayRead: !s.Guard.NeedsPassword(),
	}
}

func (c *conn) idle() time.Duration {
	return time.Since(c.opened) - time.Duration(c.lastCommand.Load())
}

// serve returns when the connection should be closed, and reports whether that was the port's own decision.
func (c *conn) serve() bool {
	small := make([]byte, 0, idleBuffer)
	in := small
	// The first deadline also covers a TLS handshake, and stands until the client has authenticated.
	timed := true
	_ = c.socket.SetDeadline(c.opened.Add(c.patience))
	for {
		if len(in) == cap(in) {
			in = append(make([]byte, 0, min(4*cap(in), maxCommandBytes)), in...)
		}
		n, err := c.read(in[len(in):cap(in)])
		if n == 0 && err != nil {
			return false
		}
		in = in[:len(in)+n]

		c.mu.Lock()
		used := c.runAll(in)
		closing, welcome := c.closing, c.mayRead && c.lastCommand.Load() != 0
		kept := c.keptBytes()
		c.mu.Unlock()
		if closing {
			return true
		}
		if used > 0 {
			c.updateCharges(kept, used < len(in))
		}
		c.deliver()

		if rest := in[used:]; len(rest) == 0 {
			in = small
		} else {
			in = append(in[:0], rest...)
		}
		switch {
		case !welcome:
		case len(in) > 0 && (used > 0 || !timed):
			timed = true
			_ = c.socket.SetReadDeadline(time.Now().Add(c.patience))
		case len(in) == 0 && timed:
			timed = false
			_ = c.socket.SetReadDeadline(time.Time{})
		}
	}
}

// keptBytes is the memory of what the client has asked the port to remember.
func (c *conn) keptBytes() int {
	const perName = 48
	size := len(c.token) + len(labelOf(&c.name)) + len(labelOf(&c.library)) + len(labelOf(&c.libraryVersion)) + cap(c.early)
	for _, names := range [][]string{c.channels, c.patterns} {
		for _, name := range names {
			size += len(name) + perName
		}
	}
	return size + size/4
}

// updateCharges tells the pool how the connection stands after some commands.
func (c *conn) updateCharges(kept int, midCommand bool) {
	c.client.Hold(admission.Input, kept)
	c.client.Hold(admission.Source, 0)
	switch {
	case c.subscribed():
		c.client.Enter(admission.Listening)
	case midCommand:
		c.client.Enter(admission.Busy)
	default:
		c.client.Enter(admission.Idle)
	}
}

func (c *conn) read(p []byte) (int, error) {
	if len(c.early) == 0 {
		return c.socket.Read(p)
	}
	n := copy(p, c.early)
	c.early = c.early[n:]
	return n, nil
}

// argumentLists lends the slices that commands are parsed into.
var argumentLists = sync.Pool{New: func() any { return new([8][]byte) }}

// runAll runs the complete commands at the start of in, writes the replies, and returns the bytes used.
func (c *conn) runAll(in []byte) (used int) {
	defer c.finishOutput(c.borrowOutput())
	list := argumentLists.Get().(*[8][]byte)
	defer argumentLists.Put(list)
	for !c.closing {
		args, size, err := parseCommand(in[used:], list[:0])
		if err != nil {
			c.warn("closed a Sentinel client that broke the protocol", "client", c.socket.RemoteAddr(), "error", err)
			c.out.fail("ERR Protocol error: %v", err)
			c.closing = true
		}
		if size == 0 {
			break
		}
		used += size
		if len(args) > 0 {
			c.lastCommand.Store(int64(time.Since(c.opened)))
			c.run(args)
			c.flushIfFull()
		}
	}
	return used
}

func (c *conn) borrowOutput() *[]byte {
	loan := outputs.Get().(*[]byte)
	c.out.buf, *loan = (*loan)[:0], nil
	return loan
}

func (c *conn) finishOutput(loan *[]byte) {
	c.flush()
	if *loan, c.out.buf = c.out.buf, nil; cap(*loan) <= 2*flushAt {
		outputs.Put(loan)
	}
}

func (c *conn) flushIfFull() {
	if len(c.out.buf) >= flushAt {
		c.flush()
	}
}

// flush drops a client that does not read.
func (c *conn) flush() {
	if len(c.out.buf) == 0 {
		return
	}
	// Moving a deadline costs as much as a look-up, so it moves only now and then.
	if age := time.Since(c.opened); age-c.deadlineSetAt > c.patience/10 {
		c.deadlineSetAt = age
		_ = c.socket.SetWriteDeadline(time.Now().Add(c.patience))
	}
	// If this closes the connection, the write says so.
	c.client.Hold(admission.Output, cap(c.out.buf)+stalledWriter)
	if _, err := c.socket.Write(c.out.buf); err != nil {
		c.abandon()
	}
	c.client.Hold(admission.Output, 0)
	c.out.buf = c.out.buf[:0]
}

// releaseOutput writes the output so far, and lets go of its buffer before a wait.
func (c *conn) releaseOutput() {
	c.flush()
	c.out.buf = nil
}

func (c *conn) abandon() {
	c.closing = true
	closeNow(c.socket)
}
