package gossip

import (
	"strconv"
	"testing"

	"regent/coordinator/internal/peer"
	"regent/failover"
	"regent/test/lab"
)

func TestOnlyTheSameSecretReadsAVerdict(t *testing.T) {
	t.Parallel()
	port := lab.Port(t)
	third := peer.Node{ID: "c/1", Cluster: "c", Boot: 1, Addr: "127.0.0.1:" + strconv.Itoa(port)}
	a := newMember(t, "a/1", "c", 1, third)
	a.SetVerdict("g", down)

	// A member's secret is the name of its test.
	t.Run("another secret", func(t *testing.T) {
		lab.Consistently(t, verdictLifetime, "nothing to be read", startMember(t, third, port).holds(nil))
	})
	lab.Eventually(t, "the same secret to read it", startMember(t, third, port).holds(map[string]failover.Verdict{"a g": down}))
}
