package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"regent/coordinator/api"
	"regent/failover"
	"regent/raftstore"
	"regent/test/lab"
)

// hang makes the node's writes wait until the returned function is called.
func (n *node) hang() (release func()) {
	ctx, release := context.WithCancel(n.t.Context())
	n.locked(func() { n.fault = func() error { <-ctx.Done(); return nil } })
	return release
}

func TestCommitIsACompareAndSwapWithinOneTerm(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	leader, term, ctx := nodes[0], nodes[0].leadership(), t.Context()
	u := creation("a")
	u.Events = []failover.Event{{Type: "+monitor"}}
	must(t, leader.Commit(ctx, term, u))
	must(t, leader.holds("a")())
	if err := leader.Commit(ctx, term, u); !errors.Is(err, raftstore.ErrConflict) {
		t.Errorf("a stale version gave %v", err)
	}
	wantError(t, leader.Commit(ctx, term-1, creation("b")), api.CodeUnavailable, "no longer leads")
	wantError(t, nodes[1].Commit(ctx, term, creation("b")), api.CodeUnavailable, "no longer leads")

	leader.Spread(ctx)
	for _, n := range nodes {
		must(t, n.holds("a")())
		n.locked(func() {
			if !slices.Equal(n.events, u.Events) {
				t.Errorf("%s heard %v", n.config.Name, n.events)
			}
		})
	}
}

func TestConcurrentCommitsShareWrites(t *testing.T) {
	takeTurn(t)
	n := startNodes(t, 1)[0]
	var writes atomic.Int32
	n.locked(func() {
		n.fault = func() error { writes.Add(1); <-time.After(50 * time.Millisecond); return nil } // A slow disk.
	})
	must(t, errors.Join(each(groupNames(100), func(name string) error { return n.Commit(t.Context(), n.leadership(), creation(name)) })...))
	if got := writes.Load(); got > 50 {
		t.Errorf("100 commits took %d writes", got)
	}
}

func groupNames(n int) (names []string) {
	for i := range n {
		names = append(names, fmt.Sprintf("group-%04d", i))
	}
	return names
}

func TestAnIdleClusterStaysCurrentAndWritesNothing(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	for _, n := range nodes {
		must(t, n.Sync(t.Context()))
	}
	index, began := nodes[0].raft.LastIndex(), time.Now()
	for _, n := range nodes {
		lab.Eventually(t, "word that the node is current", func() error {
			must(t, n.Sync(t.Context()))
			if at := n.currentAt(); at.Sub(began) < longEnough {
				return fmt.Errorf("last at %v", at)
			}
			return nil
		})
		if got := n.raft.LastIndex(); got != index {
			t.Errorf("the log of %s grew from %d to %d", n.config.Name, index, got)
		}
	}
}

func TestALeaderWithoutAMajorityProvesNothing(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	leader, term := nodes[0], nodes[0].leadership()
	nodes[1].kill()
	must(t, leader.VerifyLeader(t.Context(), term))
	wantError(t, leader.VerifyLeader(t.Context(), term+1), api.CodeUnavailable, "")

	// A live non-voter is no substitute for the last voter.
	learner := newNode(t, "learner", leader.addr())
	learner.start()
	learner.hang()
	lab.Eventually(t, "a non-voter", func() error { return contains(fmt.Sprint(leader.servers()), "Nonvoter") })
	nodes[2].kill()
	lost := time.Now()
	wantError(t, leader.VerifyLeader(t.Context(), term), api.CodeUnavailable, "")
	if leader.Commit(t.Context(), term, creation("a")) == nil {
		t.Error("it committed alone")
	}
	wantError(t, leader.Sync(t.Context()), api.CodeUnavailable, "cannot reach a leader")
	if at := leader.currentAt(); at.After(lost) || leader.leadership() != 0 {
		t.Errorf("alone since %v, it was current at %v and leads in term %d", lost, at, leader.leadership())
	}
}

func TestAFollowerThatIsBehindIsNotCurrent(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	behind := nodes[2]
	release := behind.hang()
	create(t, "a", nodes[:2]...)
	committed := time.Now()
	ctx, cancel := context.WithTimeout(t.Context(), longEnough)
	defer cancel()
	wantError(t, behind.Sync(ctx), api.CodeUnavailable, "")
	if at := behind.currentAt(); at.After(committed) {
		t.Errorf("it lacks a commit of %v and was current at %v", committed, at)
	}
	release()
	must(t, behind.Sync(t.Context()))
	must(t, behind.holds("a")())
}

func TestLeadComesAfterAllEarlierTermsAreApplied(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	names := groupNames(50)
	must(t, errors.Join(each(names, func(name string) error { return nodes[0].Commit(t.Context(), nodes[0].leadership(), creation(name)) })...))
	for _, n := range nodes {
		n.kill()
	}
	startAll(nodes[1:]...)
	onLeader(t, nodes, func(leader *node, _ uint64) error { must(t, leader.holds(names...)()); return nil })
}

