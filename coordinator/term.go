package coordinator

import (
	"context"
	"sync/atomic"
	"time"

	"regent/coordinator/internal/redislink"
	"regent/raftstore"
)

const (
	// proofLife is how long a commit or a proof of leadership stands in for another before a command. It
	// is well inside an election, and the fence covers a leader that stalls in between.
	proofLife  = 50 * time.Millisecond
	proofLimit = time.Second
	// spreadLimit is the longest that clients of an old master wait for a slow follower to learn of the new.
	spreadLimit = 20 * time.Millisecond
	commitLimit = 5 * time.Second
)

// term is one spell of leadership.
type term struct {
	redislink.Fence
	node *Node
	// ctx ends with the leadership.
	ctx context.Context
	// provenAt is when a quorum last answered.
	provenAt atomic.Pointer[time.Time]
}

// lead puts every group under this node's decisions until ctx ends.
func (n *Node) lead(ctx context.Context, clusterID string, number uint64) {
	if !n.ready() {
		return
	}
	t := &term{node: n, ctx: ctx}
	t.Cluster, t.Term, t.Prove, t.Confirm, t.Announce = clusterID, number, t.prove, t.confirm, t.announce
	for {
		// A term that began late must not replace its successor.
		old := n.term.Load()
		if old != nil && old.Term > number {
			return
		}
		if n.term.CompareAndSwap(old, t) {
			break
		}
	}
	// The barrier that precedes this call has brought the node up to date.
	n.live.Store(true)
	n.publishCluster()
	n.wakeAll()
	<-ctx.Done()
	n.term.CompareAndSwap(t, nil)
	n.wakeAll()
}

func (n *Node) wakeAll() {
	for _, k := range n.allKeepers(nil) {
		signal(k.wake)
	}
}

func (t *term) prove() error {
	ctx, cancel := context.WithTimeout(t.ctx, proofLimit)
	defer cancel()
	err := t.node.cluster.VerifyLeader(ctx, t.Term)
	if err == nil {
		t.provenAt.Store(new(time.Now()))
	}
	return err
}

func (t *term) confirm() error {
	if at := t.provenAt.Load(); at != nil && time.Since(*at) < proofLife {
		return t.ctx.Err()
	}
	return t.prove()
}

func (t *term) announce() {
	ctx, cancel := context.WithTimeout(t.ctx, spreadLimit)
	defer cancel()
	t.node.cluster.Spread(ctx)
}

func (t *term) commit(u raftstore.Update) error {
	ctx, cancel := context.WithTimeout(t.ctx, commitLimit)
	defer cancel()
	err := t.node.cluster.Commit(ctx, t.Term, u)
	if err == nil {
		t.provenAt.Store(new(time.Now()))
	}
	return err
}
