package peer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"regent/test/lab"
)

// end is an Endpoint that echoes calls, and waits for the caller to go on the method "block".
type end struct {
	*Endpoint
	port              int
	greetings, served atomic.Int32
	released          chan struct{}

	mu   sync.Mutex
	logs bytes.Buffer
}

func listen(t *testing.T, port int, secret string, self Node) *end {
	t.Helper()
	e := &end{port: port, released: make(chan struct{}, 1)}
	var err error
	e.Endpoint, err = Listen(Config{
		Bind: "127.0.0.1", Port: port, Secret: secret, Logger: slog.New(slog.NewTextHandler(e, nil)),
		Self: func() Node { return self },
		Met:  func(Greeting) { e.greetings.Add(1) },
		Serve: func(ctx context.Context, from Node, method string, body []byte) ([]byte, error) {
			e.served.Add(1)
			if method == "block" {
				<-ctx.Done()
				e.released <- struct{}{}
			}
			if method != "echo" {
				return nil, errors.New("no such method")
			}
			return append([]byte(from.ID+" "), body...), nil
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	e.Start()
	t.Cleanup(e.Close)
	return e
}

func pair(t *testing.T) (a, b *end) {
	return listen(t, lab.Port(t), "s", Node{ID: "a/1", Cluster: "c"}), listen(t, lab.Port(t), "s", Node{ID: "b/1", Cluster: "c"})
}

func (e *end) target() Target { return Target{Addr: "127.0.0.1:" + strconv.Itoa(e.port)} }

func (e *end) Write(line []byte) (int, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.logs.Write(line)
}

func (e *end) loggedOnce(text string) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if strings.Count(e.logs.String(), text) != 1 {
		return fmt.Errorf("the log is %q", e.logs.String())
	}
	return nil
}

func TestBothEndsMustAcceptTheOthersSecret(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		dialler, answerer string
		ok                bool
	}{
		{"", "", true}, {"old\n", " old", true}, {"old\nnew", "old", true}, {"new\nold", "old\nnew", true},
		{"old", "new", false}, {"", "new", false}, {"new\nold", "old", false}, {"old", "new\nold", false},
	} {
		a, b := listen(t, lab.Port(t), c.dialler, Node{ID: "a/1"}), listen(t, lab.Port(t), c.answerer, Node{ID: "b/1"})
		for range 2 {
			if reply, err := a.Ask(t.Context(), b.target(), "echo", []byte("x")); c.ok && string(reply) != "a/1 x" || !c.ok && !errors.Is(err, errSecret) {
				t.Fatalf("%+v: %q, %v", c, reply, err)
			}
		}
		if c.ok {
			continue
		}
		for _, e := range []*end{a, b} {
			lab.Eventually(t, "one plain line in the log", func() error { return e.loggedOnce("different cluster secret") })
			if e.greetings.Load() != 0 {
				t.Errorf("%+v: a greeting got through", c)
			}
		}
	}
}

func TestWhoMayOpenWhat(t *testing.T) {
	t.Parallel()
	b := listen(t, lab.Port(t), "s", Node{ID: "b/1", Cluster: "c", Former: []string{"past"}})
	for _, c := range []struct {
		cluster, to string
		kind        Kind
		want        string
	}{
		{"c", "b/1", Raft, ""},
		{"c", "", Gossip, ""},
		{"", "", calls, ""},
		{"", "b/1", Raft, "not in one cluster yet"},
		{"", "", Gossip, "not in one cluster yet"},
		{"c", "b/0", Raft, "now belongs to b/1"},
		{"other", "", calls, "belongs to cluster c and this node to other"},
		{"past", "", calls, "belongs to cluster c"},
	} {
		a := listen(t, lab.Port(t), "s", Node{ID: "a/1", Cluster: c.cluster})
		conn, err := a.Dial(t.Context(), Target{b.target().Addr, c.to}, c.kind)
		if (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Fatalf("%+v: %v", c, err)
		}
		if err == nil && c.kind != calls {
			_, _ = conn.Write([]byte(c.kind))
			_ = conn.Close()
			if got, _ := io.ReadAll(<-b.Streams(c.kind)); string(got) != string(c.kind) {
				t.Errorf("%+v: the stream carried %q", c, got)
			}
		}
	}
	if err := b.loggedOnce("has replaced"); err != nil {
		t.Error(err)
	}
}

func TestAskKeepsItsConnectionAndOutlivesARestart(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	for _, method := range []string{"echo", "unknown", "echo"} {
		if _, err := a.Ask(t.Context(), b.target(), method, nil); (err != nil) != (method == "unknown") {
			t.Fatalf("%s: %v", method, err)
		}
	}
	if n := b.greetings.Load(); n != 1 {
		t.Errorf("three calls took %d connections", n)
	}
	b.Close()
	if _, err := a.Call(t.Context(), b.target(), "echo", nil); !errors.Is(err, ErrNotSent) {
		t.Errorf("a call to a closed port gave %v", err)
	}
	b = listen(t, b.port, "s", Node{ID: "b/1", Cluster: "c"})
	if _, err := a.Ask(t.Context(), b.target(), "echo", nil); err != nil {
		t.Error(err)
	}
}

func TestACallerThatHangsUpEndsTheCall(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		defer cancel()
		_ = lab.Poll(lab.Patience, func() error {
			if b.served.Load() == 0 {
				return errors.New("not served")
			}
			return nil
		})
	}()
	if _, err := a.Call(ctx, b.target(), "block", nil); !errors.Is(err, context.Canceled) || errors.Is(err, ErrNotSent) {
		t.Fatalf("got %v", err)
	}
	select {
	case <-b.released:
	case <-time.After(lab.Patience):
		t.Error("the call still runs")
	}
}

func TestIdleConnectionsCannotKeepAPeerOut(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	for range 2 * maxStrangers {
		c, err := net.Dial("tcp", b.target().Addr)
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
	}
	if _, err := a.Ask(t.Context(), b.target(), "echo", nil); err != nil {
		t.Error(err)
	}
	b.Endpoint.mu.Lock()
	defer b.Endpoint.mu.Unlock()
	if len(b.strangers) > maxStrangers {
		t.Errorf("%d connections are waiting", len(b.strangers))
	}
}

func TestAFrameOverTheLimitIsNotRead(t *testing.T) {
	t.Parallel()
	if _, _, err := readFrame(bytes.NewReader(bytes.Repeat([]byte{0xff}, 8)), maxCall); !strings.Contains(fmt.Sprint(err), "over the limit") {
		t.Errorf("got %v", err)
	}
}

func TestAPacketReachesAHostName(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	defer time.AfterFunc(lab.Patience, b.Close).Stop()
	a.WritePacket("localhost:"+strconv.Itoa(b.port), []byte("first"))
	buf := make([]byte, 16)
	if n, _, err := b.ReadPacket(buf); err != nil || string(buf[:n]) != "first" {
		t.Errorf("got %q, %v", buf[:n], err)
	}
}
