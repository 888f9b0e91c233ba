package httpapi

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"regent/coordinator/internal/view"
	"regent/internal/inputfile"
	"regent/test/lab"
)

// It needs real sockets, since the fault is the reset that the kernel sends for unread input.
func TestRefusalReachesAClientThatSendsAllBeforeItReads(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	cert := ca.Issue("node")
	secure, err := inputfile.ServerTLS(cert.CertFile, cert.KeyFile, "")
	if err != nil {
		t.Fatal(err)
	}
	trust := ca.ClientConfig()
	trust.ServerName = "localhost"
	const token = "Authorization: Bearer adm\r\n"
	large := strings.Repeat("x", maxBackupBytes+1)
	sized := func(n int) string { return fmt.Sprintf("Content-Length: %d\r\n\r\n%s", n, large[:n]) }
	for _, config := range []*tls.Config{nil, secure} {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		o := Options{View: view.New(false), TLS: config, Logger: slog.New(slog.DiscardHandler)}
		withSecrets(t, "adm", "")(&o)
		go func() { _ = Serve(t.Context(), l, o) }()
		for _, c := range []struct {
			request, rest string
			status        int
		}{
			{"PUT /v1/groups/g", token + sized(300<<10), 413},
			{"PUT /v1/groups/g", token + "Connection: close\r\n" + sized(8<<20), 413},
			{"PUT /v1/groups/g", token + fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", 8<<20, large[:8<<20]), 413},
			{"POST " + restorePath, token + sized(len(large)), 413},
			{"PUT /v1/groups/g", sized(8 << 20), 401},
			{"PUT /v1/groups/g", "Content-Length: 100\r\n\r\n", 401},
			{"PUT /v1/nothing", sized(8 << 20), 404},
			{"POST /healthz", sized(8 << 20), 405},
			{"GET /healthz", "Cookie: " + large[:8<<20] + "\r\n\r\n", 431},
		} {
			conn, err := net.Dial("tcp", l.Addr().String())
			if err != nil {
				t.Fatal(err)
			}
			if _ = conn.SetDeadline(time.Now().Add(requestTimeout - time.Second)); config != nil {
				conn = tls.Client(conn, trust)
			}
			status := 0
			if _, err = io.WriteString(conn, c.request+" HTTP/1.1\r\nHost: localhost\r\n"+c.rest); err == nil {
				var resp *http.Response
				if resp, err = http.ReadResponse(bufio.NewReader(conn), nil); err == nil {
					status, err = resp.StatusCode, resp.Body.Close()
				}
			}
			if conn.Close(); status != c.status {
				t.Errorf("%s %.60q, TLS %t: got %d, %v; want %d", c.request, c.rest, config != nil, status, err, c.status)
			}
		}
	}
}

func TestScrapersThatNeverReadKeepNobodyFromTheMetrics(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		for range 10 {
			_, _ = io.WriteString(r.pipes.dial(), "GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n")
			synctest.Wait()
		}
		r.expect("GET /metrics", 200, "regent_build_info")
	})
}

func TestOperatorGetsIntoAFullPort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, withSecrets(t, "adm", ""), func(o *Options) { o.MaxClients = 1 })
		stream, err := r.open("GET /v1/events")
		if err != nil {
			t.Fatal(err)
		}
		defer stream.Body.Close()
		r.expect("GET /v1/groups", 503, "limit of 1")
		r.expect("GET /v1/groups", 200, "cache", "Authorization: Bearer adm")
	})
}
