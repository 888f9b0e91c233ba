package cluster

import (
	"context"
	"time"

	"regent/coordinator/api"
)

// Sync returns once this node has applied all that was committed when it was called.
func (c *Cluster) Sync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.leaderWait())
	defer cancel()
	for {
		changed := c.changes.next()
		index, err := c.committed(ctx)
		if err == nil {
			if c.store.Await(ctx, index) != nil {
				return api.Errorf(api.CodeUnavailable, "node %s is still catching up with the leader: ask another node", c.cfg.Name)
			}
			return nil
		}
		if !pause(ctx, beat/5, changed) || c.ctx.Err() != nil {
			return c.errNoLeader()
		}
	}
}

// committed returns an index that covers all that was committed when it was called.
func (c *Cluster) committed(ctx context.Context) (uint64, error) {
	out := make(chan result[uint64], 1)
	c.readIndex.join(out, func() (uint64, error) {
		leader := c.leaderID()
		if leader == "" || leader == c.id {
			return c.serveReadIndex(c.ctx, c.id, 0)
		}
		ctx, cancel := c.whileLeader(c.ctx, leader, 0)
		defer cancel()
		return ask[uint64](ctx, c, c.book.target(leader), methodReadIndex, c.raft.CurrentTerm())
	})
	select {
	case r := <-out:
		return r.value, r.err
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

// serveReadIndex counts the asker's own term toward the proof, so three nodes need no second round trip.
// The index is always one that the state machine sees, since an open reign has committed past Raft's
// own empty entry.
func (c *Cluster) serveReadIndex(ctx context.Context, asker string, term uint64) (uint64, error) {
	r := c.leading()
	if r == nil || term > r.term {
		return 0, errNotLeader
	}
	index := c.raft.CommitIndex()
	return index, c.verify(ctx, r, asker)
}

// stayCurrent feeds Handlers.Current.
func (c *Cluster) stayCurrent() {
	for {
		changed, at := c.changes.next(), time.Now()
		limit := max(askTimeout, 2*c.cfg.ElectionTimeout)
		ctx, cancel := context.WithTimeout(c.ctx, limit)
		index, err := c.committed(ctx)
		if err == nil {
			err = c.store.Await(ctx, index)
		}
		cancel()
		// After a stall the answer may be there before the deadline has fired, hence the clock. A node
		// that has been removed gets no more entries, and is not current for long.
		if err == nil && time.Since(at) < limit && c.isMember(c.id) {
			c.on.Current(at)
		}
		if !pause(c.ctx, 2*beat-time.Since(at), changed) {
			return
		}
	}
}
