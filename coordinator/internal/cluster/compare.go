package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/hashicorp/raft"

	"regent/coordinator/api"
	"regent/coordinator/internal/peer"
)

// The pause between two repairs doubles for as long as they do not help.
const (
	repairWait    = time.Second
	maxRepairWait = 10 * time.Minute
)

// digest is a raftstore.Digest as it travels.
type digest struct {
	Index uint64 `json:"index"`
	Sum   uint64 `json:"sum"`
}

// comparison is how a member's state has stood to this node's, each time at one log index.
type comparison struct {
	// comparedAt is the index of the last comparison with the member's present run.
	comparedAt uint64
	// agreedAt is where they last agreed. If they have differed since, it is 0, and differsSince is where that began.
	agreedAt, differsSince uint64
}

// compare takes a member's digest, and reports whether that changes the finding. It passes over one for an
// index that this node has not reached, or that lies before the end of the log with which it started.
func (c *Cluster) compare(k *contact, theirs digest) bool {
	if theirs.Index <= k.comparedAt || !c.replay.replayed(theirs.Index) {
		return false
	}
	own, known := c.store.DigestAt(theirs.Index)
	if !known {
		return false
	}
	was := k.comparison
	k.comparedAt = theirs.Index
	if digest(own) == theirs {
		k.agreedAt, k.differsSince = theirs.Index, 0
		return was.agreedAt == 0
	}
	if k.agreedAt = 0; k.differsSince == 0 {
		k.differsSince = theirs.Index
	}
	return was.differsSince == 0
}

// backing is the evidence for a node's state.
type backing int

const (
	unbacked backing = iota
	// backedBefore means that a majority has agreed with it since it started. Its state has since been in
	// memory, so it outweighs one that has just been read from a disk.
	backedBefore
	backedNow
)

// stateCheck says whether this node's state can be trusted. One that no voter contradicts can.
type stateCheck struct {
	backing backing
	// against has the voters whose state differs and is backed as well or better. outvoted means better.
	against  []string
	outvoted bool
}

func (j stateCheck) trusted() bool { return len(j.against) == 0 }

func (c *Cluster) checkState() (j stateCheck) {
	voters := c.voters()
	cs := &c.contacts
	cs.mu.Lock()
	defer cs.mu.Unlock()
	// To have agreed before a difference arose says nothing about it.
	since := uint64(1)
	for _, k := range cs.byID {
		c.compare(k, k.report.Digest)
		since = max(since, k.differsSince)
	}
	agree := 0
	for _, id := range voters {
		if k := cs.byID[id]; id == c.id && c.replay.replayed(c.store.Index()) || k != nil && k.agreedAt >= since {
			agree++
		}
	}
	if agree >= majority(len(voters)) {
		cs.confirmed = true
		return stateCheck{backing: backedNow}
	}
	if cs.confirmed {
		j.backing = backedBefore
	}
	for _, id := range voters {
		if k := cs.byID[id]; k != nil && k.differsSince > 0 && k.report.Backing >= j.backing {
			j.against, j.outvoted = append(j.against, id), j.outvoted || k.report.Backing > j.backing
		}
	}
	cs.confirmed = cs.confirmed && !j.outvoted
	return j
}

func (c *Cluster) errDiverged() error {
	return api.Errorf(api.CodeUnavailable, "the state of node %s differs from the other nodes': ask another, and see `regent cluster members`", c.cfg.Name)
}

// proveState holds a new leader back until its state has been set beside the other voters', and reports
// whether it may act. One that a majority has already agreed with does not wait.
func (c *Cluster) proveState(l *leadership) bool {
	for asked := false; l.ctx.Err() == nil; asked = c.compareWithVoters(l) {
		switch j := c.checkState(); {
		case j.trusted() && (asked || j.backing > unbacked):
			return true
		case j.outvoted:
			l.cancel()
			c.wakeWatcher()
		case !j.trusted():
			// An earlier release has no part in the dispute, so it may lead.
			for id, progress := range c.progressIn(l) {
				if progress == level && c.contacts.older(id) {
					_ = c.handOver(l.ctx, l, peer.Name(id))
				}
			}
			pause(l.ctx, loopInterval, nil)
		}
	}
	return false
}

