package cluster

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/failover"
	"regent/raftstore"
	"regent/test/lab"
	"regent/test/lab/tamper"
)

const rightMaster, wrongMaster = "127.0.0.1:1", "127.0.0.1:666"

// falsify kills the node, and gives the group "a" another master in its log.
func (n *node) falsify() {
	n.kill()
	tamper.LastUpdate(n.t, n.config.DataDir, n.config.Name, "a", func(g *failover.Group) { g.Master = wrongMaster })
}

func (n *node) names(master string) error {
	if g := n.group("a"); g == nil || g.State.Master != master {
		return fmt.Errorf("%s has %+v, want the master %s", n.config.Name, g, master)
	}
	return nil
}

// neverActsOnAWrongState checks that the node has the right master if it leads or has been current.
func (n *node) neverActsOnAWrongState() {
	n.t.Helper()
	if n.leadership() != 0 || !n.currentAt().IsZero() {
		must(n.t, n.names(rightMaster))
	}
}

func TestAFollowerWithAWrongStateIsRepairedBeforeItAnswers(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	leader, odd := nodes[0], nodes[2]
	create(t, "a", nodes...)
	odd.falsify()
	// The leader's state has had a majority behind it, so it needs no third opinion.
	nodes[1].kill()
	odd.start()
	must(t, odd.names(wrongMaster))
	lab.Eventually(t, "an answer", func() error { odd.neverActsOnAWrongState(); return odd.Sync(t.Context()) })
	must(t, odd.names(rightMaster))
	leader.awaitLog("replaced the state of nodes")
	nodes[1].start()
	settled(t, 3, nodes...)

	// The repair is in its log, behind the damage.
	repairs := leader.Status().Repairs
	odd.kill()
	odd.start()
	must(t, odd.names(rightMaster))
	settled(t, 3, nodes...)
	if now := leader.Status().Repairs; repairs != 1 || now != 1 {
		t.Errorf("%d repairs, and %d after a restart", repairs, now)
	}
}

func TestTwoNodesThatDifferWaitForAThird(t *testing.T) {
	takeTurn(t)
	nodes := newNodes(t, 3)
	for _, n := range nodes {
		n.config.ElectionTimeout = 2 * defaultElectionTimeout
	}
	startAll(nodes...)
	settled(t, 3, nodes...)
	create(t, "a", nodes...)
	for _, n := range nodes {
		n.kill()
	}
	odd, pair := nodes[0], nodes[:2]
	odd.falsify()
	// With the longest log, only the odd node can be elected.
	tamper.Append(t, odd.config.DataDir, odd.config.Name, creation("b"))
	startAll(pair...)
	for _, n := range pair {
		allShow(t, pair, n, api.NodeDiverged, "no majority says which is right", 0)
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		wantError(t, n.Sync(ctx), api.CodeUnavailable, "differs")
		cancel()
		if n.leadership() != 0 || !n.currentAt().IsZero() {
			t.Fatalf("%s has acted on its state", n.config.Name)
		}
	}
	odd.awaitLog(`level=ERROR msg="a node is diverged"`)

	nodes[2].start()
	lab.Eventually(t, "the majority's state everywhere", func() error {
		odd.neverActsOnAWrongState()
		return errors.Join(odd.names(rightMaster), nodes[1].names(rightMaster), nodes[2].names(rightMaster))
	})
	settled(t, 3, nodes...)
}

func TestANodeInDoubtDoesNotPassOnTheEntryInDispute(t *testing.T) {
	takeTurn(t)
	nodes := newNodes(t, 3)
	for _, n := range nodes {
		n.config.ElectionTimeout = 2 * defaultElectionTimeout
	}
	startAll(nodes...)
	odd := settled(t, 3, nodes...)
	right, absent := without(nodes, odd)[0], without(nodes, odd)[1]
	absent.kill()
	create(t, "a", odd, right)
	right.kill()
	odd.falsify()
	tamper.Append(t, odd.config.DataDir, odd.config.Name, creation("b"))
	startAll(odd, right)
	allShow(t, []*node{odd, right}, odd, api.NodeDiverged, "no majority", 0)

	absent.start()
	lab.Eventually(t, "it to be held back", func() error {
		if absent.names(wrongMaster) == nil {
			t.Fatal("the wrong state has spread")
		}
		// An election may have put the other node in charge, which holds it back as well.
		return right.shows(absent, api.NodeBehind, "")
	})
	must(t, right.names(rightMaster))
}

func TestANodeStartsFromTheEndOfItsLog(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	create(t, "a", nodes...)
	create(t, "b", nodes...)
	for _, n := range nodes {
		n.kill()
	}
	n, a := nodes[0], nodes[0].group("a")
	moved := a.State.Clone()
	moved.Master, moved.Epoch = wrongMaster, moved.Epoch+1
	tamper.Append(t, n.config.DataDir, n.config.Name, raftstore.Update{Name: "a", Version: a.Version, State: &moved},
		raftstore.Update{Name: "b", Version: n.group("b").Version}, creation("never"))
	undecided := func(want string) {
		t.Helper()
		n.locked(func() {
			if got := fmt.Sprint(n.undecided); got != want {
				t.Errorf("undecided: %s, want %s", got, want)
			}
		})
	}
	n.start()
	must(t, errors.Join(n.holds("a", "never")(), n.names(wrongMaster)))
	undecided("[a]")
	if index := n.Status().AppliedIndex; index != 0 {
		t.Errorf("with no leader, it has applied the log up to %d", index)
	}
	n.kill()

	// The others put entries of their own at those indexes.
	startAll(nodes[1:]...)
	create(t, "c", nodes[1:]...)
	n.start()
	lab.Eventually(t, "it to be current", func() error { n.neverActsOnAWrongState(); return n.Sync(t.Context()) })
	must(t, errors.Join(n.holds("a", "b", "c")(), n.names(rightMaster)))
	undecided("[]")
	if leader := settled(t, 3, nodes...); leader.Status().Repairs != 0 {
		t.Error("what was never committed got into its state")
	}
}