// Each failure that Raft hears of doubles its wait before the next attempt.
func TestAnAbsentFollowerCausesNoBackOff(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	onLeader(t, nodes, func(leader *node, term uint64) error {
		absent := without(nodes, leader)[0]
		id := absent.id
		absent.kill()
		returned := make(chan error, 1)
		go func() {
			req := raft.AppendEntriesRequest{Term: term, PrevLogEntry: 1, PrevLogTerm: 1, RPCHeader: raft.RPCHeader{
				ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(leader.id), Addr: []byte(leader.id),
			}}
			returned <- leader.transport.AppendEntries(raft.ServerID(id), raft.ServerAddress(id), &req, &raft.AppendEntriesResponse{})
		}()
		<-time.After(longEnough)
		absent.start()
		// The end of the leadership is the one failure that Raft may hear of.
		err := <-returned
		if err != nil && leader.leadership() == term {
			t.Fatalf("Raft was told %v", err)
		}
		return err
	})
}

func TestAFollowerCatchesUpFromASnapshot(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	create(t, "gone", nodes...)
	absent := nodes[2]
	must(t, absent.Close())
	create(t, "a", nodes[:2]...)
	onLeader(t, nodes, func(leader *node, term uint64) error {
		return leader.Commit(t.Context(), term, raftstore.Update{Name: "gone", Version: leader.group("gone").Version})
	})
	must(t, errors.Join(nodes[0].Sync(t.Context()), nodes[1].Sync(t.Context())))
	for _, n := range nodes[:2] {
		conf := n.raft.ReloadableConfig()
		conf.TrailingLogs = 0
		must(t, errors.Join(n.raft.ReloadConfig(conf), n.raft.Snapshot().Error(), n.Close()))
	}

	// A node that stopped cleanly knows its groups even before there is a leader.
	absent.start()
	must(t, absent.holds("gone")())
	startAll(nodes[:2]...)
	lab.Eventually(t, "the snapshot", absent.holds("a"))
	must(t, absent.Close())
	must(t, filepath.Walk(absent.config.DataDir, func(path string, info os.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %s", path, info.Mode())
		}
		return err
	}))
}

func TestForward(t *testing.T) {
	takeTurn(t)
	nodes := newNodes(t, 3)
	var stuck atomic.Int32
	entered := make(chan *node, 1)
	for _, n := range nodes {
		n.call = func(ctx context.Context, n *node, method string, body []byte) ([]byte, error) {
			switch method {
			case "create":
				return []byte(n.config.Name), n.Commit(ctx, n.raft.CurrentTerm(), creation(string(body)))
			case "stick":
				stuck.Add(1)
				entered <- n
				<-t.Context().Done()
			}
			return nil, fmt.Errorf("wrapped: %w", api.Errorf(api.CodeNoCandidate, "none is fit"))
		}
		n.start()
	}
	leader := settled(t, 3, nodes...)
	for _, n := range nodes {
		reply, err := n.Forward(t.Context(), "create", []byte(n.config.Name))
		if err != nil || string(reply) != leader.config.Name || n.group(n.config.Name) == nil {
			t.Errorf("through %s: %q, %v, and the group is %v", n.config.Name, reply, err, n.group(n.config.Name))
		}
		_, err = n.Forward(t.Context(), "refuse", nil)
		wantError(t, err, api.CodeNoCandidate, "none is fit")
	}

	// A call that the leader took is not repeated when it dies. One that it never got waits for the next.
	follower := without(nodes, leader)[0]
	go func() { _ = (<-entered).shutdown() }()
	_, err := follower.Forward(t.Context(), "stick", nil)
	wantError(t, err, api.CodeOutcomeUnknown, "whether it took effect")
	if _, err := follower.Forward(t.Context(), "create", []byte("later")); err != nil || stuck.Load() != 1 {
		t.Errorf("%v, and the cut call ran %d times", err, stuck.Load())
	}
}

func TestVerdictsReachThePeersAndEndWithTheirNode(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	down := failover.Verdict{Epoch: 7, Down: true}
	sees := func(n *node, want failover.Verdict) {
		lab.Eventually(t, "the verdict", func() (err error) {
			n.locked(func() {
				if got := n.verdicts[nodes[2].config.Name+" a"]; got != want {
					err = fmt.Errorf("%s has %+v", n.config.Name, got)
				}
			})
			return err
		})
	}
	nodes[2].SetVerdict("a", down)
	sees(nodes[0], down)
	sees(nodes[1], down)
	nodes[2].kill()
	sees(nodes[0], failover.Verdict{})
	lab.Eventually(t, "the node to show as down, and still as a voter", func() error {
		s := nodes[0].Status()
		if !slices.ContainsFunc(s.Nodes, func(n api.Node) bool { return n.Voter && !n.Alive }) || s.FailureTolerance != 0 {
			return fmt.Errorf("%+v", s)
		}
		return nil
	})
}

func TestASharedRoundBeginsAfterItsCaller(t *testing.T) {
	takeTurn(t)
	var s sharedCall[int]
	rounds, began, proceed := 0, make(chan struct{}, 2), make(chan struct{})
	round := func() (int, error) { began <- struct{}{}; <-proceed; rounds++; return rounds, nil }
	first, later := make(chan result[int], 1), make(chan result[int], 2)
	s.join(first, round)
	<-began
	s.join(later, round)
	s.join(later, round)
	close(proceed)
	if got := []int{(<-first).value, (<-later).value, (<-later).value}; !slices.Equal(got, []int{1, 2, 2}) {
		t.Errorf("the callers got rounds %v", got)
	}
}
