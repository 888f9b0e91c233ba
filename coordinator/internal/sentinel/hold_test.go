package sentinel

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"regent/test/lab"
)

func (p *port) hold(d time.Duration) {
	g := cacheGroup()
	g.HoldUntil = time.Now().Add(d)
	p.View.SetGroup(g)
}

// askHeld returns once the port has come to the look-up, which the reply to a PING before it shows.
func askHeld(t *testing.T, w *lab.Wire, lookUp string) {
	t.Helper()
	w.Send("PING\r\n" + lookUp + "\r\n")
	expectNext(t, w, "+PONG")
}

func TestHeldLookUpsGetTheNextMasterInOrder(t *testing.T) {
	t.Parallel()
	for _, lookUp := range []string{"get-master-addr-by-name cache", "get-primary-addr-by-name cache", "master cache", "primary cache", "masters", "primaries"} {
		p := start(t, Options{})
		p.hold(time.Hour)
		w, other := p.dial(), p.dial()
		askHeld(t, w, "SENTINEL "+lookUp)
		w.Send("PING later\r\n")
		p.hold(2 * time.Hour)
		for _, unheld := range []string{"SENTINEL REPLICAS cache", "SENTINEL SENTINELS cache", "INFO", "SENTINEL get-master-addr-by-name nope"} {
			other.Do(unheld)
		}
		next := cacheGroup()
		next.Epoch, next.Master = 5, "[::1]:7002"
		p.View.SetGroup(next)
		if got := w.Next().String(); !strings.Contains(got, "$7002") || strings.Contains(got, "$7001") {
			t.Errorf("%s gave %s", lookUp, got)
		}
		expectNext(t, w, "$later")
		w.Expect("PING", "+PONG")
	}
}

func TestHoldEnds(t *testing.T) {
	t.Parallel()
	const lookUp = "SENTINEL get-master-addr-by-name cache"
	p := start(t, Options{})
	w, began := p.dial(), time.Now()
	p.hold(100 * time.Millisecond)
	if w.Expect(lookUp, masterReply); time.Since(began) < 100*time.Millisecond {
		t.Errorf("a hold of 100 ms ran out after %s", time.Since(began))
	}

	p.hold(time.Hour)
	socket, err := net.Dial("tcp", p.addr)
	if err != nil {
		t.Fatal(err)
	}
	askHeld(t, lab.NewWire(t, socket), lookUp)
	socket.Close()
	lab.Eventually(t, "the port to forget a client that gave up", func() error {
		if info := w.Do("INFO clients").Text; !strings.Contains(info, "connected_clients:1\r") {
			return fmt.Errorf("got %s", info)
		}
		return nil
	})

	askHeld(t, w, "SENTINEL MASTER cache")
	p.View.RemoveGroup("cache")
	expectNext(t, w, "-"+errNoSuchMaster)

	// The port must stop with this one held.
	p.hold(time.Hour)
	askHeld(t, w, lookUp)
}
