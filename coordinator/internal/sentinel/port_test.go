package sentinel

import (
	"context"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/guard"
	"regent/coordinator/internal/view"
	"regent/test/lab"
)

const masterReply = "*[$127.0.0.1 $7001]"

// port is a served View that holds the group "cache".
type port struct {
	Options
	t    testing.TB
	addr string
}

func cacheGroup() *view.Entry {
	return &view.Entry{Group: &api.Group{
		Name: "cache", Epoch: 4, Master: "127.0.0.1:7001", Quorum: 2,
		Settings: api.Settings{DownAfter: api.Duration(time.Second), FailoverTimeout: api.Duration(time.Minute), ParallelSyncs: 1},
		Instances: []api.Instance{
			{Addr: "127.0.0.1:7001", Role: "master", State: "ok"},
			{Addr: "[::1]:7002", Role: "replica", State: "ok", Following: "127.0.0.1:7001", LinkUp: true, Readable: true},
		},
	}}
}

func threeNodes(alive bool) api.Cluster {
	return api.Cluster{Node: "n1", Leader: "n1", Nodes: []api.Node{
		{Name: "n1", ID: strings.Repeat("1", 40), Voter: true, Alive: true, SentinelAddr: "127.0.0.1:8001"},
		{Name: "n2", ID: strings.Repeat("2", 40), Voter: true, Alive: alive, SentinelAddr: "127.0.0.1:8002"},
		{Name: "n3", ID: strings.Repeat("3", 40), Voter: true},
	}}
}

func newGuard(t testing.TB, admin, client string) *guard.Guard {
	g, err := guard.New(guard.Secret{Value: admin}, guard.Secret{Value: client})
	if err != nil {
		t.Fatal(err)
	}
	return g
}

func listen(t testing.TB) net.Listener {
	l, err := net.Listen("tcp", lab.Addr(t))
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func withCache(t testing.TB, o Options) Options {
	o.View, o.Logger = view.New(false), slog.New(slog.DiscardHandler)
	o.View.SetInTouchUntil(time.Now().Add(time.Hour))
	o.View.SetCluster(threeNodes(true))
	o.View.SetGroup(cacheGroup())
	if o.Guard == nil {
		o.Guard = newGuard(t, "", "")
	}
	return o
}

func start(t testing.TB, o Options) *port { return startOn(t, listen(t), o) }

// startOn's cleanup hangs, and so fails the test, if Serve leaves anything running.
func startOn(t testing.TB, l net.Listener, o Options) *port {
	o = withCache(t, o)
	done := make(chan error)
	go func() { done <- Serve(t.Context(), l, o) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	return &port{Options: o, t: t, addr: l.Addr().String()}
}

func (p *port) dial() *lab.Wire { return lab.DialWire(p.t, p.addr) }

func (p *port) subscriber() *lab.Wire {
	w := p.dial()
	w.Expect("SUBSCRIBE +switch-master", "*[$subscribe $+switch-master :1]")
	return w
}

func (p *port) publish(channel, payload string) {
	p.View.Events.Publish(api.Event{Type: channel, Payload: payload})
}

func expectNext(t testing.TB, w *lab.Wire, want string) {
	t.Helper()
	if got := w.Next().String(); !strings.HasPrefix(got, want) {
		t.Fatalf("got %.200s, want %s", got, want)
	}
}

// operations passes each call's name and argument to one function.
type operations struct {
	view.Operations
	call func(operation, group string, arg any) error
}

func (o operations) AddGroup(_ context.Context, name string, spec api.GroupSpec) (bool, error) {
	return true, o.call("add", name, spec)
}

func (o operations) SetGroup(_ context.Context, name string, patch api.SettingsPatch) error {
	return o.call("set", name, patch)
}

func (o operations) Failover(_ context.Context, name string, req api.FailoverRequest) (api.Failover, error) {
	return api.Failover{}, o.call("failover", name, req)
}

func (o operations) RemoveGroup(_ context.Context, name string) error {
	return o.call("remove", name, nil)
}
func (o operations) ResetGroup(_ context.Context, name string) error {
	return o.call("reset", name, nil)
}
func (o operations) Sync(context.Context) error { return nil }

func answering(err error) operations {
	return operations{call: func(string, string, any) error { return err }}
}
