package cluster

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"regent/coordinator/api"
	"regent/raftstore"
)

var errNotLeader = api.Errorf(api.CodeUnavailable, "this node no longer leads the cluster: try again")

// leadership is one term of this node's leadership. Once ctx has ended the node sends nothing more in that
// term, so the others elect a successor even if Raft, stuck on its disk, still thinks that it leads.
type leadership struct {
	c      *Cluster
	term   uint64
	ctx    context.Context
	cancel context.CancelFunc
	// active is set once an entry of this term has been applied, and with it all earlier ones.
	active atomic.Bool
	// repairedAfter is the index of the state that it last committed as a repair.
	repairedAfter atomic.Uint64
	repairing     atomic.Bool

	mu        sync.Mutex
	followers map[string]*follower
}

// leadershipOf returns the leadership of a term in which Raft has made this node the leader, beginning it
// if need be, or nil if a later one has begun.
func (c *Cluster) leadershipOf(term uint64) *leadership {
	for {
		old := c.lastLeadership.Load()
		if old != nil && old.term >= term {
			if old.term > term {
				return nil
			}
			return old
		}
		if l := c.beginLeadership(old, term); l != nil {
			return l
		}
	}
}

// beginLeadership begins a leadership in place of old, or returns nil if another has taken that place.
func (c *Cluster) beginLeadership(old *leadership, term uint64) *leadership {
	l := &leadership{c: c, term: term, followers: map[string]*follower{}}
	l.ctx, l.cancel = context.WithCancel(c.ctx)
	if !c.lastLeadership.CompareAndSwap(old, l) {
		l.cancel()
		return nil
	}
	if old != nil {
		old.cancel()
	}
	c.wakeWatcher()
	go c.activateLeadership(l)
	return l
}

func (c *Cluster) activateLeadership(l *leadership) {
	cluster := c.clusterID()
	// A sole voter stays the leader through an overdue commit, so it must try again.
	for c.commit(l.ctx, l, raftstore.Entry{Cluster: cluster}) != nil {
		if !pause(l.ctx, loopInterval, nil) {
			return
		}
	}
	if !c.proveState(l) {
		return
	}
	c.replay.finish()
	go c.on.Lead(l.ctx, cluster, l.term)
	l.active.Store(true)
	c.changes.fire()
}

// trackLeadership begins and ends this node's leadership as Raft's state changes.
func (c *Cluster) trackLeadership() {
	// The term is read on both sides of the state, so that the two belong together.
	if term := c.raft.CurrentTerm(); c.raft.State() == raft.Leader && c.raft.CurrentTerm() == term && c.clusterID() != "" {
		// A leader that withdrew while it removed the last other voter has nobody to end its term.
		if l := c.leadershipOf(term); l != nil && l.ctx.Err() != nil && c.alone() && !c.faulty.Load() {
			c.beginLeadership(l, term)
		}
	}
	if l := c.lastLeadership.Load(); l != nil && !c.leads(l) {
		l.cancel()
	}
	c.slowLeaderHeartbeats()
}

// slowLeaderHeartbeats has a leader send two or more heartbeats in a time-out, where Raft would send five or
// more, which is a quarter of an idle leader's work. A leader uses these two settings for nothing else.
func (c *Cluster) slowLeaderHeartbeats() {
	timeout, conf := c.cfg.ElectionTimeout, c.raft.ReloadableConfig()
	if c.raft.State() == raft.Leader {
		timeout *= 2
	}
	if conf.HeartbeatTimeout != timeout {
		conf.HeartbeatTimeout, conf.ElectionTimeout = timeout, timeout
		_ = c.raft.ReloadConfig(conf) // Both stay at or above the lease, which is all that is checked.
	}
}

func (c *Cluster) leads(l *leadership) bool {
	return l.ctx.Err() == nil && !c.faulty.Load() && c.raft.State() == raft.Leader && c.raft.CurrentTerm() == l.term
}

// leading returns the leadership under way if it is active, or nil.
func (c *Cluster) leading() *leadership {
	if l := c.lastLeadership.Load(); l != nil && l.active.Load() && c.leads(l) {
		return l
	}
	return nil
}

// leadingIn returns the leadership of that term if it is under way, or nil.
func (c *Cluster) leadingIn(term uint64) *leadership {
	if l := c.lastLeadership.Load(); l != nil && l.term == term && c.leads(l) {
		return l
	}
	return nil
}

func (l *leadership) follower(id string) *follower {
	l.mu.Lock()
	defer l.mu.Unlock()
	f := l.followers[id]
	if f == nil {
		f = &follower{id: id, created: time.Now(), wake: make(chan struct{}, 1)}
		l.followers[id] = f
		go l.c.tellCommits(l, f)
	}
	return f
}

// Commit replicates an update, and returns once Applied has run on this node. The update has no effect
// unless it is appended in the given term. raftstore.ErrConflict and api.CodeUnavailable mean that it had
// none. After api.CodeOutcomeUnknown it may still be applied.
func (c *Cluster) Commit(ctx context.Context, term uint64, u raftstore.Update) error {
	l := c.leadingIn(term)
	if l == nil {
		return errNotLeader
	}
	return c.commit(ctx, l, raftstore.Entry{Updates: []raftstore.Update{u}})
}

