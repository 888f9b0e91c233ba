package httpapi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/guard"
	"regent/coordinator/internal/metrics"
	"regent/coordinator/internal/view"
)

// rig is a server on in-memory connections, so that tests of time-outs can run on synctest's clock.
type rig struct {
	t         testing.TB
	published *view.View
	ops       *fakeOps
	pipes     *pipes
	client    *http.Client
	stop      func()
}

func newRig(t testing.TB, adjust ...func(*Options)) *rig {
	r := &rig{t: t, published: view.New(false), ops: &fakeOps{}, pipes: &pipes{make(chan net.Conn), make(chan struct{})}}
	r.published.SetInTouchUntil(time.Now().Add(24 * time.Hour))
	r.published.SetGroup(cache(1, "a:1"))
	o := Options{View: r.published, Ops: r.ops, Metrics: metrics.New(r.published, "").Handler(), Logger: slog.New(slog.DiscardHandler)}
	withSecrets(t, "", "")(&o)
	for _, f := range adjust {
		f(&o)
	}
	r.client = &http.Client{Transport: &http.Transport{
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return r.pipes.dial(), nil },
		DisableKeepAlives: true,
	}}
	ctx, cancel := context.WithCancel(t.Context())
	served := make(chan error)
	go func() { served <- Serve(ctx, r.pipes, o) }()
	r.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-served; err != nil {
			t.Errorf("Serve: %v", err)
		}
	})
	t.Cleanup(r.stop)
	return r
}

func withSecrets(t testing.TB, admin, client string) func(*Options) {
	g, err := guard.New(guard.Secret{Value: admin}, guard.Secret{Value: client})
	if err != nil {
		t.Fatal(err)
	}
	return func(o *Options) { o.Guard = g }
}

// cache is a group whose replica c:1 lags a little, and whose d:1 is not fit to read from.
func cache(epoch uint64, master string) *view.Entry {
	e := &view.Entry{Group: &api.Group{Name: "cache", Epoch: epoch, Master: master, State: api.StateHealthy}}
	e.Instances = []api.Instance{
		{Addr: "a:1", Readable: master != "a:1"},
		{Addr: "[::1]:2", Readable: master != "[::1]:2", LagMS: 10},
		{Addr: "c:1", Readable: true, LagMS: 900},
		{Addr: "d:1", Unreadable: "syncing"},
	}
	return e
}

type answer struct {
	status int
	header http.Header
	body   string
}

// open sends "METHOD /path body", with headers given as "Name: value".
func (r *rig) open(request string, headers ...string) (*http.Response, error) {
	parts := append(strings.SplitN(request, " ", 3), "")
	req, err := http.NewRequest(parts[0], "http://127.0.0.1:27379"+parts[1], strings.NewReader(parts[2]))
	if err != nil {
		return nil, err
	}
	for _, header := range headers {
		switch name, value, _ := strings.Cut(header, ": "); name {
		case "Host":
			req.Host = value
		case "Transfer-Encoding":
			req.ContentLength = -1
		default:
			req.Header.Set(name, value)
		}
	}
	return r.client.Do(req)
}

func (r *rig) do(request string, headers ...string) answer {
	resp, err := r.open(request, headers...)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	return answer{resp.StatusCode, resp.Header, string(body)}
}

// expect also holds every failure to the one shape of error.
func (r *rig) expect(request string, status int, text string, headers ...string) answer {
	r.t.Helper()
	a := r.do(request, headers...)
	if a.status != status || !strings.Contains(a.body, text) {
		r.t.Errorf("%.80s %q: got %d %s, want %d with %s", request, headers, a.status, a.body, status, text)
	}
	var failure errorBody
	if a.status >= 400 && (json.Unmarshal([]byte(a.body), &failure) != nil || failure.Error.Code == "" || failure.Error.Message == "") {
		r.t.Errorf("%.80s: the failure %s has no code or message", request, a.body)
	}
	return a
}

