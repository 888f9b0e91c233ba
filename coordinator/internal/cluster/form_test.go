package cluster

import (
	"fmt"
	"net"
	"strconv"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// longEnough is beyond the time in which a node that is free to form a cluster does so.
const longEnough = 2500 * time.Millisecond

func staysOut(t *testing.T, nodes ...*node) {
	t.Helper()
	lab.Consistently(t, longEnough, "no cluster", func() error {
		for _, n := range nodes {
			if s := n.Status(); s.ID != "" || s.Leader != "" {
				return fmt.Errorf("%+v", s)
			}
		}
		return nil
	})
}

func TestOneNodeAloneKeepsItsState(t *testing.T) {
	takeTurn(t)
	n := newNode(t, "solo")
	n.start()
	settled(t, 1, n)
	create(t, "a", n)
	id := n.Status().ID

	n.kill()
	n.start()
	settled(t, 1, n)
	must(t, n.holds("a")())
	if got := n.Status().ID; got != id {
		t.Errorf("cluster %s became %s", id, got)
	}
}

func TestFormationWaitsForEveryNodeInAnyOrder(t *testing.T) {
	t.Parallel()
	for last := range 3 {
		t.Run(strconv.Itoa(last), func(t *testing.T) {
			takeTurn(t)
			nodes := newNodes(t, 3)
			early := without(nodes, nodes[last])
			startAll(early...)
			early[0].awaitWaiting("has met 2; no answer from " + nodes[last].addr())
			staysOut(t, early...)
			nodes[last].start()
			if s := settled(t, 3, nodes...).Status(); s.FailureTolerance != 1 || len(s.Nodes[0].ID) != 40 || s.Nodes[0].HTTPAddr != "127.0.0.1:2" {
				t.Errorf("%+v", s)
			}
		})
	}
}

func TestMoreNodesThanExpectedFormOneCluster(t *testing.T) {
	takeTurn(t)
	nodes := newNodes(t, 5)
	for _, n := range nodes {
		n.config.Expect = 2
		n.start()
	}
	settled(t, 5, nodes...)
}

func TestNodesMeetThroughOneSeedKnownByName(t *testing.T) {
	takeTurn(t)
	nodes := newNodes(t, 3)
	for _, n := range nodes {
		n.config.Advertise, n.config.Expect = "localhost", 3
		n.config.Join = []string{net.JoinHostPort("localhost", strconv.Itoa(nodes[2].config.PeerPort))}
		n.start()
	}
	if got := settled(t, 3, nodes...).Status().Nodes[2].PeerAddr; got != nodes[0].config.Join[0] {
		t.Errorf("the host name became %s", got)
	}
}

func TestANodeIsPledgedToOneFounder(t *testing.T) {
	takeTurn(t)
	n := newNodes(t, 2)[0]
	n.start()
	lab.Eventually(t, "a pledge", func() error { return contains(fmt.Sprint(n.pledge("a/1")), "true") })
	if n.pledge("b/2") || !n.pledge("a/1") {
		t.Error("the pledge moved to a second founder")
	}
}

func TestTwoNodesOfOneNameFormNothing(t *testing.T) {
	takeTurn(t)
	nodes := newNodes(t, 2)
	nodes[1].config.Name = "n1"
	startAll(nodes...)
	nodes[0].awaitWaiting(`both named "n1"`)
	staysOut(t, nodes...)
}

func TestAWipedVoterRejoinsAsANewServer(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	create(t, "a", nodes...)
	wiped, cluster, was := nodes[0], nodes[0].Status().ID, nodes[0].id
	wiped.wipe()
	wiped.start()
	settled(t, 3, nodes...)
	lab.Eventually(t, "the state", wiped.holds("a"))
	if wiped.Status().ID != cluster || wiped.id == was {
		t.Errorf("%s was %s, and is in %+v", wiped.id, was, wiped.Status())
	}
}

func TestAWipedFirstNodeWithoutJoinFormsNoSecondCluster(t *testing.T) {
	takeTurn(t)
	first := newNode(t, "n1")
	first.start()
	settled(t, 1, first)
	nodes := []*node{first, newNode(t, "n2", first.addr()), newNode(t, "n3", first.addr())}
	startAll(nodes[1:]...)
	settled(t, 3, nodes...)
	create(t, "a", nodes...)

	first.wipe()
	first.start()
	settled(t, 3, nodes...)
	lab.Eventually(t, "the state", first.holds("a"))
}

// The survivor may lack what the other two had committed, so their empty logs must not elect it either.
func TestTwoWipedOfThreeWaitForRecovery(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	create(t, "a", nodes...)
	survivor, wiped := nodes[2], nodes[:2]
	for _, n := range wiped {
		n.wipe()
		n.config.Expect = 2
	}
	startAll(wiped...)
	wiped[0].awaitWaiting("regent cluster recover")
	staysOut(t, wiped...)
	wantError(t, survivor.Sync(t.Context()), api.CodeUnavailable, "cannot reach a leader")

	survivor.kill()
	wiped[0].awaitWaiting("to answer again")
	staysOut(t, wiped...)
	recoverNode(t, survivor, "a")
	survivor.start()
	settled(t, 3, nodes...)
	lab.Eventually(t, "the state", wiped[0].holds("a"))
}

func TestAWrongSecretIsLoggedOnBothSides(t *testing.T) {
	takeTurn(t)
	member := startNodes(t, 1)[0]
	stranger := newNode(t, "n2", member.addr())
	stranger.config.Secret = "another"
	stranger.start()
	member.awaitLog("different cluster secret")
	stranger.awaitLog("different cluster secret")
	stranger.awaitWaiting("different cluster secret")
	staysOut(t, stranger)
	settled(t, 1, member)
}

func TestAnotherClusterAtADeadMembersAddressStaysApart(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	dead := nodes[2]
	dead.kill()
	other := newNode(t, "other")
	other.config.PeerPort = dead.config.PeerPort
	other.start()
	settled(t, 1, other)
	other.awaitLog("belongs to cluster " + nodes[0].Status().ID)
	if s := settled(t, 3, nodes[:2]...).Status(); s.ID == other.Status().ID {
		t.Errorf("the clusters merged: %+v", s)
	}
}

// A founder pledges itself first. If it is then refused, as by a node that has only just started, the
// pledge must not hold up whoever tries next.
func TestAPledgeEndsWhenItsFounderHasGivenUp(t *testing.T) {
	takeTurn(t)
	nodes := newNodes(t, 3)[:2]
	startAll(nodes...)
	founder, n := nodes[0], nodes[1]
	pledgedTo := func(want string) func() error {
		return func() error {
			n.formation.mu.Lock()
			defer n.formation.mu.Unlock()
			if n.formation.founder != want {
				return fmt.Errorf("it is pledged to %q", n.formation.founder)
			}
			return nil
		}
	}
	founder.formation.setFounding(true)
	lab.Eventually(t, "a pledge", func() error { return contains(fmt.Sprint(n.pledge(founder.id)), "true") })
	lab.Consistently(t, 3*loopInterval, "the pledge while the founder is at work", pledgedTo(founder.id))
	founder.formation.setFounding(false)
	lab.Eventually(t, "the pledge to end", pledgedTo(""))
}
