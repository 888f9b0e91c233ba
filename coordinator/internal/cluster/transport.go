package cluster

import (
	"errors"
	"io"
	"net"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"regent/coordinator/internal/peer"
)

// poolSize is the connections kept to each peer: for heartbeats, for entries and for news of commits.
const poolSize = 3

var errWithdrawn = errors.New("this node has withdrawn")

// transport is Raft's own network transport over the peer port, with a watch on what goes out.
type transport struct {
	*raft.NetworkTransport
	c *Cluster
	// ready is closed once c is whole. Raft starts to use the transport before that.
	ready chan struct{}
	inbox chan raft.RPC
}

func newTransport(c *Cluster, log hclog.Logger) *transport {
	network := raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: streams{c}, Logger: log, MaxPool: poolSize, Timeout: c.commitLimit(), MsgpackUseNewTimeFormat: true,
		MaxRPCsInFlight: 1, // No pipeline: a stalled one leaves a follower with heartbeats and no entries.
	})
	return &transport{NetworkTransport: network, c: c, ready: make(chan struct{}), inbox: make(chan raft.RPC)}
}

func (t *transport) Consumer() <-chan raft.RPC { return t.inbox }

// receive hands Raft the requests that come in. Heartbeats do not pass through here.
func (t *transport) receive() {
	for {
		var rpc raft.RPC
		select {
		case rpc = <-t.NetworkTransport.Consumer():
		case <-t.c.ctx.Done():
			return
		}
		switch req := rpc.Command.(type) {
		case *raft.RequestPreVoteRequest:
			t.acceptNewVoter(&req.RPCHeader)
		case *raft.RequestVoteRequest:
			t.acceptNewVoter(&req.RPCHeader)
		}
		select {
		case t.inbox <- rpc:
		case <-t.c.ctx.Done():
			return
		}
	}
}

// acceptNewVoter has Raft consider a candidate that became a voter while this node was away. The library
// turns down any that this node's own log does not list, which leaves a live majority with no leader when only
// the newcomer has the whole log. Raft's safety does not rest on that check, and the check alone reads ID:
// the vote is recorded for Addr.
func (t *transport) acceptNewVoter(candidate *raft.RPCHeader) {
	id, voters := string(candidate.ID), t.c.voters()
	if len(voters) > 0 && !slices.Contains(voters, id) && !t.c.store.Retired(id) {
		candidate.ID = []byte(voters[0])
	}
}

func (t *transport) usable() bool {
	select {
	case <-t.ready:
		return !t.c.faulty.Load()
	case <-t.c.ctx.Done():
		return false
	}
}

// AppendEntries holds entries for an unreachable follower until it answers a heartbeat. Told of each
// failure, Raft would back off to ten seconds, and leave a follower that returns behind for that long.
func (t *transport) AppendEntries(id raft.ServerID, target raft.ServerAddress, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if !t.usable() {
		return errWithdrawn
	}
	l := t.c.leadershipOf(req.Term)
	if l == nil || l.ctx.Err() != nil {
		return errWithdrawn
	}
	f := l.follower(string(id))
	heartbeat := req.PrevLogEntry == 0 && len(req.Entries) == 0
	if !heartbeat {
		t.c.noteSending(f)
	}
	if len(req.Entries) > 0 && !t.c.maySend(l, f.id, req.Entries) {
		return errWithdrawn
	}
	for {
		err := t.NetworkTransport.AppendEntries(id, target, req, resp)
		if err == nil {
			t.c.noteAnswer(f, req, resp, heartbeat)
		} else if heartbeat {
			t.c.noteMissedHeartbeat(f)
		}
		if err == nil || heartbeat {
			return err
		}
		for failed := time.Now(); !f.heardSince(failed); {
			if !pause(l.ctx, loopInterval/10, nil) || !t.c.isMember(string(id)) {
				return err
			}
		}
	}
}

func (t *transport) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, req *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	if !t.usable() {
		return errWithdrawn
	}
	if l := t.c.leadershipOf(req.Term); l == nil || !t.c.maySend(l, string(id), nil) {
		return errWithdrawn
	}
	return t.NetworkTransport.InstallSnapshot(id, target, req, resp, data)
}

func (t *transport) RequestVote(id raft.ServerID, target raft.ServerAddress, req *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	return t.retryVoteRequest(func() error { return t.NetworkTransport.RequestVote(id, target, req, resp) })
}

func (t *transport) RequestPreVote(id raft.ServerID, target raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	return t.retryVoteRequest(func() error { return t.NetworkTransport.RequestPreVote(id, target, req, resp) })
}

// retryVoteRequest gets past kept connections to a peer that has since restarted, each of which would otherwise
// cost a whole election time-out. A node whose state is known to be wrong asks for no vote.
func (t *transport) retryVoteRequest(send func() error) (err error) {
	if !t.usable() || t.c.checkState().outvoted {
		return errWithdrawn
	}
	began := time.Now()
	for range poolSize + 1 {
		if err = send(); err == nil || errors.Is(err, peer.ErrNotSent) || time.Since(began) > t.c.cfg.ElectionTimeout {
			break
		}
	}
	return err
}

// streams is the peer port as Raft sees it. A server's Raft address is its id, looked up at each dial,
// so the log holds no address that could go stale.
type streams struct{ c *Cluster }

func (s streams) Dial(id raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	conn, err := s.c.endpoint.Dial(s.c.ctx, s.c.known.target(string(id)), peer.Raft)
	if err != nil {
		return nil, errors.Join(peer.ErrNotSent, err)
	}
	return conn, nil
}

func (s streams) Accept() (net.Conn, error) {
	select {
	case conn := <-s.c.endpoint.Streams(peer.Raft):
		return conn, nil
	case <-s.c.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (s streams) Close() error    { return nil }
func (s streams) Addr() net.Addr  { return s }
func (s streams) Network() string { return "regent" }
func (s streams) String() string  { return s.c.id }
