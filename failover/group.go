package failover

import (
	"maps"
	"slices"
	"time"
)

// Group is the committed state of one master with its replicas. Its JSON form is part of the stored
// format: fields may be added, never renamed or given another meaning.
type Group struct {
	Name     string   `json:"name"`
	Settings Settings `json:"settings"`
	Paused   bool     `json:"paused,omitempty"`
	// Restored holds from a restore until the live roles have been read.
	Restored bool `json:"restored,omitempty"`
	// Epoch grows each time Master changes.
	Epoch  uint64 `json:"epoch"`
	Master string `json:"master"`
	// Members includes the master and is sorted by address.
	Members []Member `json:"members"`
	// History holds the known replication ids, oldest first. Those from which Tip descends are the
	// group's line; the rest are branches that were abandoned or never announced.
	History []Link `json:"history,omitempty"`
	// Tip is the master's replication id, empty until the group has been seen.
	Tip string `json:"tip,omitempty"`
	// Mark is the highest offset under Tip that had been seen when the master last went down.
	// MarkKeys is how many keys the group had then.
	Mark     int64 `json:"mark,omitempty"`
	MarkKeys int64 `json:"mark_keys,omitempty"`
	// Change is the failover under way, if any. Changes counts those begun.
	Change  *Change `json:"change,omitempty"`
	Changes uint64  `json:"changes,omitempty"`
	// Untidy holds from the end of an operator's change to a paused group until no member is left parked
	// or paused by it.
	Untidy bool `json:"untidy,omitempty"`
	// Flaps counts time-out failovers in quick succession, the last of them at FlappedAt.
	Flaps     int       `json:"flaps,omitempty"`
	FlappedAt time.Time `json:"flapped_at,omitzero"`
}

// Member is an instance on record.
type Member struct {
	Addr  string `json:"addr"`
	RunID string `json:"run_id,omitempty"`
	// Upstream is the replica that a chained member follows, and empty for a direct one.
	Upstream string `json:"upstream,omitempty"`
	// Alias is a name, other than the address on record, by which the member has known its upstream.
	Alias string `json:"alias,omitempty"`
	// Proven means that the process RunID was seen caught up with a live master.
	Proven bool `json:"proven,omitempty"`
	// Linked is the last epoch in which the process was seen replicating from where it should.
	Linked  uint64 `json:"linked,omitempty"`
	Drained bool   `json:"drained,omitempty"`
	// Quarantine is why the process RunID must not be overwritten.
	Quarantine string `json:"quarantine,omitempty"`
	// Adopted is the run id of a process that an operator has allowed to be overwritten.
	Adopted string `json:"adopted,omitempty"`
	// BootsAsMaster holds from a promotion until a demotion has been saved to the config file.
	BootsAsMaster bool `json:"boots_as_master,omitempty"`
	// Demoted holds while the member may still have the clients or the write pause of a master.
	Demoted bool `json:"demoted,omitempty"`
	// Unsaved holds from a master's promotion until its config file has been rewritten, or that refused.
	Unsaved bool `json:"unsaved,omitempty"`
	// Unverified marks a member known only from a file or a backup, which may be the real master.
	Unverified bool `json:"unverified,omitempty"`
	// Guarded means that the member has min-replicas-to-write for min-acks.
	Guarded bool `json:"guarded,omitempty"`
	// Cannot holds the server's refusal for each task that last failed on it.
	Cannot map[Task]string `json:"cannot,omitempty"`
}

// Link records where a replication id came from.
type Link struct {
	ID     string `json:"id"`
	Parent string `json:"parent,omitempty"`
	// Fork is the last offset that the id shares with its parent.
	Fork int64 `json:"fork"`
	// Rebased means that offsets cannot be compared with the parent's, as after a start from an
	// append-only file or once the backlog has been dropped.
	Rebased bool `json:"rebased,omitempty"`
	// Lossy means that a restart, not a failover, dropped what the parent held beyond Fork.
	Lossy bool `json:"lossy,omitempty"`
	// Served means that the id has been the Tip, and so may have had writes, which a donor's has not.
	Served bool `json:"served,omitempty"`
}

// NewGroup returns a group that has not been seen yet. The first seed stands as its master until the
// live roles are read.
func NewGroup(name string, settings Settings, seeds ...string) Group {
	g := Group{Name: name, Settings: settings, Epoch: 1, Master: seeds[0]}
	for _, addr := range seeds {
		g.enrol(addr).Unverified = true
	}
	return g
}

// epochsPerRestore exceeds the failovers that a group can have had since any backup, so that clients
// waiting for a later epoch than they last saw are not misled by a restore.
const epochsPerRestore = 1_000_000

// AfterRestore returns the group as it must start when it comes from a backup or from a minority's
// log: paused, with nothing believed that the live servers could have outdated. lastEpoch is the
// highest epoch that the receiving cluster knows for this name, or 0.
func (g Group) AfterRestore(lastEpoch uint64) Group {
	r := Group{
		Name: g.Name, Settings: g.Settings, Master: g.Master, Changes: g.Changes + 1,
		Paused: true, Restored: true, Epoch: max(g.Epoch, lastEpoch) + epochsPerRestore,
	}
	for _, m := range g.Members {
		r.Members = append(r.Members, Member{Addr: m.Addr, Drained: m.Drained, Guarded: m.Guarded, Unverified: true})
	}
	return r
}

// Clone returns a copy that shares nothing with g.
func (g Group) Clone() Group {
	g.Members = slices.Clone(g.Members)
	for i := range g.Members {
		g.Members[i].Cannot = maps.Clone(g.Members[i].Cannot)
	}
	g.History = slices.Clone(g.History)
	if g.Change != nil {
		c := *g.Change
		c.Forced = slices.Clone(c.Forced)
		c.Steps = slices.Clone(c.Steps)
		c.Candidates = slices.Clone(c.Candidates)
		g.Change = &c
	}
	return g
}

func (g *Group) member(addr string) *Member {
	for i := range g.Members {
		if g.Members[i].Addr == addr {
			return &g.Members[i]
		}
	}
	return nil
}

// enrol puts addr on record. It invalidates earlier pointers into Members.
func (g *Group) enrol(addr string) *Member {
	if g.member(addr) == nil {
		at := 0
		for at < len(g.Members) && g.Members[at].Addr < addr {
			at++
		}
		g.Members = slices.Insert(g.Members, at, Member{Addr: addr})
	}
	return g.member(addr)
}

// strike takes addr off the record and hands its chained replicas to its own upstream.
func (g *Group) strike(addr string) {
	upstream := g.member(addr).Upstream
	g.Members = slices.DeleteFunc(g.Members, func(m Member) bool { return m.Addr == addr })
	for i := range g.Members {
		if g.Members[i].Upstream == addr {
			g.Members[i].Upstream = upstream
		}
	}
}

// direct reports whether m is on record as a replica of the master itself.
func (g *Group) direct(m *Member) bool { return m.Addr != g.Master && m.Upstream == "" }

func (g *Group) directReplicas() int {
	n := 0
	for i := range g.Members {
		if g.direct(&g.Members[i]) {
			n++
		}
	}
	return n
}

// upstreamOf returns the address that m should follow.
func (g *Group) upstreamOf(m *Member) string {
	if m.Upstream != "" {
		return m.Upstream
	}
	return g.Master
}
