package wire

import (
	"crypto/tls"
	"net"
	"sync"
)

// maxPieces is how many chunks are sent at a time.
const maxPieces = 64

// pump is the transport for any connection. It has a goroutine that reads, and one that writes while there is a backlog.
type pump struct {
	socket  *Socket
	conn    net.Conn
	writing bool

	mu      sync.Mutex
	resumed sync.Cond
	paused  bool
}

func newPump(s *Socket, conn net.Conn) *pump {
	p := &pump{socket: s, conn: conn}
	p.resumed.L = &p.mu
	go p.read()
	return p
}

func (p *pump) read() {
	s, small := p.socket, make([]byte, 512)
	var large *[chunkSize]byte
	for into := small; ; {
		n, err := p.conn.Read(into)
		s.loop.Do(func() {
			if n > 0 {
				s.handler.Received(into[:n])
			}
			if err != nil && !s.closed {
				s.end(err)
			}
		})
		if err != nil {
			return
		}
		// A large buffer is borrowed only while reads fill what they are given.
		if full := n == len(into); full && large == nil {
			large = chunks.Get().(*[chunkSize]byte)
			into = large[:]
		} else if !full && large != nil {
			chunks.Put(large)
			large, into = nil, small
		}
		p.mu.Lock()
		for p.paused {
			p.resumed.Wait()
		}
		p.mu.Unlock()
	}
}

func (p *pump) watch() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.paused = p.socket.paused && !p.socket.closed
	p.resumed.Signal()
}

func (p *pump) send() {
	s := p.socket
	if p.writing {
		return
	}
	pieces, n := net.Buffers(s.out.pieces(make([][]byte, 0, min(len(s.out.chunks), maxPieces)))), 0
	for _, piece := range pieces {
		n += len(piece)
	}
	if n == 0 {
		s.sent(0, nil)
		return
	}
	p.writing, s.passed = true, s.passed+int64(n)
	go func() {
		_, err := pieces.WriteTo(p.conn)
		s.loop.Do(func() {
			if p.writing = false; !s.closed {
				s.sent(n, err)
				s.markDirty()
			}
		})
	}()
}

func (p *pump) tcp() *net.TCPConn {
	conn := p.conn
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	tcp, _ := conn.(*net.TCPConn)
	return tcp
}

func (p *pump) closeRead() { _ = p.tcp().CloseRead() }

// closeWrite has a goroutine because TLS sends an alert first, which may block.
func (p *pump) closeWrite() {
	go func() {
		if secure, ok := p.conn.(*tls.Conn); ok {
			_ = secure.CloseWrite()
		}
		_ = p.tcp().CloseWrite()
	}()
}

func (p *pump) close(reset bool) {
	if reset {
		_ = p.tcp().SetLinger(0)
	}
	_ = p.tcp().Close()
	p.watch()
}
