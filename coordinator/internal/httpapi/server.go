// Package httpapi serves a node's HTTP interface: look-ups, operations, events, metrics and the page.
package httpapi

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"regent/coordinator/internal/guard"
	"regent/coordinator/internal/view"
)

const (
	defaultMaxClients = 10_000
	// spareClients connections over the cap are told so, and may check health. More are closed unread.
	spareClients = 32

	headerTimeout  = 10 * time.Second
	requestTimeout = 30 * time.Second
	writeTimeout   = 10 * time.Second
	idleTimeout    = 2 * time.Minute
	shutdownGrace  = 500 * time.Millisecond
)

// Options is what Serve shows and acts on.
type Options struct {
	Board   *view.Board
	Ops     view.Operations
	Guard   *guard.Guard
	Metrics http.Handler
	// MaxClients caps the open connections. Zero means 10,000.
	MaxClients int
	Logger     *slog.Logger
}

type server struct {
	Options
	origins http.CrossOriginProtection
	crowds  crowds
}

// Serve answers on l until ctx ends, and then closes l and every connection and returns nil.
func Serve(ctx context.Context, l net.Listener, o Options) error {
	if o.MaxClients <= 0 {
		o.MaxClients = defaultMaxClients
	}
	if o.Logger == nil {
		o.Logger = slog.Default()
	}
	capped := &cappedListener{Listener: l, limit: int64(o.MaxClients)}
	web := &http.Server{
		Handler:           (&server{Options: o}).handler(),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnContext:       capped.mark,
		ConnState:         capped.track,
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

// cappedListener counts connections through the server's hooks. Wrapping each one would hide a
// *tls.Conn from net/http.
type cappedListener struct {
	net.Listener
	limit int64
	open  atomic.Int64
}

type overCapKey struct{}

func (l *cappedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.open.Load() < l.limit+spareClients {
			l.open.Add(1)
			return conn, nil
		}
		_ = conn.Close()
	}
}

func (l *cappedListener) mark(ctx context.Context, _ net.Conn) context.Context {
	if l.open.Load() > l.limit {
		return context.WithValue(ctx, overCapKey{}, true)
	}
	return ctx
}

func (l *cappedListener) track(_ net.Conn, state http.ConnState) {
	if state == http.StateClosed {
		l.open.Add(-1)
	}
}
