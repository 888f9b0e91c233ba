package e2e

import (
	"fmt"
	"strings"
	"testing"

	"regent/test/lab"
)

// These are differences from Redis that the random dialogues cannot come upon.

func TestGatewayClosesAClientThatRedisWillNotAnswer(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 1, lab.Config("client-output-buffer-limit normal 1mb 0 0")), neverDown())
	g.Master.Do("SET", "big", strings.Repeat("x", 2<<20))
	for _, addr := range []string{g.Master.Addr, g.gateway.Addr} {
		client := dialAndRun(t, addr, "PING", "PING")
		client.Send("GET big\r\n")
		client.ExpectClosed()
	}
}

func TestGatewayRedirectsToTheListenerWhoseIDTheNextMasterReuses(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 1), neverDown())
	for range 200 {
		dialAndRun(t, g.Master.Addr, "PING").Close()
	}
	listener := g.client()
	id := listener.Do("CLIENT ID").Text
	listener.Expect("SUBSCRIBE __redis__:invalidate", "*[$subscribe")
	g.switchOver()
	for told := ""; len(told) < len(id) || told < id; {
		told = g.client().Do("HELLO 3").Fields()["id"]
	}
	g.client(fmt.Sprint("CLIENT TRACKING ON REDIRECT ", id), "GET k", "SET k v")
	expectNext(t, listener, "*[$message $__redis__:invalidate *[$k]]")
}
