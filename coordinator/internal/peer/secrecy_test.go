package peer

import (
	"io"
	"net"
	"strings"
	"testing"

	"regent/test/lab"
)

func TestNothingCrossesTheWireInTheClear(t *testing.T) {
	t.Parallel()
	const secret, body = "the-cluster-secret", "a-redis-password"
	a := listen(t, lab.Port(t), secret, Node{ID: "the-caller/1"})
	b := listen(t, lab.Port(t), secret, Node{ID: "the-answerer/1"})
	relay, err := net.Listen("tcp", lab.Addr(t))
	if err != nil {
		t.Fatal(err)
	}
	defer relay.Close()
	var wire end
	go func() {
		near, err := relay.Accept()
		if err != nil {
			return
		}
		defer near.Close()
		far, err := net.Dial("tcp", b.target().Addr)
		if err != nil {
			return
		}
		defer far.Close()
		go func() { _, _ = io.Copy(near, io.TeeReader(far, &wire)) }()
		_, _ = io.Copy(far, io.TeeReader(near, &wire))
	}()

	reply, err := a.Ask(t.Context(), Target{Addr: relay.Addr().String()}, "echo", []byte(body))
	if string(reply) != "the-caller/1 "+body {
		t.Fatalf("got %q, %v", reply, err)
	}
	wire.mu.Lock()
	defer wire.mu.Unlock()
	for _, text := range []string{secret, body, "the-caller", "the-answerer"} {
		if strings.Contains(wire.logs.String(), text) {
			t.Errorf("%s can be read on the wire", text)
		}
	}
}
