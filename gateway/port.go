package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"regent/gateway/internal/relay"
)

const (
	defaultMaxClients = 20_000
	// spareFiles are kept from the clients, for the connections to Redis and to the nodes.
	spareFiles     = 512
	handshakeLimit = 10 * time.Second
	acceptPause    = 10 * time.Millisecond
)

// port is one listener.
type port struct {
	listener net.Listener
	// addr is as it was given, and kind is master or reads.
	addr, kind string
	secure     *tls.Config
	relay      *relay.Relay
	maxClients int64
	clients    atomic.Int64
	log        *slog.Logger
}

func (g *gateway) maxClients() int64 {
	if g.MaxClients > 0 {
		return int64(g.MaxClients)
	}
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil || limit.Cur >= defaultMaxClients*4/3+spareFiles {
		return defaultMaxClients
	}
	// A quarter is left for the clients that need a connection of their own.
	return max(int64(limit.Cur)*3/4-spareFiles, int64(limit.Cur)/3)
}

// accept returns when the listener is closed.
func (p *port) accept(ctx context.Context) {
	complaints := &rate.Sometimes{Interval: 10 * time.Second}
	for {
		conn, err := p.listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			complaints.Do(func() { p.log.Warn("cannot accept a client; raise the limit on open files", "error", err) })
			time.Sleep(acceptPause)
		case p.clients.Add(1) > p.maxClients:
			complaints.Do(func() { p.log.Warn("turned a client away; raise max-clients", "max_clients", p.maxClients) })
			if p.secure == nil {
				_, _ = conn.Write([]byte("-ERR max number of clients reached\r\n"))
			}
			conn.Close()
			p.gone()
		case p.secure == nil:
			p.relay.Serve(conn, p.gone)
		default:
			go p.handshake(ctx, tls.Server(conn, p.secure), complaints)
		}
	}
}

func (p *port) gone() { p.clients.Add(-1) }

func (p *port) handshake(ctx context.Context, conn *tls.Conn, complaints *rate.Sometimes) {
	ctx, cancel := context.WithTimeout(ctx, handshakeLimit)
	defer cancel()
	if err := conn.HandshakeContext(ctx); err != nil {
		complaints.Do(func() {
			p.log.Warn("a client failed the TLS handshake", "client", conn.RemoteAddr().String(), "error", err)
		})
		conn.Close()
		p.gone()
		return
	}
	p.relay.Serve(conn, p.gone)
}
