package cluster

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"

	"regent/coordinator/api"
	"regent/coordinator/internal/peer"
	"regent/raftstore"
)

var outvoted = condition{api.NodeDiverged, "its state differs from the majority's; the leader is to replace it"}

// ownCondition is what this node finds wrong with itself.
func (c *Cluster) ownCondition(state stateCheck) condition {
	hung, trouble := c.disk.condition(c.lagLimit())
	switch {
	case c.faulty.Load():
		return condition{api.NodeBehind, "it has met a fault and is stopping: read its log"}
	case state.outvoted:
		return outvoted
	case !state.trusted():
		return condition{api.NodeDiverged, fmt.Sprintf("its state differs from that of %s, and no majority says which is right: start the other nodes", names(state.against))}
	case hung:
		return condition{api.NodeBehind, "a write to its log is hanging: check its disk"}
	case trouble != "":
		return condition{api.NodeImpaired, trouble}
	}
	return condition{}
}

func names(ids []string) string {
	list := make([]string, len(ids))
	for i, id := range ids {
		list[i] = peer.Name(id)
	}
	slices.Sort(list)
	return strings.Join(list, ", ")
}

// evidence is all that one node knows at one moment about the members, itself included.
type evidence struct {
	self, leader string
	members      map[string]member
	// followers is the leader's word on each, or nil if there is none to be had.
	followers map[string]progress
	// olderLeader is a release that gives no such word.
	olderLeader bool
}

type member struct {
	// report is zero unless the member has been heard of late. answers also needs calls to get through.
	report  report
	answers bool
	boot    uint64
	// wrong means that its state differs from this node's, which has the better backing.
	wrong bool
}

func (c *Cluster) gatherEvidence() evidence {
	own, trusted := c.ownReport(), c.checkState().trusted()
	e := evidence{self: c.id, leader: own.Leader, followers: own.Followers}
	e.members = map[string]member{c.id: {report: own, answers: true, boot: own.Boot}}
	for id, k := range c.contacts.snapshot() {
		m := member{boot: c.known.node(id).Boot, wrong: trusted && k.differsSince > 0}
		if c.recent(k.heard) {
			m.report, m.answers = k.report, k.failures < failuresToCount
		} else if k.heard.IsZero() && c.recent(k.created) && m.boot > 0 {
			m.answers = k.failures < failuresToCount // It has greeted this node, and has only just become a member.
		}
		e.members[id] = m
		// A node that its leader cannot reach has none, and learns the reason from the answer to its own call.
		if r := m.report; r.Leader == id && r.Term >= own.Term && (id == e.leader || e.leader == "" && m.answers && r.Followers[c.id] == silent) {
			e.followers = r.Followers
		}
		e.olderLeader = e.olderLeader || id == e.leader && k.older
	}
	return e
}

// replication says whether a member takes part in Raft. The leader's word comes first, since only it knows.
func (e evidence) replication(id string) condition {
	m, word := e.members[id], e.followers[id]
	switch {
	case word == silent && m.report.Term > 0 && m.report.Leader == "":
		return condition{api.NodeUnreachable, "it runs, but the leader cannot connect to it: let TCP in to its peer port"}
	case word == silent && id != e.self:
		return condition{api.NodeDown, "it does not answer the leader"}
	case word == untried && id != e.leader && !m.answers:
		return condition{api.NodeDown, "it does not answer " + peer.Name(e.self)}
	case !m.report.Own.alive():
		return m.report.Own
	case m.wrong:
		return outvoted
	case word == behind, word == silent:
		return condition{api.NodeBehind, "it does not store the leader's log in time: if it is not just catching up, check its disk and its network"}
	case e.olderLeader && id != e.leader && !m.report.Current:
		return condition{api.NodeBehind, "it is not up to date with the leader: check its disk, and that TCP gets in to its peer port"}
	}
	return condition{}
}

// cannotCall reports whether from's calls fail to reach the present run of to.
func (e evidence) cannotCall(from, to string) bool {
	boot, failed := e.members[from].report.Unreached[to]
	return failed && boot >= e.members[to].boot
}

// assess returns each member's condition, and the voters that can be counted on after any failure: they
// replicate, they could lead, and each can ask every other for its vote. Any of them may have the longest
// log when the leader dies, and then no other can be elected.
func (e evidence) assess(all, voters []string) (conditions map[string]condition, dependable []string) {
	conditions = map[string]condition{}
	var alive []string
	for _, id := range all {
		if conditions[id] = e.replication(id); conditions[id].alive() {
			alive = append(alive, id)
		}
	}
	for _, id := range alive {
		r, voter := e.members[id].report, slices.Contains(voters, id)
		lagging := e.leader != "" && e.members[id].answers && !r.Current
		unreached := slices.DeleteFunc(slices.Clone(alive), func(to string) bool { return !e.cannotCall(id, to) })
		var problem string
		switch {
		case len(unreached) > 0:
			problem = fmt.Sprintf("it cannot connect to %s, which an election may need: let TCP pass between their peer ports", names(unreached))
		case !voter:
			problem = "it has no vote yet"
		case lagging:
			problem = "it is not up to date with the leader"
		}
		if problem = cmp.Or(problem, r.Own.Problem); problem != "" {
			conditions[id] = condition{api.NodeImpaired, problem}
		}
		if voter && !lagging {
			dependable = append(dependable, id)
		}
	}
	return conditions, e.fullyConnected(dependable)
}

// fullyConnected drops nodes, the worst connected first, until those left all reach each other.
func (e evidence) fullyConnected(ids []string) []string {
	for {
		worst, most := 0, 0
		for i, a := range ids {
			broken := 0
			for _, b := range ids {
				if e.cannotCall(a, b) || e.cannotCall(b, a) {
					broken++
				}
			}
			if broken > most {
				worst, most = i, broken
			}
		}
		if most == 0 {
			return ids
		}
		ids = slices.Delete(ids, worst, worst+1)
	}
}

// quorums has the groups that set a quorum of their own.
type quorums struct {
	mu      sync.Mutex
	byGroup map[string]int
}

func (q *quorums) note(name string, g *raftstore.Group) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.byGroup == nil {
		q.byGroup = map[string]int{}
	}
	if delete(q.byGroup, name); g != nil && g.State.Settings.Quorum > 0 {
		q.byGroup[name] = g.State.Settings.Quorum
	}
}

// highest returns the first group by name of those with the highest quorum.
func (q *quorums) highest() (group string, quorum int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for name, n := range q.byGroup {
		if n > quorum || n == quorum && name < group {
			group, quorum = name, n
		}
	}
	return group, quorum
}
