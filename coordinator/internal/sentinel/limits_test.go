package sentinel

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/test/lab"
)

// brief is a patience that tests can wait out.
const brief = 300 * time.Millisecond

func TestCommandLimits(t *testing.T) {
	t.Parallel()
	p := start(t, Options{})
	framing := len(lab.Encode("PING", strings.Repeat("x", 10_000))) - 10_000
	largest := strings.Repeat("x", maxCommandBytes-framing)
	w := p.dial()
	w.Send(lab.Encode("PING", largest) + lab.Encode(slices.Repeat([]string{"INFO"}, maxArguments)...))
	expectNext(t, w, "$"+largest)
	expectNext(t, w, "$")

	for _, request := range []string{
		lab.Encode("PING", largest+"x"), lab.Encode("PING", strings.Repeat("x", 1<<20)), "PING " + strings.Repeat("x", maxCommandBytes),
		lab.Encode(slices.Repeat([]string{"INFO"}, maxArguments+1)...), lab.Encode(slices.Repeat([]string{strings.Repeat("x", 100)}, 1000)...),
	} {
		w := p.dial()
		w.Send(request)
		expectNext(t, w, "-ERR Protocol error")
		w.ExpectClosed()
	}
}

// connect dials until a connection gets the reply that it wants, in time.
func (p *port) connect(command, want string) (w *lab.Wire) {
	lab.Eventually(p.t, "the port takes a client", func() error {
		w = p.dial()
		w.Send(command + "\r\n")
		if reply, err := w.TryNext(); err != nil || !strings.HasPrefix(reply.String(), want) {
			w.Close()
			return errors.Join(fmt.Errorf("got %s", reply), err)
		}
		return nil
	})
	return w
}

func TestSlowClientsAreDropped(t *testing.T) {
	t.Parallel()
	p := start(t, Options{patience: brief, Guard: newGuard(t, "", "app")})
	idle, halfway := p.connect("AUTH app", "+OK"), p.connect("AUTH app", "+OK")
	silent, anonymous := p.dial(), p.connect("PING", "-NOAUTH")
	halfway.Send("*2\r\n$4\r\nPING\r\n$9000\r\n")
	lab.Eventually(t, "a byte now and then does not keep a command open", func() error {
		if _, err := halfway.Write([]byte("x")); err == nil {
			return errors.New("still open")
		}
		return nil
	})
	silent.ExpectClosed()
	anonymous.ExpectClosed()
	idle.Expect("PING", "+PONG")
}

func TestClientThatNeverReadsIsDropped(t *testing.T) {
	t.Parallel()
	w := start(t, Options{patience: brief}).connect("PING", "+PONG")
	request := []byte(lab.Encode("PING", strings.Repeat("x", 60_000)))
	_ = w.SetWriteDeadline(time.Now().Add(lab.Patience))
	var err error
	for err == nil {
		_, err = w.Write(request)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the connection is still open")
	}
}

func TestFullPortRefuses(t *testing.T) {
	t.Parallel()
	p := start(t, Options{MaxClients: 1})
	first := p.subscriber()
	expectNext(t, p.dial(), "-ERR max number of clients reached")
	first.Close()
	p.connect("PING", "+PONG")
}

func TestFullPortLetsIdleClientsGoAndKeepsSubscribers(t *testing.T) {
	t.Parallel()
	p := start(t, Options{MaxClients: 2, patience: brief})
	subscriber := p.connect("SUBSCRIBE a", "*[$subscribe")
	p.connect("PING", "+PONG").ExpectClosed()
	subscriber.Expect("PING", "*[$pong $]")
}

func TestServeClosesConnectionsAndReturns(t *testing.T) {
	t.Parallel()
	l := listen(t)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- Serve(ctx, l, withCache(t, Options{})) }()
	w := lab.DialWire(t, l.Addr().String())
	w.Expect("SUBSCRIBE a", "*[$subscribe")
	cancel()
	if err := <-done; err != nil {
		t.Fatal(err)
	}
	w.ExpectClosed()
}
