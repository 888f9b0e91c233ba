package api_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// node is a server that passes the health check, and counts its other requests.
type node struct {
	addr  string
	calls atomic.Int64
}

func startNode(t *testing.T, handle http.HandlerFunc) *node {
	n := new(node)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/healthz" {
			n.calls.Add(1)
			handle(w, r)
		}
	}))
	t.Cleanup(server.Close)
	n.addr = server.Listener.Addr().String()
	return n
}

func answer(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}
}

func refuse(status int, code string) http.HandlerFunc {
	return answer(status, `{"error": {"code": "`+code+`", "message": "no"}}`)
}

func hangUp(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

func newClient(t *testing.T, config api.ClientConfig, addrs ...string) *api.Client {
	t.Helper()
	config.Addrs = addrs
	client, err := api.NewClient(config)
	if err != nil {
		t.Fatal(err)
	}
	return client
}

func codeOf(err error) string {
	if failure := new(api.Error); errors.As(err, &failure) {
		return failure.Code
	}
	return fmt.Sprint(err)
}

func TestOnlyWhatIsSafeIsRepeated(t *testing.T) {
	const done = "<nil>"
	for name, c := range map[string]struct {
		first        http.HandlerFunc
		read, change string
	}{
		"unavailable":     {refuse(503, api.CodeUnavailable), done, done},
		"not Regent":      {answer(404, "<html>"), done, done},
		"hangs up":        {hangUp, done, api.CodeOutcomeUnknown},
		"a proxy's 503":   {answer(503, "<html>"), done, api.CodeOutcomeUnknown},
		"half an answer":  {answer(200, `{"na`), api.CodeUnreachable, api.CodeOutcomeUnknown},
		"outcome unknown": {refuse(503, api.CodeOutcomeUnknown), done, api.CodeOutcomeUnknown},
		"refused":         {refuse(401, api.CodeUnauthorized), api.CodeUnauthorized, api.CodeUnauthorized},
	} {
		t.Run(name, func(t *testing.T) {
			first, second := startNode(t, c.first), startNode(t, answer(200, `{"name": "g"}`))
			client := func() *api.Client { return newClient(t, api.ClientConfig{}, lab.Addr(t), first.addr, second.addr) }
			_, err := client().PauseGroup(t.Context(), "g")
			if codeOf(err) != c.change || first.calls.Load() != 1 || (second.calls.Load() == 1) != (c.change == done) {
				t.Errorf("a change gave %v after %d and %d calls, want %s", err, first.calls.Load(), second.calls.Load(), c.change)
			}
			if _, err := client().Group(t.Context(), "g"); codeOf(err) != c.read {
				t.Errorf("a read gave %v, want %s", err, c.read)
			}
		})
	}
}

func TestAFrozenNodeNeverGetsAChange(t *testing.T) {
	t.Parallel()
	var changes, visits atomic.Int64
	frozen := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if visits.Add(1); r.Method != http.MethodGet {
			changes.Add(1)
		}
		<-r.Context().Done()
	}))
	defer frozen.Close()
	client := newClient(t, api.ClientConfig{Timeout: 2 * time.Second}, frozen.URL, startNode(t, answer(204, "")).addr)
	if err := errors.Join(client.RemoveGroup(t.Context(), "a"), client.RemoveGroup(t.Context(), "b")); err != nil || changes.Load() != 0 || visits.Load() != 1 {
		t.Errorf("got %v, with %d changes among the frozen node's %d requests; want none among one", err, changes.Load(), visits.Load())
	}
}

func TestEveryNodeIsNamedWhenNoneAnswers(t *testing.T) {
	a, b := lab.Addr(t), lab.Addr(t)
	_, err := newClient(t, api.ClientConfig{}, a, b).Groups(t.Context())
	if want := fmt.Sprintf("cannot reach Regent (%s: connection refused; %s: connection refused)", a, b); codeOf(err) != api.CodeUnreachable || err.Error() != want {
		t.Errorf("got %v, want %s", err, want)
	}
}

func TestBadAddresses(t *testing.T) {
	for _, addr := range []string{"", "redis://h:1", "h:port", "h:99999", "http://u:hunter2@h", "h:1?x=1"} {
		if _, err := api.NewClient(api.ClientConfig{Addrs: []string{addr}}); codeOf(err) != api.CodeInvalid || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q gave %v", addr, err)
		}
	}
}

func TestTokenAndEscapedNameOverMutualTLS(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"name": "%s %s"}`, r.URL.EscapedPath(), r.Header.Get("Authorization"))
	}))
	server.TLS = &tls.Config{ClientAuth: tls.RequireAnyClientCert}
	server.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	server.StartTLS()
	defer server.Close()
	addr, secure := server.Listener.Addr().String(), server.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	for what, config := range map[string]api.ClientConfig{"plain HTTP": {}, "no CA": {TLS: &tls.Config{}}, "no certificate": {TLS: secure.Clone()}} {
		if _, err := newClient(t, config, addr).PauseGroup(t.Context(), "g"); codeOf(err) != api.CodeUnreachable {
			t.Errorf("%s gave %v", what, err)
		}
	}
	secure.Certificates = server.TLS.Certificates
	g, err := newClient(t, api.ClientConfig{TLS: secure, Token: "t"}, addr).Group(t.Context(), "a/b?%é")
	if want := "/v1/groups/a%2Fb%3F%25%C3%A9 Bearer t"; err != nil || g.Name != want {
		t.Errorf("got %q, %v; want %q", g.Name, err, want)
	}
}

func TestEventsResumeOnAnotherNodeAfterTheLastWholeEvent(t *testing.T) {
	var broke atomic.Bool
	first := startNode(t, func(w http.ResponseWriter, r *http.Request) {
		if broke.Swap(true) {
			hangUp(w, r)
		}
		fmt.Fprint(w, ": keep-alive\n\nid: 7\ndata: {\"message\": \"one\"}\n\nid: 8\ndata: {\"message\": \"cut\"}\n")
	})
	second := startNode(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "id: 9\ndata: {\"message\": \"%s after %s\"}\n\n", r.FormValue("group"), r.Header.Get("Last-Event-ID"))
	})
	var seen []string
	query := api.EventQuery{Group: "g", Follow: true, Contact: func(err error) { seen = append(seen, codeOf(err)) }}
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	err := newClient(t, api.ClientConfig{}, first.addr, second.addr).Events(ctx, query, func(e api.Event) error {
		if seen = append(seen, e.Message); e.Message != "one" {
			return io.EOF
		}
		return nil
	})
	if want := []string{"<nil>", "one", api.CodeUnreachable, "<nil>", "g after 7"}; !errors.Is(err, io.EOF) || !slices.Equal(seen, want) {
		t.Errorf("got %q, %v; want %q and the handler's error", seen, err, want)
	}
}

func TestVerifyEndsOnlyWithAReport(t *testing.T) {
	for last, want := range map[string]string{
		`{"report": {"keys": 3}}`: "3 <nil>", `{"error": {"code": "redis"}}`: "0 redis", "": "0 unreachable",
	} {
		var done int64
		client := newClient(t, api.ClientConfig{}, startNode(t, answer(200, `{"progress": {"done": 2}}`+"\n"+last)).addr)
		report, err := client.Verify(t.Context(), "g", api.VerifyRequest{}, func(p api.VerifyProgress) { done = p.Done })
		if got := fmt.Sprint(report.Keys, " ", codeOf(err)); got != want || done != 2 {
			t.Errorf("%s gave %s at %d, want %s at 2", last, got, done, want)
		}
	}
}
