package cluster

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestALoneNodeLeadsAfterItsFirstCommitWasOverdue(t *testing.T) {
	takeTurn(t)
	n := newNode(t, "solo")
	n.config.ElectionTimeout = defaultElectionTimeout
	n.start()
	stall := sync.OnceFunc(func() { <-time.After(2*n.commitLimit() + longEnough) })
	n.locked(func() {
		n.fault = func() error {
			if n.raft.State() == raft.Leader {
				stall()
			}
			return nil
		}
	})
	n.awaitLog("no other node can take over")
	settled(t, 1, n)
	create(t, "a", n)
}

func TestALeaderThatGaveUpWhileRemovingItsLastPeerLeadsAgain(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 2)
	leader := nodes[0]
	release := leader.hang()
	wantError(t, leader.RemoveNode(t.Context(), nodes[1].config.Name), api.CodeOutcomeUnknown, "not confirmed")
	leader.awaitLog("giving up leadership")
	release()
	settled(t, 1, leader)
	create(t, "a", leader)
}

func TestAVoterThatMissedAJoinStillVotesForTheNewNode(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	absent := nodes[2]
	absent.kill()
	// From here on, gossip cannot tell the newcomer where the absent node lives.
	nodes[0].awaitLog("a node is down")
	nodes[1].awaitLog("a node is down")
	newcomer := newNode(t, "n4", nodes[0].addr())
	newcomer.start()
	settled(t, 4, nodes[0], nodes[1], newcomer)
	must(t, newcomer.RemoveNode(t.Context(), nodes[0].config.Name))
	create(t, "a", nodes[1], newcomer)
	nodes[0].kill()
	nodes[1].kill()

	absent.start()
	settled(t, 3, absent, newcomer)
	lab.Eventually(t, "the state", absent.holds("a"))
}

func TestAWipedNodeThatStartedAloneYieldsToItsCluster(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	create(t, "a", nodes...)
	for _, n := range nodes {
		n.kill()
	}
	lone := nodes[0]
	lone.wipe()
	lone.config.Join = nil
	lone.start()
	settled(t, 1, lone)

	// One node of the old cluster can decide nothing, so it is no reason to stop.
	nodes[1].start()
	lone.awaitLog("belongs to cluster " + nodes[1].Status().ID)
	lab.Consistently(t, longEnough, "the lone node to carry on", func() error {
		if lone.faulty.Load() {
			return errors.New("it has stopped")
		}
		return nil
	})

	nodes[2].start()
	lone.awaitFailure("has formed a cluster of its own")
	lone.kill()
	must(t, contains(fmt.Sprint(lone.tryStart()), "has taken its place"))
	lone.wipe()
	lone.config.Join = nodes[1].config.Join
	lone.start()
	settled(t, 3, nodes...)
	lab.Eventually(t, "the state", lone.holds("a"))
}

// A supervisor restarts such a node for ever, and one day the new cluster is out of its reach.
func TestAReplacedNodeStaysStoppedWithoutItsSuccessor(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 2)
	create(t, "a", nodes...)
	old, survivor := nodes[0], nodes[1]
	old.kill()
	survivor.kill()
	recoverNode(t, survivor, "a")
	startAll(survivor, old)
	old.awaitFailure("has replaced")
	old.kill()
	survivor.kill()
	if err := old.tryStart(); err == nil || !strings.Contains(err.Error(), "has taken its place") {
		t.Fatalf("a second start gave %v", err)
	}

	recoverNode(t, old, "a")
	old.start()
	settled(t, 1, old)
}
