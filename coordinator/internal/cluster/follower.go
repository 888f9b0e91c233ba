package cluster

import (
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// follower is what a leader knows of one other server during one term.
type follower struct {
	id   string
	wake chan struct{}
	// terms shares the questions that prove leadership, and applied those that Spread asks.
	terms   shared[uint64]
	applied shared[struct{}]

	mu    sync.Mutex
	heard time.Time
	// matched is an empty request that follows on the last entry which the follower has taken. Its
	// commit index is the one that the follower knows.
	matched raft.AppendEntriesRequest
}

func (f *follower) answered(req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse, heartbeat bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.heard = time.Now()
	if heartbeat || !resp.Success {
		return
	}
	f.matched = *req
	f.matched.Entries = nil
	if n := len(req.Entries); n > 0 {
		f.matched.PrevLogEntry, f.matched.PrevLogTerm = req.Entries[n-1].Index, req.Entries[n-1].Term
		signal(f.wake)
	}
}

func (f *follower) heardSince(t time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.heard.After(t)
}

// tellCommits tells a follower of each commit at once. Left alone, Raft mentions one only with the next
// entry or after its commit time-out. A barrier would hurry it, but at the price of an fsync on every
// node, in the way of the next commit. This sends the empty request that Raft would send later.
func (c *Cluster) tellCommits(r *reign, f *follower) {
	var told uint64
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-f.wake:
		}
		f.mu.Lock()
		req := f.matched
		f.mu.Unlock()
		// The term is checked after the index is read: a later leader's commit may be of other entries.
		commit := min(c.raft.CommitIndex(), req.PrevLogEntry)
		if commit <= max(told, req.LeaderCommitIndex) || !c.leads(r) {
			continue
		}
		req.LeaderCommitIndex = commit
		var resp raft.AppendEntriesResponse
		if c.transport.NetworkTransport.AppendEntries(raft.ServerID(f.id), raft.ServerAddress(f.id), &req, &resp) == nil {
			told = commit
		}
	}
}