func (c *Cluster) commit(ctx context.Context, l *leadership, e raftstore.Entry) error {
	e.Term = l.term
	data, err := e.Encode()
	if err != nil {
		return err
	}
	limit := c.commitLimit() + time.Duration(len(data)>>20)*time.Second
	return c.appendLog(ctx, l, limit, func() error {
		future := c.raft.Apply(data, 0)
		if err := future.Error(); err != nil {
			return err
		}
		err, _ := future.Response().(error)
		return err
	})
}

// commitLimit is how long a leader may take over one commit.
func (c *Cluster) commitLimit() time.Duration { return max(2*time.Second, 8*c.cfg.ElectionTimeout) }

// appendLog runs one write to the log under the watchdog. Heartbeats bypass the disk, so a leader that
// cannot commit, for a hung disk or a handover that never ends, would otherwise lead for ever.
func (c *Cluster) appendLog(ctx context.Context, l *leadership, limit time.Duration, write func() error) error {
	done := make(chan error, 1)
	go func() {
		watchdog := time.AfterFunc(limit, func() { c.stepDown(l, limit) })
		err := write()
		for errors.Is(err, raft.ErrLeadershipTransferInProgress) && pause(l.ctx, loopInterval/25, nil) {
			err = write()
		}
		watchdog.Stop()
		done <- err
		l.mu.Lock()
		defer l.mu.Unlock()
		for _, f := range l.followers {
			signal(f.wake)
		}
	}()
	overdue := time.NewTimer(2 * limit)
	defer overdue.Stop()
	var err error
	select {
	case err = <-done:
		switch {
		case err == nil, errors.Is(err, raftstore.ErrConflict):
			return err
		case errors.Is(err, raft.ErrNotLeader), errors.Is(err, raft.ErrLeadershipTransferInProgress), errors.Is(err, raftstore.ErrWrongTerm):
			return errNotLeader
		}
	case <-ctx.Done():
		err = ctx.Err()
	case <-l.ctx.Done():
		err = raft.ErrLeadershipLost
	case <-overdue.C:
		err = errors.New("the disk is too slow")
	}
	return api.Errorf(api.CodeOutcomeUnknown, "the change was not confirmed (%v): check whether it took effect before you repeat it", err)
}

func (c *Cluster) stepDown(l *leadership, limit time.Duration) {
	if l.ctx.Err() != nil {
		return
	}
	if c.alone() {
		c.log.Warn("a commit is overdue, and no other node can take over: check the disk", "waited", limit)
		return
	}
	c.log.Error("giving up leadership, because a commit is overdue: check the disks", "waited", limit, "term", l.term)
	l.cancel()
	c.wakeWatcher()
}

// VerifyLeader proves that no later term had a leader when it was called.
func (c *Cluster) VerifyLeader(ctx context.Context, term uint64) error {
	l := c.leadingIn(term)
	if l == nil {
		return errNotLeader
	}
	return c.verify(ctx, l, "")
}

// verify finds a majority of voters that have not left l's term: a later leader would have needed the
// vote of one of them. witness, if set, has just said so itself. Raft's own VerifyLeader will not do,
// since it counts non-voters, and replies to heartbeats that were sent before the call.
func (c *Cluster) verify(ctx context.Context, l *leadership, witness string) error {
	voters := c.voters()
	need := majority(len(voters))
	var others []string
	for _, id := range voters {
		if id == c.id || id == witness {
			need--
		} else {
			others = append(others, id)
		}
	}
	answers := make(chan result[uint64], len(others))
	if need > 0 {
		for _, id := range others {
			l.follower(id).terms.join(answers, func() (uint64, error) { return c.askTerm(l.ctx, id) })
		}
	}
	for pending := len(others); need > 0 && pending >= need; pending-- {
		select {
		case a := <-answers:
			if a.err == nil && a.value <= l.term {
				need--
			}
		case <-ctx.Done():
			return api.Errorf(api.CodeUnavailable, "a majority of the nodes did not confirm the leader in time: try again")
		}
	}
	if need > 0 || !c.leads(l) {
		return errNotLeader
	}
	return nil
}

func (c *Cluster) askTerm(ctx context.Context, id string) (uint64, error) {
	return ask[uint64](ctx, c, c.known.target(id), methodTerm, nil)
}

func majority(voters int) int { return voters/2 + 1 }

// Spread returns once the live followers have applied all that is committed now, or ctx ends.
func (c *Cluster) Spread(ctx context.Context) {
	l := c.lastLeadership.Load()
	if l == nil || !c.leads(l) {
		return
	}
	peers := c.peers()
	answers := make(chan result[struct{}], len(peers))
	asked := 0
	for _, p := range peers {
		if f := l.follower(p.ID); f.heardSince(time.Now().Add(-c.cfg.ElectionTimeout)) {
			asked++
			f.applied.join(answers, func() (struct{}, error) {
				return ask[struct{}](l.ctx, c, c.known.target(f.id), methodAwait, c.raft.CommitIndex())
			})
		}
	}
	for range asked {
		select {
		case <-answers:
		case <-ctx.Done():
			return
		}
	}
}
