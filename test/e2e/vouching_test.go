package e2e

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// silentOn checks that a node names no master on either port.
func silentOn(t *testing.T, n *lab.Node) error {
	master, err := n.Client.Master(t.Context(), "cache", api.MasterQuery{})
	if refusal := new(api.Error); !errors.As(err, &refusal) || refusal.Code != api.CodeUnavailable {
		return errors.Join(fmt.Errorf("HTTP names %q", master.Addr), err)
	}
	if addr, err := lab.SentinelLookup("cache", n.SentinelAddr)(); err == nil {
		return fmt.Errorf("the Sentinel port names %q", addr)
	}
	return nil
}

// The node is left with the master on one side of a partition. It cannot tell the other nodes' death
// from their absence, so they are killed, and the test promotes a replica as they would have.
func TestCutOffNodeStopsNamingAReplacedMaster(t *testing.T) {
	t.Parallel()
	const limit = 3 * time.Second
	w := startWatched(t, 3, time.Second, lab.Proxied())
	alone := w.Leader()
	for _, n := range w.Followers() {
		n.Kill()
	}
	w.Master.Proxy.BlackHole(w.Replicas[0], w.Replicas[1])
	for _, r := range w.Replicas {
		r.Proxy.BlackHole(alone)
	}
	w.Replicas[0].Do("REPLICAOF", "NO", "ONE")
	replaced := time.Now()

	// Load cannot fail this: what counts is when a look-up began that still got the old answer.
	lab.Eventually(t, "the node to fall silent", func() error {
		asked := time.Since(replaced)
		err := silentOn(t, alone)
		if err != nil && asked > limit {
			t.Fatalf("%s after the master was replaced: %v", asked, err)
		}
		return err
	})
	lab.Consistently(t, holdFor, "its silence", func() error { return silentOn(t, alone) })
	if stale, err := alone.Client.Master(t.Context(), "cache", api.MasterQuery{Stale: true}); err != nil || stale.Addr != w.Master.Addr {
		t.Errorf("a look-up that accepts a stale answer got %+v, %v", stale, err)
	}
}

func TestRestartedNodeNeverNamesAMasterReplacedInItsAbsence(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 3, time.Second, lab.Proxied())
	absent := w.Followers()[0]
	absent.Kill()
	// The old master lives on, and still lists both replicas as online.
	w.Master.Proxy.BlackHole(w.Cluster, w.Replicas[0], w.Replicas[1])
	master := w.At(w.NewMaster("cache", w.Master.Addr))
	w.Kill()
	w.Master.Proxy.Heal(absent)

	absent.Start()
	lab.Consistently(t, 3*time.Second, "its silence", func() error { return silentOn(t, absent) })
	w.Start()
	lab.Eventually(t, "it to name the new master", func() error {
		got, err := absent.Client.Master(t.Context(), "cache", api.MasterQuery{})
		if err == nil && got.Addr != master.Addr {
			t.Fatalf("while catching up, it named %s", got.Addr)
		}
		return err
	})
	w.Master.Proxy.Heal()
	w.healedUnder(master)
}
