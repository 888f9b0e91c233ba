package cluster

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"regent/coordinator/api"
	"regent/raftstore"
	"regent/test/lab"
)

func recoverNode(t *testing.T, n *node, want ...string) {
	t.Helper()
	got, err := raftstore.Recover(n.config.DataDir)
	if err != nil || !slices.Equal(got, want) {
		t.Fatalf("recovered %v, %v; want %v", got, err, want)
	}
}

func TestAllNodesAreKilledAndReturnOnNewAddresses(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	create(t, "a", nodes...)
	var join []string
	for i, n := range nodes {
		n.kill()
		n.config.Bind = fmt.Sprintf("127.0.0.%d", i+2)
		join = append(join, n.addr())
	}
	for _, n := range nodes {
		n.config.Join = join[:1]
		n.start()
	}
	settled(t, 3, nodes...)
	create(t, "b", nodes...)

	// With no --join at all, the addresses come from the disk.
	for _, n := range nodes {
		lab.Eventually(t, "the new addresses on disk", func() error {
			for _, other := range without(nodes, n) {
				if got := n.store.Identity().Peers[other.id]; got != other.addr() {
					return errors.New(got)
				}
			}
			return nil
		})
	}
	for _, n := range nodes {
		n.kill()
		n.config.Join = nil
	}
	startAll(nodes...)
	settled(t, 3, nodes...)
	for _, n := range nodes {
		lab.Eventually(t, "the state", n.holds("a", "b"))
	}
}

func TestALeaderWithAHungDiskGivesUpLeadership(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	hung := nodes[0]
	release := hung.hang()
	wantError(t, hung.Commit(t.Context(), hung.leadership(), creation("lost")), api.CodeOutcomeUnknown, "not confirmed")
	settled(t, 3, nodes[1:]...)
	if hung.leadership() != 0 {
		t.Error("the hung node still acts as the leader")
	}
	create(t, "a", nodes[1:]...)

	release()
	settled(t, 3, nodes...)
	lab.Eventually(t, "the hung node to catch up", hung.holds("a"))
}

func TestAFullDiskStopsTheNode(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	full := nodes[0]
	full.locked(func() { full.fault = func() error { return syscall.ENOSPC } })
	wantError(t, full.Commit(t.Context(), full.leadership(), creation("lost")), api.CodeOutcomeUnknown, "not confirmed")
	full.awaitFailure("no space left on device")

	// Left running, it neither wins again nor panics over the term that it cannot save.
	settled(t, 3, nodes[1:]...)
	create(t, "a", nodes[1:]...)
	lab.Consistently(t, longEnough, "the failed node to stay out", func() error {
		if full.leadership() != 0 || nodes[1].Status().Leader == full.config.Name {
			return errors.New("it leads")
		}
		return nil
	})
}

func TestAWriteThatHangsForAMinuteStopsTheNode(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		failed := make(chan error)
		d := &disk{dir: "data", fail: func(err error) { failed <- err }}
		began := time.Now()
		must(t, d.write(func() error { return contains((<-failed).Error(), "has hung") }))
		if waited := time.Since(began); waited != time.Minute {
			t.Errorf("it gave up after %s", waited)
		}
	})
}

func TestAnEntryOfALaterFormatStopsEveryNode(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 2)
	data, err := raftstore.Entry{}.Encode()
	must(t, err)
	data[0]++
	nodes[0].raft.Apply(data, 0)
	nodes[0].awaitFailure("it has format 2")
	nodes[0].kill()
	must(t, contains(fmt.Sprint(nodes[0].tryStart()), "it has format 2"))
}

func TestBackupAndRestoreThroughFollowers(t *testing.T) {
	takeTurn(t)
	old := startNodes(t, 2)
	create(t, "a", old...)
	backup, err := old[1].Backup(t.Context())
	must(t, err)

	nodes := startNodes(t, 2)
	create(t, "b", nodes...)
	_, err = nodes[1].Restore(t.Context(), backup[:len(backup)-1])
	wantError(t, err, api.CodeInvalid, "undamaged")
	names, err := nodes[1].Restore(t.Context(), backup)
	if err != nil || !slices.Equal(names, []string{"a"}) {
		t.Fatalf("restored %v, %v", names, err)
	}
	must(t, nodes[1].holds("a", "b")())
	if a, b := nodes[1].group("a").State, nodes[1].group("b").State; !a.Paused || !a.Restored || b.Paused {
		t.Errorf("restored %+v beside %+v", a, b)
	}
}

func TestNodesOfARecoveredClustersPastAreStopped(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	create(t, "a", nodes...)
	old := nodes[0].Status().ID
	for _, n := range nodes {
		n.kill()
	}
	recoverNode(t, nodes[1], "a")
	nodes[1].start()
	if s := settled(t, 1, nodes[1]).Status(); s.ID == old || !nodes[1].group("a").State.Paused {
		t.Fatalf("%+v with %+v", s, nodes[1].group("a"))
	}

	for _, n := range without(nodes, nodes[1]) {
		n.start()
		n.awaitFailure("`regent cluster recover` has replaced")
		n.wipe()
		n.start()
	}
	nodes[1].awaitLog("`regent cluster recover` has replaced")
	settled(t, 3, nodes...)
	lab.Eventually(t, "the state", nodes[0].holds("a"))
}
