package cluster

import (
	"cmp"
	"crypto/sha1"
	"encoding/hex"
	"net"
	"reflect"
	"slices"
	"strconv"

	"github.com/hashicorp/raft"

	"regent/coordinator/api"
	"regent/coordinator/internal/peer"
)

// Status returns this node's picture of the cluster. Who votes comes from the Raft configuration, and
// who is alive from gossip.
func (c *Cluster) Status() api.Cluster {
	leader := c.leaderID()
	s := api.Cluster{
		ID: c.clusterID(), Node: c.cfg.Name, Leader: peer.Name(leader), Term: c.raft.CurrentTerm(),
		AppliedIndex: c.store.Index(), Waiting: c.waitingFor(),
	}
	s.CommitIndex = max(c.raft.CommitIndex(), s.AppliedIndex)
	alive, servers := c.gossip.Alive(), c.servers()
	alive[c.id] = c.self()
	if len(servers) == 0 {
		for _, n := range alive {
			s.Nodes = append(s.Nodes, describe(n, "joining", true))
		}
	}
	voters, up := 0, 0
	for _, server := range servers {
		id := string(server.ID)
		n, role := c.book.node(id), "joining"
		if id == c.id {
			n = alive[id]
		}
		_, isAlive := alive[id]
		isAlive = isAlive || id == leader
		if server.Suffrage == raft.Voter {
			if voters, role = voters+1, "follower"; isAlive {
				up++
			}
		}
		if id == leader {
			role = "leader"
		}
		s.Nodes = append(s.Nodes, describe(n, role, isAlive))
	}
	s.FailureTolerance = max(0, up-majority(voters))
	slices.SortFunc(s.Nodes, func(a, b api.Node) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.PeerAddr, b.PeerAddr))
	})
	return s
}

// GossipSent returns how many bytes this node has sent in gossip packets.
func (c *Cluster) GossipSent() uint64 { return c.gossip.Sent() }

func describe(n peer.Node, role string, alive bool) api.Node {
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
		Name: name, ID: hex.EncodeToString(runID[:]), Role: role, Voter: role != "joining", Alive: alive,
		PeerAddr: n.Addr, HTTPAddr: at(n.HTTPPort), SentinelAddr: at(n.Port), Version: n.Version,
	}
}

// stir has the watcher look now. It never blocks, so Raft and memberlist may call it.
func (c *Cluster) stir() { signal(c.stirred) }

// watch follows Raft's state, and tells the rest of the node when the picture changes.
func (c *Cluster) watch() {
	var last api.Cluster
	for ok := true; ok; ok = pause(c.ctx, 2*beat, c.stirred) {
		c.trackLeadership()
		s := c.Status()
		s.CommitIndex, s.AppliedIndex = 0, 0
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
		case i < 0 || old.Nodes[i].Alive == n.Alive:
		case n.Alive:
			c.log.Info("a node is up", "peer", n.Name, "addr", n.PeerAddr)
		default:
			c.log.Warn("a node is down", "peer", n.Name, "addr", n.PeerAddr, "failure_tolerance", now.FailureTolerance)
		}
	}
}
