package cluster

import (
	"context"
	"fmt"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestAskLeader(t *testing.T) {
	takeTurn(t)
	nodes := newNodes(t, 3)
	for _, n := range nodes {
		n.call = func(_ context.Context, n *node, method string, body []byte) ([]byte, error) {
			if method == "refuse" {
				return nil, api.Errorf(api.CodeNoCandidate, "none is fit")
			}
			return append(body, n.config.Name...), nil
		}
		n.start()
	}
	leader := settled(t, 3, nodes...)
	_, err := without(nodes, leader)[0].AskLeader(t.Context(), "refuse", nil)
	wantError(t, err, api.CodeNoCandidate, "none is fit")

	// Pools grow when calls overlap, and the reports and gossip dial twice a minute. So this looks for one
	// stretch without a connection, which has every periodic call in it.
	since := time.Now()
	lab.Eventually(t, "a round of reports without a new connection", func() error {
		for _, n := range nodes {
			reply, err := n.AskLeader(t.Context(), "greet", []byte("from "))
			if want := "from " + n.Status().Leader; err != nil || string(reply) != want {
				return fmt.Errorf("%s got %q and %w, want %q", n.config.Name, reply, err, want)
			}
		}
		for _, n := range nodes {
			for _, other := range without(nodes, n) {
				// Each connection begins with a greeting, from which both ends learn.
				if n.known.learntSince(other.id, since) {
					since = time.Now()
					return fmt.Errorf("a new connection between %s and %s", n.config.Name, other.config.Name)
				}
			}
		}
		for _, n := range nodes {
			if n.currentAt().Before(since.Add(reportEvery)) {
				return fmt.Errorf("%s has not been idle for long enough", n.config.Name)
			}
		}
		return nil
	})

	// The kept connection is to a leader that has died, and the call goes on to the next.
	leader = settled(t, 3, nodes...)
	leader.kill()
	reply, err := without(nodes, leader)[0].AskLeader(t.Context(), "greet", nil)
	if err != nil || len(reply) == 0 || string(reply) == leader.config.Name {
		t.Errorf("after the death of %s: %q, %v", leader.config.Name, reply, err)
	}
}
