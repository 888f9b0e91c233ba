// Package peer is the port that nodes use among themselves. On TCP it carries Raft, gossip streams and
// calls, inside mutual TLS whose keys come from the cluster secret. On UDP it carries gossip packets,
// which their sender encrypts.
package peer

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"

	"regent/coordinator/internal/rawsyscall"
)

const (
	// maxStrangers bounds the connections that have not yet proved the secret. The oldest makes room,
	// so idle connections cannot keep a real peer out.
	maxStrangers = 128
	// maxUnproven bounds the bytes read from each: a handshake and a greeting. TLS alone would hold 256 KiB
	// of a certificate.
	maxUnproven = maxGreeting + 8<<10
	maxConns    = 2048

	complainEvery = 30 * time.Second
	maxComplaints = 256
)

// Config is what an Endpoint needs.
type Config struct {
	Bind   string
	Port   int
	Secret string
	// Self returns this node as it is now.
	Self func() Node
	// Leading, if set, reports whether this node leads its cluster.
	Leading func() bool
	// Met hears each greeting from a holder of the secret before it is judged, and may change Self.
	Met func(Greeting)
	// Serve answers a call. ctx ends when the caller hangs up.
	Serve  func(ctx context.Context, from Node, method string, body []byte) ([]byte, error)
	Logger *slog.Logger
}

// Endpoint is an open peer port.
type Endpoint struct {
	cfg     Config
	keys    keys
	tcp     net.Listener
	udp     *net.UDPConn
	streams map[Kind]chan net.Conn
	ctx     context.Context
	cancel  context.CancelFunc
	wg      sync.WaitGroup
	// large is the room for the large calls that are being read or served.
	large *semaphore.Weighted

	mu         sync.Mutex
	conns      map[*conn]struct{}
	strangers  []*conn
	idle       map[poolKey][]idleConn
	dials      map[poolKey]*dial
	hosts      map[string]*resolved
	complaints map[string]time.Time
}

// Listen binds the port. Nothing is answered until Start.
func Listen(cfg Config) (*Endpoint, error) {
	k, err := deriveKeys(cfg.Secret)
	if err != nil {
		return nil, err
	}
	addr := net.JoinHostPort(cfg.Bind, strconv.Itoa(cfg.Port))
	tcp, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, bindError("TCP", addr, err)
	}
	udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(tcp.Addr().(*net.TCPAddr).AddrPort()))
	if err != nil {
		_ = tcp.Close()
		return nil, bindError("UDP", addr, err)
	}
	_ = udp.SetReadBuffer(1 << 20) // Room for a whole fleet's verdicts, as far as the system allows.
	e := &Endpoint{
		cfg: cfg, keys: k, tcp: rawsyscall.Listener(tcp), udp: udp, large: semaphore.NewWeighted(2 * maxCall),
		streams:    map[Kind]chan net.Conn{Raft: make(chan net.Conn), Gossip: make(chan net.Conn)},
		conns:      map[*conn]struct{}{},
		idle:       map[poolKey][]idleConn{},
		dials:      map[poolKey]*dial{},
		hosts:      map[string]*resolved{},
		complaints: map[string]time.Time{},
	}
	e.ctx, e.cancel = context.WithCancel(context.Background())
	return e, nil
}

func bindError(network, addr string, err error) error {
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("peer port %s (%s) is already in use: stop what listens there, or choose another with --peer-port", addr, network)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return fmt.Errorf("cannot listen on %s: this machine has no such address, so check --bind", addr)
	}
	return fmt.Errorf("open the peer port: %w", err)
}

// Start begins to answer connections.
func (e *Endpoint) Start() { e.wg.Go(e.accept) }

// Streams delivers the connections that peers open for Raft or for Gossip.
func (e *Endpoint) Streams(kind Kind) <-chan net.Conn { return e.streams[kind] }

// GossipKeys returns the keys for packets: the one to encrypt with first, then the others to accept.
func (e *Endpoint) GossipKeys() [][]byte { return e.keys.gossip }

// Close closes the port and every connection. It does not wait for calls being served, whose contexts end.
func (e *Endpoint) Close() {
	e.cancel()
	_ = e.tcp.Close()
	_ = e.udp.Close()
	e.mu.Lock()
	for c := range e.conns {
		_ = c.raw.Close()
	}
	e.mu.Unlock()
	e.wg.Wait()
}

func (e *Endpoint) accept() {
	for {
		raw, err := e.tcp.Accept()
		if err != nil {
			select {
			case <-e.ctx.Done():
				return
			case <-time.After(50 * time.Millisecond): // Out of descriptors, most likely.
				e.complain("cannot accept a peer", "", err)
				continue
			}
		}
		c := e.track(raw, tls.Server)
		e.mu.Lock()
		if len(e.conns) > maxConns {
			_ = raw.Close()
		}
		if e.strangers = append(e.strangers, c); len(e.strangers) > maxStrangers {
			_ = e.strangers[0].raw.Close()
			e.strangers = e.strangers[1:]
		}
		e.mu.Unlock()
		go e.route(c)
	}
}

func (e *Endpoint) route(c *conn) {
	g, ok := e.answer(c)
	e.mu.Lock()
	e.strangers = slices.DeleteFunc(e.strangers, func(s *conn) bool { return s == c })
	e.mu.Unlock()
	switch {
	case ok && g.Kind == calls:
		e.serveCalls(c, g.From)
	case ok && e.streams[g.Kind] != nil:
		select {
		case e.streams[g.Kind] <- c:
			return
		case <-e.ctx.Done():
		}
	}
	_ = c.Close()
}

// complain logs a fault that peers repeat several times a second, at a rate that a person can read.
func (e *Endpoint) complain(msg, addr string, reason error) {
	key := msg + addr + reason.Error()
	e.mu.Lock()
	for k, at := range e.complaints {
		if time.Since(at) > complainEvery {
			delete(e.complaints, k)
		}
	}
	_, said := e.complaints[key]
	due := !said && len(e.complaints) < maxComplaints
	if due {
		e.complaints[key] = time.Now()
	}
	e.mu.Unlock()
	if due {
		e.cfg.Logger.Warn(msg, "peer", addr, "reason", reason.Error())
	}
}

// conn is a TLS connection that its Endpoint can close.
type conn struct {
	*tls.Conn
	raw   *socket
	owner *Endpoint
}

// socket fails once it has read maxUnproven bytes, unless proven has been set.
type socket struct {
	net.Conn
	proven bool
	read   int
}

func (s *socket) Read(p []byte) (int, error) {
	if s.proven {
		return s.Conn.Read(p)
	}
	if s.read == maxUnproven {
		return 0, errors.New("it has sent more than a handshake takes")
	}
	n, err := s.Conn.Read(p[:min(len(p), maxUnproven-s.read)])
	s.read += n
	return n, err
}

func (e *Endpoint) track(raw net.Conn, secure func(net.Conn, *tls.Config) *tls.Conn) *conn {
	c := &conn{raw: &socket{Conn: raw}, owner: e}
	c.Conn = secure(c.raw, e.keys.tls)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.conns[c] = struct{}{}
	if e.ctx.Err() != nil {
		_ = raw.Close()
	}
	return c
}

// Close skips TLS's farewell, which blocks on a peer that has stopped reading. Every message here
// carries its length, so a cut is noticed without it.
func (c *conn) Close() error {
	c.owner.mu.Lock()
	delete(c.owner.conns, c)
	c.owner.mu.Unlock()
	return c.raw.Close()
}
