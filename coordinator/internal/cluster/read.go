package cluster

import (
	"context"
	"time"

	"regent/coordinator/api"
)

// Sync returns once this node has applied all that was committed when it was called, and has come to the
// same state as the leader.
func (c *Cluster) Sync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.leaderWait())
	defer cancel()
	for {
		changed := c.changes.next()
		at, err := c.committed(ctx)
		if err == nil {
			if c.store.Await(ctx, at.Index) != nil {
				return api.Errorf(api.CodeUnavailable, "node %s is still catching up with the leader: ask another node", c.cfg.Name)
			}
			if c.matches(at) {
				return nil
			}
		}
		if !pause(ctx, loopInterval/5, changed) || c.ctx.Err() != nil {
			if !c.checkState().trusted() {
				return c.errDiverged()
			}
			return c.errNoLeader()
		}
	}
}

// readPoint is an index that covers all that was committed at some moment. leader is set if another node
// has given the sum of its state there.
type readPoint struct {
	digest
	leader string
}

// matches reports whether this node, which has applied the log up to at, may answer from its state. If so,
// the handlers have been shown nothing else.
func (c *Cluster) matches(at readPoint) bool {
	if at.leader != "" {
		own, known := c.store.DigestAt(at.Index)
		c.contacts.update(at.leader, func(k *contact) {
			if c.compare(k, at.digest) {
				c.wakeWatcher()
			}
		})
		if !known || digest(own) != at.digest {
			return false
		}
	}
	if !c.checkState().trusted() {
		return false
	}
	c.replay.finish()
	return true
}

// committed returns a point that covers all that was committed when it was called.
func (c *Cluster) committed(ctx context.Context) (readPoint, error) {
	out := make(chan result[readPoint], 1)
	c.readIndex.join(out, func() (at readPoint, err error) {
		leader := c.leaderID()
		if leader == "" || leader == c.id {
			at.Index, err = c.serveReadIndex(c.ctx, c.id, 0)
			return at, err
		}
		ctx, cancel := c.whileLeader(c.ctx, leader, 0)
		defer cancel()
		if !c.contacts.older(leader) {
			if at.digest, err = ask[digest](ctx, c, c.known.target(leader), methodReadState, c.raft.CurrentTerm()); !unknownCall(err) {
				return readPoint{at.digest, leader}, err
			}
		}
		at.Index, err = ask[uint64](ctx, c, c.known.target(leader), methodReadIndex, c.raft.CurrentTerm())
		return at, err
	})
	select {
	case r := <-out:
		return r.value, r.err
	case <-ctx.Done():
		return readPoint{}, ctx.Err()
	}
}

// serveReadIndex counts the asker's own term toward the proof, so three nodes need no second round trip.
// The index is always one that the state machine sees, since an active leader has committed past
// Raft's own empty entry.
func (c *Cluster) serveReadIndex(ctx context.Context, asker string, term uint64) (uint64, error) {
	l := c.leading()
	if l == nil || term > l.term {
		return 0, errNotLeader
	}
	index := c.raft.CommitIndex()
	return index, c.verify(ctx, l, asker)
}

// serveReadState is serveReadIndex with the digest of the leader's state there.
func (c *Cluster) serveReadState(ctx context.Context, asker string, term uint64) (digest, error) {
	index, err := c.serveReadIndex(ctx, asker, term)
	if err == nil {
		err = c.store.Await(ctx, index)
	}
	if err != nil {
		return digest{}, err
	}
	if at, known := c.store.DigestAt(index); known {
		return digest(at), nil
	}
	return digest(c.store.Digest()), nil // A later index covers as much.
}

// current reports whether Handlers.Current has been called of late. That spans an election.
func (c *Cluster) current() bool {
	at := c.currentAt.Load()
	return at != nil && time.Since(*at) < 2*c.askLimit()
}

// stayCurrent feeds Handlers.Current.
func (c *Cluster) stayCurrent() {
	// A new leader refuses for a moment, so the first attempts under it come sooner.
	var term uint64
	for delay := 2 * loopInterval; ; delay = min(2*delay, 2*loopInterval) {
		changed, at := c.changes.next(), time.Now()
		limit := c.askLimit()
		ctx, cancel := context.WithTimeout(c.ctx, limit)
		point, err := c.committed(ctx)
		if err == nil {
			err = c.store.Await(ctx, point.Index)
		}
		cancel()
		// After a stall the answer may be there before the deadline has fired, hence the clock. A node
		// that has been removed gets no more entries, and is not current for long.
		if err == nil && time.Since(at) < limit && c.isMember(c.id) && c.matches(point) {
			was := c.current()
			if c.currentAt.Store(&at); !was {
				c.wakeWatcher()
			}
			c.on.Current(at)
			delay = 2 * loopInterval
		} else if now := c.raft.CurrentTerm(); now != term && c.leaderID() != "" {
			term, delay = now, loopInterval/25
		}
		if !pause(c.ctx, delay-time.Since(at), changed) {
			return
		}
	}
}
