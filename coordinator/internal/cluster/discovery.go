package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"regent/coordinator/internal/peer"
	"regent/coordinator/internal/rendezvous"
	"regent/internal/address"
)

// Discovery is what the groups in a node's file add to the forming of a cluster. It may be zero.
type Discovery struct {
	// Quorum is the highest of their quorums, that of Group. No smaller cluster is formed.
	Quorum int
	Group  string
	// Findings, if set, returns what has been heard through their masters.
	Findings func() rendezvous.Findings
}

func (d Discovery) findings() rendezvous.Findings {
	if d.Findings == nil {
		return rendezvous.Findings{}
	}
	return d.Findings()
}

// Self returns this node as it describes itself to others.
func (c *Cluster) Self() peer.Node { return c.self() }

// Size returns how many nodes the cluster has, voting or not.
func (c *Cluster) Size() int { return len(c.servers()) }

// Greet returns why the node at addr does not take this one's calls, if so.
func (c *Cluster) Greet(addr string) error {
	_, err := ask[hello](c.ctx, c, peer.Target{Addr: addr}, methodHello, nil)
	return err
}

// ErrLeft is what Failed delivers after Leave.
var ErrLeft = errors.New("this node has given up its cluster of one for another that watches the same master")

// Leave stops this node if it is the whole cluster, and reports whether it has.
func (c *Cluster) Leave() bool {
	c.membersMu.Lock()
	defer c.membersMu.Unlock()
	if c.Size() != 1 {
		return false
	}
	c.fail(ErrLeft)
	return true
}

// Unformed reports whether this node has looked for a cluster, and knows of none.
func (c *Cluster) Unformed() bool {
	f := &c.formation
	f.mu.Lock()
	defer f.mu.Unlock()
	return c.clusterID() == "" && f.surveyed && len(f.existing) == 0
}

// unreached is a node that was heard through Redis, and did not answer at its address.
type unreached struct {
	rendezvous.Announcement
	err error
}

func (u unreached) String() string {
	if address.LoopbackHost(address.Host(u.Addr)) {
		return fmt.Sprintf("the node that announces %s (%v: if it is on another machine, give every node a secret and an address to advertise)", u.Addr, u.err)
	}
	return fmt.Sprintf("the node that announces %s (%v)", u.Addr, u.err)
}

// unreachedOf takes the answers by address. A node at whose address another answers has been replaced by
// it, unless the address is loopback or this node's own.
func unreachedOf(heard []rendezvous.Announcement, answers map[string]result[[]hello]) (list []unreached) {
	for _, a := range heard {
		r := answers[a.Addr]
		found := slices.ContainsFunc(r.value, func(h hello) bool { return rendezvous.Token(h.Node.ID) == a.Token })
		if !found && (len(r.value) == 0 || address.LoopbackHost(address.Host(a.Addr))) {
			list = append(list, unreached{a, cmp.Or(r.err, errors.New("another node has that address here"))})
		}
	}
	return list
}

const listening = "listening for other nodes through Redis"

// chosen returns the members of the one cluster to join, where several answered: the one for which the others
// would leave. A cluster of one that is joined can no longer leave, so it waits until all have been heard.
func (s survey) chosen() []peer.Node {
	mayLeave := func(n peer.Node) int {
		if slices.ContainsFunc(s.heard.Nodes, func(a rendezvous.Announcement) bool { return a.MayLeave && a.Cluster == n.Cluster }) {
			return 1
		}
		return 0
	}
	// A cluster that a recovery has replaced may still have members that do not know it.
	members := slices.DeleteFunc(slices.Clone(s.members), func(n peer.Node) bool {
		return slices.ContainsFunc(s.members, func(other peer.Node) bool { return slices.Contains(other.Former, n.Cluster) })
	})
	if len(members) == 0 {
		return nil
	}
	best := slices.MinFunc(members, func(a, b peer.Node) int { return cmp.Or(mayLeave(a)-mayLeave(b), cmp.Compare(a.Cluster, b.Cluster)) })
	if mayLeave(best) == 1 && s.heard.Listening {
		return nil
	}
	return slices.DeleteFunc(members, func(n peer.Node) bool { return n.Cluster != best.Cluster })
}

// heardCluster says what to wait for if a cluster watches this node's master, and cannot be reached.
func (s survey) heardCluster() string {
	for _, u := range s.unreached {
		if u.Cluster != "" {
			return fmt.Sprintf("waiting to reach the cluster %s, which watches the same master; no answer from %s", u.Cluster, u)
		}
	}
	return ""
}