type pipes struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (p *pipes) dial() net.Conn {
	near, far := net.Pipe()
	p.conns <- far
	return buffered{near}
}

// buffered takes what is written after the server has answered and closed, as a socket's buffer would. Told
// of the failure, net/http may report that in place of the answer.
type buffered struct{ net.Conn }

func (c buffered) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if errors.Is(err, io.ErrClosedPipe) {
		return len(p), nil
	}
	return n, err
}

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *pipes) Close() error   { close(p.closed); return nil }
func (p *pipes) Addr() net.Addr { return &net.TCPAddr{} }

// fakeOps notes each call, takes as long as it is told to, and fails with err.
type fakeOps struct {
	mu    sync.Mutex
	calls []string
	err   error
	takes time.Duration
}

func (f *fakeOps) note(ctx context.Context, name string, args ...any) error {
	text, _ := json.Marshal(args)
	f.mu.Lock()
	f.calls = append(f.calls, fmt.Sprintf("%s%.100s", name, text))
	err, takes := f.err, f.takes
	f.mu.Unlock()
	select {
	case <-time.After(takes):
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (f *fakeOps) behave(err error, takes time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.err, f.takes = err, takes
}

func (f *fakeOps) drain() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	calls := strings.Join(f.calls, " ")
	f.calls = nil
	return calls
}

func (f *fakeOps) AddGroup(ctx context.Context, name string, spec api.GroupSpec) (bool, error) {
	return spec.Paused, f.note(ctx, "AddGroup", name, spec)
}

func (f *fakeOps) SetGroup(ctx context.Context, name string, patch api.SettingsPatch) error {
	return f.note(ctx, "SetGroup", name, patch)
}

func (f *fakeOps) RemoveGroup(ctx context.Context, name string) error {
	return f.note(ctx, "RemoveGroup", name)
}

func (f *fakeOps) PauseGroup(ctx context.Context, name string, paused bool) error {
	return f.note(ctx, "PauseGroup", name, paused)
}

func (f *fakeOps) ResetGroup(ctx context.Context, name string) error {
	return f.note(ctx, "ResetGroup", name)
}

func (f *fakeOps) Failover(ctx context.Context, name string, req api.FailoverRequest) (api.Failover, error) {
	return api.Failover{Outcome: api.OutcomeDone}, f.note(ctx, "Failover", name, req)
}

func (f *fakeOps) ChangeInstance(ctx context.Context, name, addr, verb string) error {
	return f.note(ctx, "ChangeInstance", name, addr, verb)
}

func (f *fakeOps) ReportGateway(ctx context.Context, report api.Gateway) error {
	return f.note(ctx, "ReportGateway", report.Group, report.ID)
}

func (f *fakeOps) Gateways(context.Context, string) []api.Gateway { return nil }

func (f *fakeOps) Sync(ctx context.Context) error { return f.note(ctx, "Sync") }

func (f *fakeOps) RemoveNode(ctx context.Context, name string) error {
	return f.note(ctx, "RemoveNode", name)
}

func (f *fakeOps) TransferLeadership(ctx context.Context, to string) error {
	return f.note(ctx, "TransferLeadership", to)
}

func (f *fakeOps) Backup(ctx context.Context) ([]byte, error) {
	return []byte("\x00state"), f.note(ctx, "Backup")
}

func (f *fakeOps) Restore(ctx context.Context, backup []byte) ([]string, error) {
	return nil, f.note(ctx, "Restore", len(backup))
}

func (f *fakeOps) Doctor(ctx context.Context, name string) (api.DoctorReport, error) {
	return api.DoctorReport{}, f.note(ctx, "Doctor", name)
}

func (f *fakeOps) Verify(ctx context.Context, name string, req api.VerifyRequest, progress func(api.VerifyProgress)) (api.VerifyReport, error) {
	for done := range req.Sample {
		progress(api.VerifyProgress{Done: done, Total: req.Sample})
	}
	return api.VerifyReport{Group: name}, f.note(ctx, "Verify", name, req)
}
