package cluster

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"regent/coordinator/internal/peer"
)

// rejoinEvery paces the search for members that gossip has lost.
const rejoinEvery = time.Second

// knownNodes holds the latest that is known of each node, by Raft id. It is fed by gossip, by every greeting
// and by the data directory, so it needs no quorum.
type knownNodes struct {
	mu    sync.Mutex
	nodes map[string]knownNode
}

type knownNode struct {
	peer.Node
	learnt time.Time
}

func (b *knownNodes) learn(n peer.Node) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.nodes == nil {
		b.nodes = map[string]knownNode{}
	}
	if n.Boot >= b.nodes[n.ID].Boot {
		b.nodes[n.ID] = knownNode{n, time.Now()}
	}
}

// node returns only the id of a node that has not been heard of.
func (b *knownNodes) node(id string) peer.Node {
	b.mu.Lock()
	defer b.mu.Unlock()
	n := b.nodes[id].Node
	n.ID = id
	return n
}

func (b *knownNodes) target(id string) peer.Target { return peer.Target{Addr: b.node(id).Addr, ID: id} }

// prune forgets strangers that have not called for a while.
func (b *knownNodes) prune(member func(id string) bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.nodes, func(id string, e knownNode) bool { return time.Since(e.learnt) > time.Hour && !member(id) })
}

// servers returns the latest Raft configuration, which must not be modified.
func (c *Cluster) servers() []raft.Server { return c.raft.GetConfiguration().Configuration().Servers }

func (c *Cluster) isMember(id string) bool {
	return slices.ContainsFunc(c.servers(), func(s raft.Server) bool { return string(s.ID) == id })
}

func (c *Cluster) voters() (ids []string) {
	for _, s := range c.servers() {
		if s.Suffrage == raft.Voter {
			ids = append(ids, string(s.ID))
		}
	}
	return ids
}

// alone reports whether this node is the only voter.
func (c *Cluster) alone() bool { return slices.Equal(c.voters(), []string{c.id}) }

// peers returns the other members whose address is known.
func (c *Cluster) peers() (nodes []peer.Node) {
	for _, s := range c.servers() {
		if n := c.known.node(string(s.ID)); n.ID != c.id && n.Addr != "" {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

// leaderID returns the leader that this node follows or is, or "".
func (c *Cluster) leaderID() string {
	_, id := c.raft.LeaderWithID()
	if l := c.lastLeadership.Load(); string(id) == c.id && l != nil && l.term == c.raft.CurrentTerm() && !c.leads(l) {
		return ""
	}
	return string(id)
}

// onGreeting hears every greeting, before it is judged.
func (c *Cluster) onGreeting(g peer.Greeting) {
	them, mine := g.From, c.clusterID()
	switch {
	case mine != "" && slices.Contains(them.Former, mine):
		c.stopInFavourOf(them, "this node belongs to cluster "+mine+", which `regent cluster recover` has replaced")
	case mine != "" && them.Cluster != "" && them.Cluster != mine:
		if c.formedByMistake(g) {
			c.stopInFavourOf(them, "this node lost its data directory and has formed a cluster of its own, but its old cluster is still at work")
		}
	default:
		c.known.learn(them)
		if mine == "" && them.Cluster != "" {
			c.onMemberGreeting(g)
		}
	}
}

// rejoinGossip keeps gossip whole, and the members' addresses on disk. While nobody is missing it is silent.
func (c *Cluster) rejoinGossip() {
	var lastCluster string
	var lastTry time.Time
	for {
		changed := c.changes.next()
		alive := c.gossip.Alive()
		cluster := c.clusterID()
		if cluster != lastCluster {
			c.gossip.Announce()
			lastCluster, lastTry = cluster, time.Time{}
		}
		missing := slices.ContainsFunc(c.servers(), func(s raft.Server) bool { return alive[string(s.ID)].ID == "" })
		due := time.Since(lastTry) >= rejoinEvery
		for _, p := range c.peers() {
			// A newer boot means that the node has just been heard from, so there is no need to wait.
			if seen := alive[p.ID]; seen.ID == "" && (due || c.known.learntSince(p.ID, lastTry)) || seen.ID != "" && seen.Boot < p.Boot && due {
				c.gossip.Join(p.Addr)
			}
		}
		if due {
			lastTry = time.Now()
			if missing || len(c.servers()) == 0 {
				c.joinSeeds(alive)
			}
			c.known.prune(c.isMember)
		}
		c.savePeers()
		if !pause(c.ctx, rejoinEvery, changed) {
			return
		}
	}
}

func (b *knownNodes) learntSince(id string, t time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.nodes[id].learnt.After(t)
}

func (c *Cluster) joinSeeds(alive map[string]peer.Node) {
	known := map[string]bool{}
	for _, n := range alive {
		known[n.Addr] = true
	}
	for _, seed := range c.cfg.Join {
		if known[seed] {
			continue
		}
		go func() {
			addrs, _ := c.endpoint.Resolve(c.ctx, seed)
			for _, addr := range addrs {
				c.gossip.Join(addr.String())
			}
		}()
	}
}

func (c *Cluster) savePeers() {
	addrs := map[string]string{}
	for _, p := range c.peers() {
		addrs[p.ID] = p.Addr
	}
	c.identityMu.Lock()
	defer c.identityMu.Unlock()
	if id := c.store.Identity(); len(c.servers()) > 0 && !maps.Equal(id.Peers, addrs) && c.ctx.Err() == nil {
		id.Peers = addrs
		if err := c.store.SetIdentity(id); err != nil {
			c.fail(err)
		}
	}
}
