package cluster

import (
	"cmp"
	"crypto/sha1"
	"encoding/hex"
	"fmt"
	"log/slog"
	"net"
	"reflect"
	"slices"
	"strconv"
	"time"

	"github.com/hashicorp/raft"

	"regent/coordinator/api"
	"regent/coordinator/internal/peer"
)

// Status returns this node's view of the cluster. Who votes comes from the Raft configuration, and who
// takes part from the nodes' reports.
func (c *Cluster) Status() api.Cluster {
	e := c.gatherEvidence()
	s := api.Cluster{
		ID: c.clusterID(), Node: c.cfg.Name, Leader: peer.Name(e.leader), Term: c.raft.CurrentTerm(),
		AppliedIndex: c.store.Index(), Waiting: c.waitingFor(), Repairs: c.repairs.Load(),
	}
	s.CommitIndex = max(c.raft.CommitIndex(), s.AppliedIndex)
	var members, voters []string
	for _, server := range c.servers() {
		if members = append(members, string(server.ID)); server.Suffrage == raft.Voter {
			voters = append(voters, string(server.ID))
		}
	}
	if len(members) == 0 {
		met := c.gossip.Alive()
		met[c.id] = c.self()
		for _, n := range met {
			s.Nodes = append(s.Nodes, describe(n, "joining", condition{}))
		}
	}
	conditions, dependable := e.assess(members, voters)
	for _, id := range members {
		n, role := c.known.node(id), "joining"
		if id == c.id {
			n = c.self()
		}
		if id == e.leader {
			role = "leader"
		} else if slices.Contains(voters, id) {
			role = "follower"
		}
		s.Nodes = append(s.Nodes, describe(n, role, conditions[id]))
	}
	if e.leader != "" && conditions[e.leader].alive() && (e.followers != nil || e.olderLeader) && slices.Contains(members, c.id) {
		need := majority(len(voters))
		if group, quorum := c.replay.quorums.highest(); quorum > need {
			need, s.ToleranceNote = quorum, fmt.Sprintf("the group %s needs %d voters to find its master down", group, quorum)
		}
		s.FailureTolerance = max(0, len(dependable)-need)
	}
	slices.SortFunc(s.Nodes, func(a, b api.Node) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.PeerAddr, b.PeerAddr))
	})
	return s
}

// GossipSent returns how many bytes this node has sent in gossip packets.
func (c *Cluster) GossipSent() uint64 { return c.gossip.Sent() }

func describe(n peer.Node, role string, k condition) api.Node {
	name := peer.Name(n.ID)
	runID := sha1.Sum([]byte(name))
	host, _, _ := net.SplitHostPort(n.Addr)
	at := func(port int) string {
		if port == 0 {
			return ""
		}
		return net.JoinHostPort(host, strconv.Itoa(port))
	}
	return api.Node{
		Name: name, ID: hex.EncodeToString(runID[:]), Role: role, Voter: role != "joining",
		Alive: k.alive(), State: cmp.Or(k.State, api.NodeOK), Problem: k.Problem,
		PeerAddr: n.Addr, HTTPAddr: at(n.HTTPPort), SentinelAddr: at(n.Port), Version: n.Version,
	}
}

// wakeWatcher has the watcher look now. It never blocks, so Raft and memberlist may call it.
func (c *Cluster) wakeWatcher() { signal(c.watcherWake) }

// watch follows Raft's state, and tells the rest of the node when Status changes.
func (c *Cluster) watch() {
	var last api.Cluster
	var logged map[string]loggedProblem
	for ok := true; ok; ok = pause(c.ctx, c.nextSilence(2*loopInterval), c.watcherWake) {
		c.trackLeadership()
		c.trackMembers()
		c.enforceAgreement()
		c.reportIfChanged()
		// A verdict is about the master of an epoch, and this node may be wrong about which that is.
		c.gossip.Mute(c.replay.undecided.Load() || !c.checkState().trusted())
		s := c.Status()
		s.CommitIndex, s.AppliedIndex = 0, 0
		logged = c.logProblems(logged, s)
		if reflect.DeepEqual(s, last) {
			continue
		}
		c.logChanges(last, s)
		last = s
		c.changes.fire()
		c.on.Changed()
	}
}

func (c *Cluster) logChanges(old, now api.Cluster) {
	switch {
	case now.Leader != "" && (now.Leader != old.Leader || now.Term != old.Term):
		c.log.Info("the cluster has a leader", "leader", now.Leader, "term", now.Term)
	case now.Leader == "" && old.Leader != "":
		c.log.Warn("the cluster has no leader", "last", old.Leader)
	}
	for _, n := range now.Nodes {
		i := slices.IndexFunc(old.Nodes, func(o api.Node) bool { return o.Name == n.Name })
		switch {
		case i < 0 || n.Name == now.Node || old.Nodes[i].Alive == n.Alive:
		case n.Alive:
			c.log.Info("a node is up", "peer", n.Name, "addr", n.PeerAddr)
		case n.State == api.NodeDown:
			c.log.Warn("a node is down", "peer", n.Name, "addr", n.PeerAddr, "failure_tolerance", now.FailureTolerance)
		}
	}
}

type loggedProblem struct {
	state, text string
	since       time.Time
	told        bool
}

// logProblems tells once of each problem of a running node that has lasted a second, since an ordinary
// start passes through several. It returns what to pass to its next call.
func (c *Cluster) logProblems(old map[string]loggedProblem, s api.Cluster) map[string]loggedProblem {
	problems := map[string]loggedProblem{}
	for _, n := range s.Nodes {
		if n.Problem == "" || n.State == api.NodeDown {
			continue
		}
		p := old[n.Name]
		if p.state != n.State || p.text != n.Problem {
			p = loggedProblem{state: n.State, text: n.Problem, since: time.Now()}
		}
		if !p.told && (time.Since(p.since) >= time.Second || n.Problem == outvoted.Problem) {
			level := slog.LevelWarn
			if n.State == api.NodeDiverged {
				level = slog.LevelError
			}
			c.log.Log(c.ctx, level, "a node is "+n.State, "peer", n.Name, "reason", n.Problem, "failure_tolerance", s.FailureTolerance)
			p.told = true
		}
		problems[n.Name] = p
	}
	return problems
}
