//go:build limits

package admission_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/admission"
	"regent/coordinator/internal/guard"
	"regent/coordinator/internal/httpapi"
	"regent/coordinator/internal/rawsyscall"
	"regent/coordinator/internal/sentinel"
	"regent/coordinator/internal/view"
	"regent/internal/inputfile"
	"regent/test/lab"
)

// A client sends first, reads a line of the reply if it has a second part, sends that, and then only waits.
type client struct {
	name, first, second string
	sentinel            bool
}

func clients() []client {
	const lookUp = "GET /v1/groups/g0/master%s HTTP/1.1\r\nHost: localhost\r\n%s"
	var shortLines strings.Builder
	for i := 0; shortLines.Len() < 30<<10; i++ {
		shortLines.WriteString(strconv.FormatInt(int64(i), 36) + ":\n")
	}
	patterns := []string{"PSUBSCRIBE"}
	for i := range 128 {
		patterns = append(patterns, fmt.Sprint(strings.Repeat("*", 250), i))
	}
	var oneByOne string
	for _, pattern := range patterns[1:] {
		oneByOne += lab.Encode("PSUBSCRIBE", pattern[100:])
	}
	return []client{
		{name: "silent"},
		{name: "the start of a TLS record", first: "\x16\x03\x01\x40\x00"},
		{name: "idle", first: fmt.Sprintf(lookUp, "", "\r\n")},
		{name: "blocking look-up", first: fmt.Sprintf(lookUp, "?after=1&wait=1h", "\r\n")},
		{name: "second blocking look-up", first: fmt.Sprintf(lookUp, "", "\r\n"), second: fmt.Sprintf(lookUp, "?after=1&wait=1h", "\r\n")},
		{name: "event stream", first: "GET /v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n"},
		{name: "events not read", first: "GET /v1/events?after=0 HTTP/1.1\r\nHost: localhost\r\n\r\n"},
		{name: "list not read", first: "GET /v1/groups HTTP/1.1\r\nHost: localhost\r\n\r\n"},
		{name: "short header lines", first: fmt.Sprintf(lookUp, "", shortLines.String())},
		{name: "short header lines behind requests", first: strings.Repeat(fmt.Sprintf(lookUp, "", "\r\n"), 2) + fmt.Sprintf(lookUp, "", shortLines.String()[:3800])},
		{name: "stalled body", first: "PUT /v1/groups/g0 HTTP/1.1\r\nHost: localhost\r\nContent-Length: 262144\r\n\r\n" + strings.Repeat(" ", 8<<10)},
		{name: "stalled before its body", first: fmt.Sprintf(lookUp, "", "Content-Length: 262144\r\n\r\n")},
		{name: "refused before its body", first: fmt.Sprintf(lookUp, "", "Content-Length: 26214400\r\n\r\n")},

		{sentinel: true, name: "silent"},
		{sentinel: true, name: "idle", first: "SENTINEL MASTER g0\r\n"},
		{sentinel: true, name: "subscriber", first: "HELLO 3\r\n", second: "SUBSCRIBE +switch-master\r\n"},
		{sentinel: true, name: "patterns", first: lab.Encode(patterns...)},
		{sentinel: true, name: "patterns one by one", first: oneByOne},
		{sentinel: true, name: "half a command", first: "PING " + strings.Repeat("x", 17<<10)},
		{sentinel: true, name: "replies not read", first: strings.Repeat("SENTINEL MASTERS\r\n", 10)},
		{sentinel: true, name: "many arguments, not read", first: strings.Repeat("COMMAND INFO"+strings.Repeat(" ping", 1000)+"\r\n", 3)},
	}
}

// The constants of both ports come from this test, which prints what each kind of client holds. The race
// detector makes stacks deeper, hence the build tag.
func TestChargesCoverWhatClientsHold(t *testing.T) {
	ca := lab.NewCA(t)
	cert := ca.Issue("node")
	secure, err := inputfile.ServerTLS(cert.CertFile, cert.KeyFile, "")
	if err != nil {
		t.Fatal(err)
	}
	trust := ca.ClientConfig()
	trust.ServerName = "localhost"
	published := view.New(true)
	for i := range 100 {
		published.SetGroup(&view.Entry{Group: &api.Group{Name: fmt.Sprint("g", i), Epoch: 1, Master: "127.0.0.1:1", Instances: make([]api.Instance, 3)}})
	}
	published.Events.Publish(make([]api.Event, 2000)...)
	for _, c := range clients() {
		for _, config := range []*tls.Config{nil, secure} {
			t.Run(fmt.Sprintf("%s/sentinel=%t,tls=%t", c.name, c.sentinel, config != nil), func(t *testing.T) {
				// ownEnd is the test's own end of a connection.
				const count, ownEnd = 100, 1 << 10
				pool, addr := serve(t, published, c.sentinel, config)
				before := inUse()
				for range count {
					socket := dialSlow(t, addr)
					conn := socket
					if config != nil && c.first != "" && c.first[0] != 0x16 {
						conn = tls.Client(socket, trust)
					}
					_, _ = io.WriteString(conn, c.first)
					if c.second != "" {
						_, _, _ = bufio.NewReader(conn).ReadLine()
						_, _ = io.WriteString(conn, c.second)
					}
				}
				// The port has caught up once two readings agree.
				var held, charged int64
				lab.Eventually(t, "the charges to cover what is held", func() error {
					was := held
					if held, charged = (inUse()-before)/count-ownEnd, pool.Charged()/count; held > charged || max(held-was, was-held) > 256 {
						return fmt.Errorf("a client holds %d bytes, and is charged for %d", held, charged)
					}
					return nil
				})
				t.Logf("holds %d KiB, charged %d KiB", held>>10, charged>>10)
			})
		}
	}
}

func inUse() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // The second empties the pools.
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc + m.StackInuse)
}

func smallBuffer(option int) func(_, _ string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, option, 4096) })
	}
}

func dialSlow(t *testing.T, addr string) net.Conn {
	socket, err := (&net.Dialer{Control: smallBuffer(syscall.SO_RCVBUF)}).Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	_ = socket.SetDeadline(time.Now().Add(lab.Patience))
	t.Cleanup(func() { socket.Close() })
	return socket
}

func serve(t *testing.T, published *view.View, asSentinel bool, config *tls.Config) (*admission.Pool, string) {
	l, err := (&net.ListenConfig{Control: smallBuffer(syscall.SO_SNDBUF)}).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	open, _ := guard.New(guard.Secret{}, guard.Secret{})
	log, goroutines := slog.New(slog.DiscardHandler), runtime.NumGoroutine()
	pool := admission.NewPool(0, log)
	go func(ctx context.Context) {
		if asSentinel {
			_ = sentinel.Serve(ctx, rawsyscall.Listener(l), sentinel.Options{View: published, Guard: open, Clients: pool, TLS: config, Logger: log})
		} else {
			_ = httpapi.Serve(ctx, rawsyscall.Listener(l), httpapi.Options{View: published, Guard: open, Metrics: http.NotFoundHandler(), Clients: pool, TLS: config, Logger: log})
		}
	}(t.Context())
	t.Cleanup(func() {
		lab.Eventually(t, "every charge to be lifted", func() error {
			if left := max(pool.Charged(), int64(runtime.NumGoroutine()-goroutines)); left > 0 {
				return fmt.Errorf("%d bytes or goroutines are left", left)
			}
			return nil
		})
	})
	return pool, l.Addr().String()
}
