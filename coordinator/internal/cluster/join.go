package cluster

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"regent/coordinator/internal/peer"
)

// admission is the answer to a node that asks for its place in the cluster.
type admission struct {
	// Leader is set by a node that does not lead but knows who does.
	Leader *peer.Node `json:"leader,omitempty"`
	// Refusal says why the node cannot have a place, and Waiting why it has no vote yet.
	Refusal string `json:"refusal,omitempty"`
	Waiting string `json:"waiting,omitempty"`
	// Peers are the other members. Gossip never tells a newcomer of one that is down, and that one has not
	// heard of the newcomer, so without this the two could not find each other.
	Peers []peer.Node `json:"peers,omitempty"`
}

const (
	catchingUp = "catching up with the leader"
	removed    = "this node was removed from the cluster: stop it, or empty its data directory to let it join as a new node"
)

// keepMembership runs for the node's whole life, and has nothing to do while it is a voter with a leader.
func (c *Cluster) keepMembership() {
	if c.alone() && c.clusterID() != "" {
		c.checkLeaderNow() // Nobody else could be leading.
	}
	var since time.Time
	var logged string
	for {
		changed := c.changes.next()
		var why string
		switch voter := slices.Contains(c.voters(), c.id); {
		case c.clusterID() == "":
			why = c.form()
		case !voter || c.leaderID() == "":
			why = c.askAdmissionAgain(voter)
		}
		if old := c.waitingFor(); why != old {
			c.waiting.Store(&why)
			c.wakeWatcher()
			if withoutDetails(why) != withoutDetails(old) {
				since = time.Now()
			}
		}
		// A reason is logged once it has lasted, since an ordinary start passes through several.
		delay := loopInterval
		switch lasted := time.Since(since); {
		case why == "" && c.leaderID() != "":
			logged, delay = "", 4*loopInterval
		case why == "":
			logged = ""
		case lasted < 2*time.Second:
			delay = loopInterval / 3
		case withoutDetails(why) != logged:
			logged = withoutDetails(why)
			c.log.Warn("this node has no vote", "reason", why)
		}
		if !pause(c.ctx, delay, changed) {
			return
		}
	}
}

// withoutDetails is a reason without its details, which may change at each attempt.
func withoutDetails(why string) string {
	head, _, _ := strings.Cut(why, ";")
	return head
}

func (c *Cluster) waitingFor() string {
	if why := c.waiting.Load(); why != nil {
		return *why
	}
	return ""
}

// askAdmissionAgain is the step of a node that has a cluster, but no vote or no leader. A voter asks too: it may
// have been removed while it was away, and its calls are how a wiped node learns of the cluster.
func (c *Cluster) askAdmissionAgain(voter bool) string {
	if c.store.Retired(c.id) {
		return removed
	}
	members := c.peers()
	for id, addr := range c.store.Identity().Peers {
		if !c.isMember(id) {
			members = append(members, peer.Node{ID: id, Addr: addr})
		}
	}
	for id, n := range c.gossip.Alive() {
		if id != c.id && !c.isMember(id) && n.Cluster == c.clusterID() {
			members = append(members, n)
		}
	}
	caughtUp := false
	if !voter && c.leaderID() != "" {
		ctx, cancel := context.WithTimeout(c.ctx, askTimeout)
		caughtUp = c.Sync(ctx) == nil
		cancel()
		members = []peer.Node{c.known.node(c.leaderID())}
	}
	why := c.askAdmission(members, caughtUp)
	if voter && why != removed {
		return ""
	}
	return why
}

// askAdmission asks members for this node's place, and returns what it has to wait for.
func (c *Cluster) askAdmission(members []peer.Node, caughtUp bool) string {
	put := func(n peer.Node) admission {
		a, _ := ask[admission](c.ctx, c, peer.Target{Addr: n.Addr, ID: n.ID}, methodAdmit, caughtUp)
		for _, p := range a.Peers {
			if c.known.node(p.ID).Addr == "" {
				c.known.learn(p)
			}
		}
		return a
	}
	why := "waiting for the cluster to have a leader; if most of its nodes are lost for good, run `regent cluster recover` on a survivor"
	for _, a := range each(members, put) {
		if a.Leader != nil && !slices.ContainsFunc(members, func(n peer.Node) bool { return n.ID == a.Leader.ID }) {
			a = put(*a.Leader)
		}
		if a.Refusal != "" {
			return a.Refusal
		} else if a.Waiting != "" {
			why = a.Waiting
		}
	}
	return why
}

// admit takes a node one step further: in place of a wiped namesake, then a non-voter, then a voter.
func (c *Cluster) admit(ctx context.Context, n peer.Node, caughtUp bool) (admission, error) {
	if n.Cluster != "" && n.Cluster != c.clusterID() {
		return admission{}, fmt.Errorf("node %s is in another cluster", peer.Name(n.ID))
	}
	if c.store.Retired(n.ID) {
		return admission{Refusal: removed}, nil
	}
	l := c.leading()
	if l == nil {
		if leader := c.leaderID(); leader != "" && leader != c.id {
			return admission{Leader: new(c.known.node(leader))}, nil
		}
		return admission{}, nil
	}
	if !c.membersMu.TryLock() {
		return admission{Waiting: catchingUp}, nil
	}
	defer c.membersMu.Unlock()
	// The steps go on if the caller tires of waiting: it learns the outcome when it asks again.
	ctx = context.WithoutCancel(ctx)
	// A removal that is in the log but not yet applied must count too.
	if err := c.awaitApplied(ctx, l); err != nil || c.store.Retired(n.ID) {
		return admission{}, err
	}

	name, id := peer.Name(n.ID), raft.ServerID(n.ID)
	old, known := c.serverNamed(name)
	if known && old.ID != id {
		// One missed answer must not cost a running node its place, so gossip has a say too.
		was := c.known.node(string(old.ID))
		if _, alive := c.gossip.Alive()[was.ID]; alive && was.Addr != n.Addr || c.answers(ctx, was.ID) {
			return admission{Refusal: fmt.Sprintf("the cluster has a running node named %q, at %s: give this one another --name", name, was.Addr)}, nil
		}
		if err := c.reconfigure(ctx, l, func() raft.IndexFuture { return c.raft.RemoveServer(old.ID, 0, 0) }); err != nil {
			return admission{}, err
		}
		c.log.Warn("a node has returned with an empty data directory, and has no vote until it has caught up", "peer", name)
		known = false
	}
	var err error
	switch {
	case !known:
		if err = c.reconfigure(ctx, l, func() raft.IndexFuture { return c.raft.AddNonvoter(id, raft.ServerAddress(id), 0, 0) }); err == nil {
			c.log.Info("added a node, which will vote once it has caught up", "peer", name, "addr", n.Addr)
		}
	case old.Suffrage != raft.Voter && caughtUp:
		if err = c.reconfigure(ctx, l, func() raft.IndexFuture { return c.raft.AddVoter(id, raft.ServerAddress(id), 0, 0) }); err == nil {
			c.log.Info("a node has caught up and now votes", "peer", name)
		}
	}
	return admission{Waiting: catchingUp}, err
}
