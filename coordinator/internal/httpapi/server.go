// Package httpapi serves a node's HTTP interface: look-ups, operations, events, metrics and the page.
package httpapi

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"regent/coordinator/internal/admission"
	"regent/coordinator/internal/guard"
	"regent/coordinator/internal/view"
)

const (
	// spareClients connections over the cap are told so, but may check health or show the admin token. More are
	// closed unread.
	spareClients = 32
	// connectionCost and headGrowth are what TestChargesCoverWhatClientsHold measures, rounded up. The worst
	// head has thousands of short header lines.
	connectionCost = 24 << 10
	headGrowth     = 32

	headerTimeout  = 10 * time.Second
	requestTimeout = 30 * time.Second
	writeTimeout   = 10 * time.Second
	idleTimeout    = 2 * time.Minute
	shutdownGrace  = 500 * time.Millisecond
)

// Options is what Serve shows and acts on.
type Options struct {
	View    *view.View
	Ops     view.Operations
	Guard   *guard.Guard
	Metrics http.Handler
	// Clients bounds the connections. If it is nil, the port has a pool of its own for MaxClients.
	Clients    *admission.Pool
	MaxClients int
	// TLS, if set, is served on every connection.
	TLS    *tls.Config
	Logger *slog.Logger
}

type server struct {
	Options
	origins http.CrossOriginProtection
	queues  waitQueues
}

// Serve answers on l until ctx ends, and then closes l and every connection and returns nil.
func Serve(ctx context.Context, l net.Listener, o Options) error {
	if o.Logger == nil {
		o.Logger = slog.Default()
	}
	if o.Clients == nil {
		o.Clients = admission.NewPool(o.MaxClients, o.Logger)
	}
	o.Metrics = inOnePiece(o.Metrics)
	capped := o.Clients.Listen(l, admission.Port{Cost: connectionCost, Growth: headGrowth, Spare: spareClients, TLS: o.TLS})
	// With HTTP/2 one connection could hold hundreds of requests.
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	web := &http.Server{
		Handler:           (&server{Options: o}).handler(),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnContext:       withClient,
		ConnState:         noteIdle,
		Protocols:         &protocols,
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       requestTimeout,
		WriteTimeout:      requestTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    32 << 10,
		ErrorLog:          log.New(&serverLog{logger: o.Logger, handshakes: rate.Sometimes{Interval: 10 * time.Second}}, "", 0),
	}
	stopped := make(chan error, 1)
	go func() { stopped <- web.Serve(capped) }()
	select {
	case err := <-stopped:
		return errors.Join(fmt.Errorf("serving HTTP on %s: %w", l.Addr(), err), web.Close())
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if web.Shutdown(grace) != nil {
		_ = web.Close()
	}
	<-stopped //nolint:errcheck // After Shutdown it is always ErrServerClosed.
	return nil
}

// serverLog takes net/http's complaints. Failed handshakes are thinned out, since anyone can cause them.
type serverLog struct {
	logger     *slog.Logger
	handshakes rate.Sometimes
}

func (l *serverLog) Write(line []byte) (int, error) {
	detail := strings.TrimSpace(string(line))
	if strings.HasPrefix(detail, "http: TLS handshake error") {
		l.handshakes.Do(func() { l.logger.Warn("an HTTP client failed the TLS handshake", "detail", detail) })
	} else {
		l.logger.Error("the HTTP server had a fault", "detail", detail)
	}
	return len(line), nil
}

type clientKey struct{}

func withClient(ctx context.Context, conn net.Conn) context.Context {
	client := admission.Of(conn)
	return context.WithValue(client.Context(ctx), clientKey{}, client)
}

func noteIdle(conn net.Conn, state http.ConnState) {
	if state == http.StateIdle {
		admission.Of(conn).Enter(admission.Idle)
	}
}
