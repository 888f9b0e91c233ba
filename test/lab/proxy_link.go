package lab

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// link is one connection through a Proxy.
type link struct {
	client *net.TCPConn
	// ownedBy reports whether a process holds the client's end. It is worked out only when a fault names
	// a peer. The proxy's lock guards owners, which keeps the answers for after a process has ended.
	ownedBy func() func(pid int) bool
	owners  map[*Process]bool
	// trapped holds one of the link's commands, and waits to hear what the server does next.
	trapped atomic.Pointer[Trap]

	mu      sync.Mutex
	changed *sync.Cond
	server  *net.TCPConn
	fault   fault
	// damaged means that bytes were dropped, and ended that both ends are closed.
	damaged, ended bool
	// forgotten means that the server's host has been reset, and no longer knows the connection.
	forgotten bool
}

func newLink(client *net.TCPConn) *link {
	l := &link{client: client, owners: map[*Process]bool{}}
	l.changed = sync.NewCond(&l.mu)
	l.ownedBy = sync.OnceValue(func() func(int) bool {
		return socketOwner(client.RemoteAddr().(*net.TCPAddr), client.LocalAddr().(*net.TCPAddr))
	})
	return l
}

func (l *link) from(peer Peer) bool {
	for _, p := range peer.processes() {
		if _, known := l.owners[p]; !known {
			l.owners[p] = p.Running() && l.ownedBy()(p.PID())
		}
		if l.owners[p] {
			return true
		}
	}
	return false
}

func (l *link) set(f fault) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fault = f
	if f.cut || l.damaged && !f.drop && !l.forgotten {
		l.end(true)
	}
	l.changed.Broadcast()
}

func (l *link) forget() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.damaged, l.forgotten = true, true
}

// resetIfForgotten answers the client's bytes as a host does that knows nothing of the connection.
func (l *link) resetIfForgotten([]byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.forgotten {
		l.end(true)
	}
}

// end is called with the lock held.
func (l *link) end(reset bool) {
	l.ended = true
	for _, conn := range []*net.TCPConn{l.client, l.server} {
		if conn != nil {
			if reset {
				_ = conn.SetLinger(0)
			}
			conn.Close()
		}
	}
	l.changed.Broadcast()
}

// admit waits out a stall, and reports whether the next bytes, or the end of the stream, may pass.
func (l *link) admit() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.fault.stall && !l.ended {
		l.changed.Wait()
	}
	l.damaged = l.damaged || l.fault.drop
	return !l.damaged && !l.ended
}

// run passes bytes on until both ends are done. screen sees what the client sends, and may hold it up.
func (l *link) run(target string, screen func([]byte)) {
	var server net.Conn
	if l.admit() {
		server, _ = net.DialTimeout("tcp", target, 5*time.Second)
	}
	l.mu.Lock()
	l.server, _ = server.(*net.TCPConn)
	if l.ended || server == nil && !l.damaged {
		l.end(true)
	}
	l.mu.Unlock()

	var both sync.WaitGroup
	if server == nil {
		// The link is damaged or has ended, so nothing is passed on.
		l.pump(l.client, nil, l.resetIfForgotten)
	} else {
		both.Go(func() {
			l.pump(l.client, l.server, func(data []byte) {
				l.resetIfForgotten(data)
				screen(data)
			})
		})
		both.Go(func() {
			l.pump(l.server, l.client, func([]byte) { l.tellTrap(true) })
			l.tellTrap(false)
		})
	}
	both.Wait()

	l.mu.Lock()
	defer l.mu.Unlock()
	// In a black hole, neither end may learn that the other has gone.
	for l.damaged && !l.ended {
		l.changed.Wait()
	}
	l.end(false)
}

func (l *link) pump(from, to *net.TCPConn, see func([]byte)) {
	type chunk struct {
		data []byte
		due  time.Time
	}
	chunks := make(chan chunk, 1024)
	go func() {
		defer close(chunks)
		buffer := make([]byte, 16<<10)
		for {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			l.mu.Lock()
			due := time.Now().Add(l.fault.delay)
			l.mu.Unlock()
			chunks <- chunk{bytes.Clone(buffer[:n]), due}
		}
	}()
	for c := range chunks {
		time.Sleep(time.Until(c.due))
		see(c.data)
		if l.admit() {
			// A failed write needs no handling: the pump that reads from that end fails too.
			_, _ = to.Write(c.data)
		}
	}
	if l.admit() {
		_ = to.CloseWrite()
	}
}
