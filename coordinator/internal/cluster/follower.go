package cluster

import (
	"cmp"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// follower is what a leader knows of one other server during one term.
type follower struct {
	id   string
	wake chan struct{}
	// terms shares the questions that prove leadership, and applied those that Spread asks.
	terms   sharedCall[uint64]
	applied sharedCall[struct{}]

	created time.Time

	mu    sync.Mutex
	heard time.Time
	// failures counts the heartbeats that have failed in a row.
	failures int
	// expected is the index that it has had to reach since expectedSince, which is zero if nothing is due. late
	// means that it took too long over the last such index, and has not drawn level since.
	expected      uint64
	expectedSince time.Time
	late          bool
	// matched is an empty request that follows on the last entry which the follower has taken. Its
	// commit index is the one that the follower knows.
	matched raft.AppendEntriesRequest
}

// progress is how a follower takes the leader's log.
type progress string

const (
	untried progress = ""
	level   progress = "level"
	behind  progress = "behind"
	silent  progress = "silent"
)

// silenceLimit is several heartbeats, and lagLimit how long a follower may take to store an entry.
func (c *Cluster) silenceLimit() time.Duration { return max(3*loopInterval, 3*c.cfg.ElectionTimeout) }
func (c *Cluster) lagLimit() time.Duration     { return c.commitLimit() / 2 }

// expect notes that the follower has to answer for the log up to index. Heartbeats bypass its disk and
// Raft's main loop, but even an idle leader sends it a request each second that does not.
func (f *follower) expect(index uint64) {
	if f.expectedSince.IsZero() {
		f.expected, f.expectedSince = index, time.Now()
	}
}

func (c *Cluster) noteSending(f *follower) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.expect(c.raft.LastIndex())
}

// progressIn returns each follower's progress.
func (c *Cluster) progressIn(l *leadership) map[string]progress {
	all := map[string]progress{}
	for _, s := range c.servers() {
		if id := string(s.ID); id != c.id {
			all[id] = c.progressOf(l.follower(id))
		}
	}
	return all
}

func (c *Cluster) progressOf(f *follower) progress {
	f.mu.Lock()
	defer f.mu.Unlock()
	// Raft may be sending nothing at all, as when it cannot read its snapshot.
	if last := c.raft.LastIndex(); f.matched.PrevLogEntry < last {
		f.expect(last)
	}
	switch {
	case f.failures >= failuresToCount || time.Since(cmp.Or(f.heard, f.created)) > c.silenceLimit():
		return silent
	case f.heard.IsZero():
		return untried
	case f.late || !f.expectedSince.IsZero() && time.Since(f.expectedSince) > c.lagLimit():
		return behind
	}
	return level
}

// nextSilence returns how long it is until a follower that stays quiet counts as silent, up to limit.
func (c *Cluster) nextSilence(limit time.Duration) time.Duration {
	l := c.lastLeadership.Load()
	if l == nil || !c.leads(l) {
		return limit
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.followers {
		f.mu.Lock()
		if left := c.silenceLimit() - time.Since(cmp.Or(f.heard, f.created)); left > 0 {
			limit = min(limit, left)
		}
		f.mu.Unlock()
	}
	return limit
}

func (c *Cluster) noteMissedHeartbeat(f *follower) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.failures++; f.failures == failuresToCount {
		c.wakeWatcher()
	}
}

func (c *Cluster) noteAnswer(f *follower, req *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse, heartbeat bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.failures >= failuresToCount || time.Since(f.heard) > c.silenceLimit() {
		c.wakeWatcher()
	}
	f.heard, f.failures = time.Now(), 0
	if heartbeat || !resp.Success {
		return
	}
	f.matched = *req
	f.matched.Entries = nil
	if n := len(req.Entries); n > 0 {
		f.matched.PrevLogEntry, f.matched.PrevLogTerm = req.Entries[n-1].Index, req.Entries[n-1].Term
		signal(f.wake)
	}
	if reached := f.matched.PrevLogEntry; !f.expectedSince.IsZero() && reached >= f.expected {
		overdue := time.Since(f.expectedSince) > c.lagLimit()
		if overdue || f.late {
			c.wakeWatcher()
		}
		f.late, f.expectedSince = overdue && reached < c.raft.LastIndex(), time.Time{}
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
func (c *Cluster) tellCommits(l *leadership, f *follower) {
	var told uint64
	for {
		select {
		case <-l.ctx.Done():
			return
		case <-f.wake:
		}
		f.mu.Lock()
		req := f.matched
		f.mu.Unlock()
		// The term is checked after the index is read: a later leader's commit may be of other entries.
		commit := min(c.raft.CommitIndex(), req.PrevLogEntry)
		if commit <= max(told, req.LeaderCommitIndex) || !c.leads(l) {
			continue
		}
		req.LeaderCommitIndex = commit
		var resp raft.AppendEntriesResponse
		if c.transport.NetworkTransport.AppendEntries(raft.ServerID(f.id), raft.ServerAddress(f.id), &req, &resp) == nil {
			told = commit
		}
	}
}
