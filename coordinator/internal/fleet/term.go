package fleet

import (
	"context"
	"sync/atomic"
	"time"

	"regent/coordinator/internal/cluster"
	"regent/coordinator/internal/redislink"
	"regent/coordinator/internal/watch"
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
	fence   redislink.Fence
	cluster *cluster.Cluster
	// ctx ends with the leadership.
	ctx context.Context
	// provenAt is when a quorum last answered.
	provenAt atomic.Pointer[time.Time]
}

// Lead puts every group under this node's decisions until ctx ends.
func (f *Fleet) Lead(ctx context.Context, clusterID string, number uint64) {
	t := &term{cluster: f.cluster, ctx: ctx}
	t.fence = redislink.Fence{Cluster: clusterID, Term: number, Prove: t.prove, Confirm: t.confirm, Announce: t.announce}
	for {
		// A term that began late must not replace its successor.
		old := f.term.Load()
		if old != nil && old.fence.Term > number {
			return
		}
		if f.term.CompareAndSwap(old, t) {
			break
		}
	}
	// The barrier that precedes this call has brought the node up to date.
	f.live.Store(true)
	f.leadershipChanged()
	<-ctx.Done()
	f.term.CompareAndSwap(t, nil)
	f.leadershipChanged()
}

func (f *Fleet) leadershipChanged() {
	for _, g := range f.Groups() {
		g.LeadershipChanged()
	}
}

// Term returns nil unless this node leads.
func (f *Fleet) Term() watch.Term {
	if t := f.term.Load(); t != nil {
		return t
	}
	return nil
}

func (t *term) Fence() *redislink.Fence { return &t.fence }

func (t *term) prove() error {
	ctx, cancel := context.WithTimeout(t.ctx, proofLimit)
	defer cancel()
	err := t.cluster.VerifyLeader(ctx, t.fence.Term)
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
	t.cluster.Spread(ctx)
}

func (t *term) Commit(u raftstore.Update) error {
	ctx, cancel := context.WithTimeout(t.ctx, commitLimit)
	defer cancel()
	err := t.cluster.Commit(ctx, t.fence.Term, u)
	if err == nil {
		t.provenAt.Store(new(time.Now()))
	}
	return err
}
