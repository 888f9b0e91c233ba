package cluster

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestANewNodeVotesOnlyOnceItHasCaughtUp(t *testing.T) {
	takeTurn(t)
	first := startNodes(t, 1)[0]
	create(t, "a", first)
	slow := newNode(t, "n2", first.addr())
	first.kill()
	slow.start()
	release := slow.hang()
	first.start()
	joining := func() error {
		if s := first.Status(); len(s.Nodes) != 2 || s.Nodes[1].Voter || s.Nodes[1].Role != "joining" {
			return fmt.Errorf("%+v", s)
		}
		return nil
	}
	lab.Eventually(t, "a non-voter", joining)
	lab.Consistently(t, longEnough, "no vote", joining)
	create(t, "b", first)
	wantError(t, first.TransferLeadership(t.Context(), "n2"), api.CodeRefused, "no vote yet")

	release()
	settled(t, 2, first, slow)
	must(t, slow.holds("a", "b")())
}

func TestRemoveKeepsTheQuorum(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	leader, follower, dead := nodes[0], nodes[1], nodes[2]
	ctx := t.Context()
	wantError(t, follower.RemoveNode(ctx, "n9"), api.CodeNotFound, "n1, n2, n3")
	dead.kill()
	wantError(t, follower.RemoveNode(ctx, follower.config.Name), api.CodeRefused, "First start or remove "+dead.config.Name)
	wantError(t, follower.RemoveNode(ctx, leader.config.Name), api.CodeRefused, "break the quorum")
	must(t, follower.RemoveNode(ctx, dead.config.Name))
	settled(t, 2, leader, follower)

	must(t, leader.RemoveNode(ctx, leader.config.Name))
	settled(t, 1, follower)
	wantError(t, follower.RemoveNode(ctx, follower.config.Name), api.CodeRefused, "only voter")

	// Neither the node that ran through its removal nor the one that missed it comes back.
	dead.start()
	leader.awaitWaiting("was removed")
	dead.awaitWaiting("was removed")
	since := time.Now()
	lab.Consistently(t, longEnough, "a cluster of one", func() error {
		if s := follower.Status(); len(s.Nodes) != 1 || leader.currentAt().After(since) || dead.currentAt().After(since) {
			return fmt.Errorf("%+v, or a removed node was current", s)
		}
		return nil
	})

	dead.wipe()
	dead.config.Join = []string{follower.addr()}
	dead.start()
	settled(t, 2, follower, dead)
}

func TestASecondNodeCannotTakeARunningNodesName(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 2)
	twin := newNode(t, nodes[1].config.Name, nodes[1].addr())
	twin.start()
	twin.awaitWaiting("another --name")
	settled(t, 2, nodes...)
}

func TestTransferLeadership(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	ctx := t.Context()
	wantError(t, nodes[1].TransferLeadership(ctx, "n9"), api.CodeNotFound, "no node")
	for range 2 {
		must(t, nodes[1].TransferLeadership(ctx, nodes[2].config.Name))
		if got := nodes[1].Status().Leader; got != nodes[2].config.Name {
			t.Fatalf("%q leads", got)
		}
	}
	nodes[0].kill()
	wantError(t, nodes[1].TransferLeadership(ctx, nodes[0].config.Name), api.CodeRefused, "down or behind")
	must(t, nodes[2].TransferLeadership(ctx, ""))
	if got := settled(t, 3, nodes[1:]...); got != nodes[1] {
		t.Errorf("%s leads", got.config.Name)
	}
}

func TestCloseHandsLeadershipOver(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	must(t, nodes[0].Close())
	if !slices.ContainsFunc(nodes[1:], func(n *node) bool { return n.Status().Leader == n.config.Name }) {
		t.Error("nobody leads as Close returns")
	}
}

func TestTheSecretRotatesInThreeRollingRestarts(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	old := nodes[0].config.Secret
	for _, secret := range []string{old + "\nnew\n", "new\r\n" + old, "new"} {
		for _, n := range nodes {
			must(t, n.Close())
			n.config.Secret = secret
			n.start()
			settled(t, 3, nodes...)
		}
	}
	for _, n := range nodes {
		if contains(n.logged(), "different cluster secret") == nil || contains(n.logged(), old) == nil {
			t.Errorf("%s refused a peer, or logged the secret", n.config.Name)
		}
	}
}

func TestGossipHealsAfterItHasGivenUpOnANode(t *testing.T) {
	takeTurn(t)
	nodes := newNodes(t, 2)
	for _, n := range nodes {
		n.config.Join = nodes[0].config.Join[:1]
		n.start()
	}
	settled(t, 2, nodes...)
	nodes[0].kill() // It has nobody else in its --join.
	lab.Eventually(t, "gossip to give up", func() error {
		if len(nodes[1].gossip.Alive()) > 1 {
			return errors.New("still alive")
		}
		return nil
	})
	nodes[0].start()
	lab.Eventually(t, "gossip to heal", func() error {
		return contains(fmt.Sprint(len(nodes[0].gossip.Alive()), len(nodes[1].gossip.Alive())), "2 2")
	})
}

func TestAFailedStartSaysWhyAndHoldsNothing(t *testing.T) {
	takeTurn(t)
	n := newNode(t, "n1")
	refused := func(text string) { t.Helper(); must(t, contains(fmt.Sprint(n.tryStart()), text)) }

	tcp, err := net.Listen("tcp", n.addr())
	must(t, err)
	refused(n.addr() + " (TCP) is already in use")
	must(t, tcp.Close())
	udp, err := net.ListenPacket("udp", n.addr())
	must(t, err)
	refused(n.addr() + " (UDP) is already in use")
	must(t, udp.Close())

	n.config.Advertise = "0.0.0.0"
	refused("--advertise")
	n.config.Advertise, n.config.Version = "", fmt.Sprint(groupNames(60))
	refused("too long")
	n.config.Version = ""
	n.start()
	settled(t, 1, n)
}