// compareWithVoters exchanges digests with each voter once that has applied all that this node has. It
// returns when a majority agrees or no more can, and reports whether a majority had its say.
func (c *Cluster) compareWithVoters(l *leadership) bool {
	c.trackMembers()
	voters, index := c.voters(), c.store.Index()
	others := slices.DeleteFunc(slices.Clone(voters), func(id string) bool { return id == c.id || c.contacts.older(id) })
	answers := make(chan bool, len(others))
	for _, id := range others {
		go func() {
			_, err := ask[struct{}](l.ctx, c, c.known.target(id), methodAwait, index)
			answers <- err == nil && c.exchangeReports(l.ctx, id, false) == 0
		}()
	}
	heard := len(voters) - len(others)
	for range others {
		if <-answers {
			heard++
		}
		if c.checkState().backing == backedNow {
			return true
		}
	}
	if heard < majority(len(voters)) {
		pause(l.ctx, loopInterval/5, nil)
		return false
	}
	return true
}

// enforceAgreement ends the leadership of a node whose state has come into doubt, and has a leader whose
// state is not in doubt repair the others.
func (c *Cluster) enforceAgreement() {
	l, j := c.leading(), c.checkState()
	switch {
	case l == nil:
	case !j.trusted():
		c.log.Error("giving up leadership, because this node's state differs from that of others", "peers", names(j.against))
		l.cancel()
		c.wakeWatcher()
	case j.backing > unbacked && len(c.unrepaired(l)) > 0 && l.repairing.CompareAndSwap(false, true):
		c.wg.Go(func() { c.repair(l) })
	}
}

// unrepaired returns the members whose state has differed from this node's since l's last repair.
func (c *Cluster) unrepaired(l *leadership) (ids []string) {
	for id, k := range c.contacts.snapshot() {
		if k.differsSince > 0 && k.comparedAt > l.repairedAfter.Load() {
			ids = append(ids, id)
		}
	}
	return ids
}

// repair commits this node's whole state, which takes the place of any other. Being in the log, it also
// mends a node that replays its damaged past, and one that was sent a part of that.
func (c *Cluster) repair(l *leadership) {
	defer l.repairing.Store(false)
	for wait := repairWait; c.checkState().trusted(); {
		odd, index := c.unrepaired(l), c.store.Index()
		if len(odd) == 0 {
			return
		}
		// It has no effect if another commit gets in first.
		if c.commit(l.ctx, l, c.store.PlanRepair()) != nil {
			if !pause(l.ctx, repairWait, nil) {
				return
			}
			continue
		}
		l.repairedAfter.Store(index)
		c.repairs.Add(1)
		c.log.Error("replaced the state of nodes that differed from the majority: check their disks and memory", "peers", names(odd))
		spreading, cancel := context.WithTimeout(l.ctx, c.askLimit())
		c.Spread(spreading)
		cancel()
		c.contacts.callAll()
		if !pause(l.ctx, wait, nil) {
			return
		}
		wait = min(2*wait, maxRepairWait)
	}
}

// maySend waits until this node may send a follower those entries, or with none a snapshot, and reports
// whether l still lasts. While its state is in doubt, it passes on from its disk only what its opponents
// have too. Otherwise its copies could outvote the nodes that are right.
func (c *Cluster) maySend(l *leadership, to string, entries []*raft.Log) bool {
	if len(entries) > 0 && entries[0].Index > c.replay.end.Load() {
		return true
	}
	disputes := func(opponent string) bool {
		if len(entries) == 0 {
			return true
		}
		theirs, err := ask[uint64](l.ctx, c, c.known.target(opponent), methodLogSum, [2]uint64{entries[0].Index, entries[len(entries)-1].Index})
		return opponent != to && (err != nil || theirs != logSum(entries))
	}
	for slices.ContainsFunc(c.checkState().against, disputes) && pause(l.ctx, loopInterval, nil) {
	}
	return l.ctx.Err() == nil
}

func logSum(entries []*raft.Log) uint64 {
	sum := xxhash.New()
	for _, e := range entries {
		fmt.Fprintln(sum, e.Index, e.Term, e.Type, xxhash.Sum64(e.Data))
	}
	return sum.Sum64()
}

// serveLogSum takes the first and the last index of one request's entries.
func (c *Cluster) serveLogSum(span [2]uint64) (uint64, error) {
	if span[1]-span[0] >= maxAppend {
		return 0, errors.New("too many entries")
	}
	entries := make([]*raft.Log, span[1]-span[0]+1)
	for i := range entries {
		entries[i] = &raft.Log{}
		if err := c.disk.GetLog(span[0]+uint64(i), entries[i]); err != nil {
			return 0, err
		}
	}
	return logSum(entries), nil
}
