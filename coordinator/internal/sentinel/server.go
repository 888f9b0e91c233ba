// Package sentinel serves the Redis Sentinel protocol from a node's view.
package sentinel

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"regent/coordinator/internal/admission"
	"regent/coordinator/internal/guard"
	"regent/coordinator/internal/hooks"
	"regent/coordinator/internal/view"
)

// Options is what the port serves, and to whom.
type Options struct {
	View  *view.View
	Ops   view.Operations
	Guard *guard.Guard
	// Hooks, if set, is asked for the scripts that are pending.
	Hooks *hooks.Runner
	// Clients bounds the connections. If it is nil, the port has a pool of its own for MaxClients.
	Clients    *admission.Pool
	MaxClients int
	// TLS, if set, is served on every connection.
	TLS     *tls.Config
	Version string
	Logger  *slog.Logger

	// patience replaces defaultPatience in tests.
	patience time.Duration
}

const (
	// defaultPatience is how long a client may take to send its first command, to authenticate, to
	// finish a command that it has begun, and to accept a write.
	defaultPatience = 10 * time.Second
	catchUpGrace    = 500 * time.Millisecond
	sweepEvery      = 200 * time.Millisecond

	// connectionCost and commandGrowth are what TestChargesCoverWhatClientsHold measures, rounded up. The
	// worst command has a thousand arguments of one byte.
	connectionCost = 8 << 10
	commandGrowth  = 20
)

type server struct {
	Options
	commands commandTable
	addr     net.Addr
	started  time.Time
	// complain limits the log lines that clients can cause.
	complain rate.Sometimes
	workers  sync.WaitGroup

	accepted, rejected, processed atomic.Int64
	// vouchesForSome is what the last sweep found while the node was out of touch.
	vouchesForSome atomic.Bool

	mu    sync.Mutex
	conns map[*conn]struct{}
}

// Serve answers clients on l until ctx ends, and returns once l and all connections are closed.
func Serve(ctx context.Context, l net.Listener, o Options) error {
	o.patience = cmp.Or(o.patience, defaultPatience)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	if o.Clients == nil {
		o.Clients = admission.NewPool(o.MaxClients, o.Logger)
	}
	o.MaxClients = o.Clients.MaxClients()
	l = o.Clients.Listen(l, admission.Port{Cost: connectionCost, Growth: commandGrowth, Spare: 1, TLS: o.TLS})
	s := &server{
		Options: o, commands: commands(), addr: l.Addr(), started: time.Now(),
		complain: rate.Sometimes{Interval: 10 * time.Second}, conns: map[*conn]struct{}{},
	}
	ctx, cancel := context.WithCancel(ctx)
	s.workers.Go(func() { s.broadcast(ctx, func(c *conn) bool { return c.subscribed() && !c.costly.Load() }) })
	s.workers.Go(func() { s.broadcast(ctx, func(c *conn) bool { return c.costly.Load() }) })
	s.workers.Go(func() { s.sweep(ctx) })
	s.workers.Go(func() {
		<-ctx.Done()
		l.Close()
	})
	err := s.accept(ctx, l)
	cancel()
	s.drop(func(*conn) bool { return true })
	s.workers.Wait()
	return err
}

func (s *server) accept(ctx context.Context, l net.Listener) error {
	for {
		socket, err := l.Accept()
		if err == nil {
			s.admit(ctx, socket)
			continue
		}
		select {
		case <-ctx.Done():
			return nil
		default:
			return fmt.Errorf("accepting on the Sentinel port: %w", err)
		}
	}
}

func (s *server) admit(ctx context.Context, socket net.Conn) {
	if admission.Of(socket).Surplus {
		s.rejected.Add(1)
		s.warn("the Sentinel port is full; raise max-clients", "max_clients", s.MaxClients)
		// A new socket takes this without waiting, but TLS would first wait for a handshake.
		if _, encrypted := socket.(*tls.Conn); !encrypted {
			_, _ = socket.Write([]byte("-ERR max number of clients reached\r\n"))
		}
		closeNow(socket)
		return
	}
	c := newConn(ctx, s, socket)
	s.mu.Lock()
	s.conns[c] = struct{}{}
	s.mu.Unlock()
	s.workers.Go(func() {
		// Close waits for the last reply to arrive, which is not for a client that has gone or stalled.
		if c.serve() {
			socket.Close()
		}
		closeNow(socket)
		s.mu.Lock()
		delete(s.conns, c)
		s.mu.Unlock()
	})
}

// awaitServing reports whether the node vouches for anything. One that has just found a leader is given a
// moment to catch up, so that a script which waited for the leader can use the port at once.
func (c *conn) awaitServing() bool {
	serving := func() bool { return c.View.Vouches(nil) || c.vouchesForSome.Load() }
	if serving() {
		return true
	}
	c.releaseOutput()
	for began := time.Now(); !serving(); time.Sleep(5 * time.Millisecond) {
		if c.View.Cluster().Leader == "" || time.Since(began) > catchUpGrace || c.ctx.Err() != nil {
			return len(c.vouchedGroups()) > 0
		}
	}
	return true
}

// closeNow closes a socket without TLS's farewell, which can wait for the peer.
func closeNow(socket net.Conn) { admission.Of(socket).Sever() }

func (s *server) clients() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.conns)
}

// selected returns the connections for which keep holds. keep runs outside the lock.
func (s *server) selected(keep func(*conn) bool) []*conn {
	s.mu.Lock()
	conns := slices.AppendSeq(make([]*conn, 0, len(s.conns)), maps.Keys(s.conns))
	s.mu.Unlock()
	return slices.DeleteFunc(conns, func(c *conn) bool { return !keep(c) })
}

// drop closes the connections for which unwanted holds, and counts them.
func (s *server) drop(unwanted func(*conn) bool) int {
	conns := s.selected(unwanted)
	for _, c := range conns {
		closeNow(c.socket)
	}
	return len(conns)
}

func (s *server) warn(message string, args ...any) {
	s.complain.Do(func() { s.Logger.Warn(message, args...) })
}

// sweep closes the subscribers of a node which may no longer know, and makes room
// when the port is nearly full.
func (s *server) sweep(ctx context.Context) {
	ticker := time.NewTicker(sweepEvery)
	defer ticker.Stop()
	var doubted map[string]bool
	for {
		doubted = s.dropUnvouchedSubscribers(doubted)
		if s.clients() >= s.MaxClients-s.MaxClients/10 {
			s.drop(func(c *conn) bool { return !c.subscribed() && c.idle() > 6*s.patience })
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// dropUnvouchedSubscribers returns the groups that an out-of-touch node cannot vouch for. A subscription names no
// group, so all subscribers are dropped when a group joins them, and only then: the clients of the
// other groups come back and stay.
func (s *server) dropUnvouchedSubscribers(before map[string]bool) (doubted map[string]bool) {
	if s.View.Vouches(nil) {
		// Losing touch must not turn clients away before the next sweep has looked at the groups.
		s.vouchesForSome.Store(true)
		return nil
	}
	doubted = map[string]bool{}
	some, more := false, false
	for _, g := range s.View.Groups() {
		if s.View.Vouches(g) {
			some = true
		} else if !g.Unverified {
			doubted[g.Name] = true
			more = more || !before[g.Name]
		}
	}
	s.vouchesForSome.Store(some)
	if more || !some {
		if n := s.drop((*conn).subscribed); n > 0 {
			s.Logger.Warn("closed Sentinel subscribers so that they ask another node: this one is out of touch with the leader",
				"clients", n, "groups_in_doubt", len(doubted))
		}
	}
	return doubted
}
