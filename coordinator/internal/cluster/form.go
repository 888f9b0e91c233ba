package cluster

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"regent/coordinator/internal/peer"
	"regent/coordinator/internal/rendezvous"
	"regent/raftstore"
)

// pledgeDuration is how long a node keeps itself for one founder, which needs far less to write its log.
const pledgeDuration = 5 * time.Second

// formation is the state of a node that belongs to no cluster yet.
//
// A cluster is founded by one node, which alone writes the first configuration. It does so only when
// enough empty nodes have met, none knows of an existing cluster, and each has pledged itself to that
// founder and no other. The others take the cluster's id when its leader first sends them its log.
type formation struct {
	started time.Time

	mu sync.Mutex
	// existing holds the addresses at which a cluster's member was met. One that falls silent still
	// counts: only an empty node at that address shows that the cluster is gone.
	existing map[string]bool
	// surveyed is set once every address has been tried, and ready while enough nodes answer.
	surveyed, ready bool
	founder         string
	pledged         time.Time
	// founding is set from when this node asks for pledges until it has founded or given up.
	founding bool
}

// hello is a node's answer to one that is looking for a cluster.
type hello struct {
	Node peer.Node `json:"node"`
	// Ready means that the node would found a cluster itself.
	Ready bool `json:"ready,omitempty"`
	// Idle means that the node has founded nothing, and will use no pledge that it has been given so far.
	Idle bool `json:"idle,omitempty"`
}

func (c *Cluster) hello() hello {
	f := &c.formation
	f.mu.Lock()
	defer f.mu.Unlock()
	return hello{Node: c.self(), Ready: f.ready, Idle: !f.founding && len(c.servers()) == 0}
}

func (f *formation) note(addr string, exists bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.existing == nil {
		f.existing = map[string]bool{}
	}
	if f.existing[addr] = true; !exists {
		delete(f.existing, addr)
	}
}

func (f *formation) known() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Sorted(maps.Keys(f.existing))
}

// waitedForOldCluster reports whether a cluster that this node belonged to before it was wiped has had time to
// call. That is all that protects a node with neither --join nor a group in its file.
func (c *Cluster) waitedForOldCluster() bool {
	return time.Since(c.formation.started) >= 2*loopInterval+c.cfg.ElectionTimeout
}

func (c *Cluster) pledge(founder string) bool {
	f := &c.formation
	f.mu.Lock()
	defer f.mu.Unlock()
	if c.clusterID() != "" || !c.waitedForOldCluster() || !f.surveyed || len(f.existing) > 0 || f.founder != founder && time.Since(f.pledged) < pledgeDuration {
		return false
	}
	f.founder, f.pledged = founder, time.Now()
	return true
}

// release ends a pledge whose founder has given up. Left to run out, it would hold up the next founder. A
// pledge made since the survey began may be of a later attempt than the founder's answer.
func (f *formation) release(s survey) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if s.empty[f.founder].Idle && f.pledged.Before(s.began) {
		f.founder, f.pledged = "", time.Time{}
	}
}

func (f *formation) setFounding(founding bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.founding = founding
}

// onMemberGreeting handles a member of a cluster that greets this node while it has none. A cluster that wants a
// node of another name has merely found a stranger at an old address.
func (c *Cluster) onMemberGreeting(g peer.Greeting) {
	if peer.Name(g.To) != c.cfg.Name {
		return
	}
	c.formation.note(g.From.Addr, true)
	if g.Kind != peer.Raft || g.To != c.id {
		return
	}
	c.identityMu.Lock()
	defer c.identityMu.Unlock()
	if id := c.store.Identity(); id.Cluster == "" && len(c.servers()) == 0 {
		id.Cluster, id.Former, id.Peers = g.From.Cluster, g.From.Former, map[string]string{g.From.ID: g.From.Addr}
		c.saveCluster(id, "joined the cluster")
	}
}

// saveCluster saves an identity that names a cluster. The caller holds identityMu.
func (c *Cluster) saveCluster(id raftstore.Identity, msg string) {
	if err := c.store.SetIdentity(id); err != nil {
		c.fail(err)
		return
	}
	c.log.Info(msg, "cluster", id.Cluster)
	c.wakeWatcher()
}

// survey is one round of asking who is there.
type survey struct {
	// empty holds the nodes without a cluster, this one included, and members those with one.
	empty   map[string]hello
	members []peer.Node
	// silent says why each address of --join gave no answer.
	silent []string
	// heard is what had come through Redis when the survey began, and unreached has those of its nodes
	// that did not answer.
	began     time.Time
	heard     rendezvous.Findings
	unreached []unreached
}

func (c *Cluster) survey() survey {
	s := survey{began: time.Now(), heard: c.cfg.Discovery.findings()}
	if len(c.cfg.Join) > 0 && c.cfg.Expect > 0 {
		// The number is of the nodes that join leads to. Others must not stand in for one that is silent.
		s.heard.Nodes = slices.DeleteFunc(slices.Clone(s.heard.Nodes), func(a rendezvous.Announcement) bool { return a.Cluster == "" })
	}
	addrs := slices.Concat(c.cfg.Join, c.formation.known())
	for _, a := range s.heard.Nodes {
		addrs = append(addrs, a.Addr)
	}
	for _, n := range c.gossip.Alive() {
		addrs = append(addrs, n.Addr)
	}
	slices.Sort(addrs)
	own := c.self().Addr
	addrs = slices.DeleteFunc(slices.Compact(addrs), func(addr string) bool { return addr == own })

	s.empty = map[string]hello{c.id: c.hello()}
	answers := map[string]result[[]hello]{}
	for i, r := range each(addrs, c.greetAll) {
		answers[addrs[i]] = r
		if len(r.value) == 0 && slices.Contains(c.cfg.Join, addrs[i]) {
			s.silent = append(s.silent, fmt.Sprintf("%s (%v)", addrs[i], r.err))
		}
		for _, h := range r.value {
			if h.Node.ID == c.id {
				continue
			}
			c.formation.note(h.Node.Addr, h.Node.Cluster != "")
			if h.Node.Cluster == "" {
				s.empty[h.Node.ID] = h
			} else {
				s.members = append(s.members, h.Node)
			}
		}
	}
	s.unreached = unreachedOf(s.heard.Nodes, answers)
	return s
}

// greetAll asks every address that a name stands for, since one name may cover the whole cluster.
func (c *Cluster) greetAll(addr string) (all result[[]hello]) {
	addrs, err := c.endpoint.Resolve(c.ctx, addr)
	all.err = err
	for _, a := range addrs {
		h, err := ask[hello](c.ctx, c, peer.Target{Addr: a.String()}, methodHello, nil)
		if err != nil {
			all.err = err
		} else {
			all.value = append(all.value, h)
		}
	}
	return all
}

// form takes one step toward a cluster, and returns what it is waiting for.
func (c *Cluster) form() string {
	if len(c.servers()) > 0 {
		c.foundCluster(nil)
		return ""
	}
	s := c.survey()
	existing := c.formation.known()
	lacking := c.whyTooFew(s)
	f := &c.formation
	f.release(s)
	f.mu.Lock()
	f.surveyed, f.ready = !s.heard.Listening && s.heardCluster() == "", lacking == "" && len(existing) == 0
	f.mu.Unlock()
	switch {
	case len(s.members) > 0:
		if members := s.chosen(); len(members) > 0 {
			return c.askAdmission(members, false)
		}
		return listening
	case len(existing) > 0:
		return fmt.Sprintf("waiting for the cluster that it met at %s to answer again", strings.Join(existing, ", "))
	case lacking != "":
		return lacking
	}
	// Pledges make it safe for anyone to try. Leaving it to the first in order makes it succeed.
	ids := slices.Sorted(maps.Keys(s.empty))
	first := ids[slices.IndexFunc(ids, func(id string) bool { return id == c.id || s.empty[id].Ready })]
	if first == c.id {
		f.setFounding(true)
		defer f.setFounding(false)
		if granted, err := c.gatherPledges(ids); granted {
			c.foundCluster(ids)
		} else if err != nil {
			return "forming a new cluster; " + err.Error()
		}
	}
	return "forming a new cluster"
}

// whyTooFew says why the nodes that answered are not enough for a new cluster, if so.
func (c *Cluster) whyTooFew(s survey) string {
	names := map[string]string{}
	for _, id := range slices.Sorted(maps.Keys(s.empty)) {
		name, addr := peer.Name(id), s.empty[id].Node.Addr
		if other, taken := names[name]; taken {
			return fmt.Sprintf("the nodes at %s and %s are both named %q: give each its own --name", other, addr, name)
		}
		names[name] = addr
	}
	expect := c.cfg.Expect
	if expect == 0 {
		// A silent node may hold a cluster's state. Redis cannot tell: one that is stopped says nothing there.
		expect = len(s.empty) + len(s.silent)
	}
	// Two sets that hear each other through Redis, but cannot connect, must not both be enough.
	expect = max(expect, c.cfg.Discovery.Quorum, majority(len(s.empty)+len(s.unreached)))
	switch cluster := s.heardCluster(); {
	case cluster != "":
		return cluster
	case s.heard.Listening:
		return listening
	case len(s.empty) >= expect:
		return ""
	}
	why := []string{fmt.Sprintf("waiting for %d nodes to form a cluster, and has met %d", expect, len(s.empty))}
	silent := s.silent
	for _, u := range s.unreached {
		silent = append(silent, u.String())
	}
	if len(silent) > 0 {
		why = append(why, "no answer from "+strings.Join(silent, ", "))
	}
	if len(s.silent) > 0 && c.cfg.Expect == 0 {
		why = append(why, "if a node is gone for good, give --join without it, or delete its known-sentinel line")
	}
	if d := c.cfg.Discovery; len(s.empty) < d.Quorum {
		why = append(why, fmt.Sprintf("the group %s has a quorum of %d, so fewer nodes could never fail it over: start more, or lower the quorum", d.Group, d.Quorum))
	}
	return strings.Join(append(why, s.heard.Problems...), "; ")
}

// gatherPledges asks in one order and stops at a refusal, so two founders cannot each hold a part.
func (c *Cluster) gatherPledges(ids []string) (granted bool, err error) {
	began := time.Now()
	for _, id := range ids {
		if to := c.known.target(id); id == c.id {
			granted = c.pledge(id)
		} else if granted, err = ask[bool](c.ctx, c, to, methodPledge, nil); err != nil {
			return false, fmt.Errorf("node %s cannot be reached at %s, which it advertises (%w): check its --advertise", peer.Name(id), to.Addr, err)
		}
		if !granted {
			return false, nil
		}
	}
	return time.Since(began) < pledgeDuration/2, nil
}

// foundCluster writes the first configuration and then the cluster's id. With no ids it only finishes a
// founding that a crash cut between the two.
func (c *Cluster) foundCluster(ids []string) {
	c.identityMu.Lock()
	defer c.identityMu.Unlock()
	id := c.store.Identity()
	if id.Cluster != "" {
		return
	}
	var first raft.Configuration
	for _, id := range ids {
		first.Servers = append(first.Servers, raft.Server{ID: raft.ServerID(id), Address: raft.ServerAddress(id)})
	}
	if len(ids) > 0 {
		if err := wait(c.ctx, func() error { return c.raft.BootstrapCluster(first).Error() }); err != nil {
			c.fail(fmt.Errorf("cannot form a cluster in %s (%w): empty that directory and start again", c.cfg.DataDir, err))
			return
		}
	}
	id.Cluster = raftstore.NewClusterID()
	c.saveCluster(id, "formed a new cluster")
	c.checkLeaderNow()
}

// checkLeaderNow makes a follower look now at how long its leader has been silent, and not at its next timer.
// Raft does that when its time-out is lowered.
func (c *Cluster) checkLeaderNow() {
	conf := c.raft.ReloadableConfig()
	for _, timeout := range []time.Duration{c.cfg.ElectionTimeout + 1, c.cfg.ElectionTimeout} {
		conf.HeartbeatTimeout, conf.ElectionTimeout = timeout, timeout
		_ = c.raft.ReloadConfig(conf) // Both values are valid.
	}
}

// formedByMistake reports whether the greeting, from another cluster, shows that this node should not have
// founded its own: it is alone, and a leader is looking here for a member of its name.
func (c *Cluster) formedByMistake(g peer.Greeting) bool {
	return g.Leading && peer.Name(g.To) == c.cfg.Name && len(c.servers()) == 1 && !slices.Contains(c.store.Identity().Former, g.From.Cluster)
}

// stopInFavourOf stops this node in favour of the cluster of another. The data directory keeps that, or a later
// start, out of the other's reach, would have two clusters act on the same servers.
func (c *Cluster) stopInFavourOf(to peer.Node, why string) {
	c.identityMu.Lock()
	defer c.identityMu.Unlock()
	if c.faulty.Load() || c.ctx.Err() != nil {
		return
	}
	id := c.store.Identity()
	id.Successor = to.Cluster
	c.fail(errors.Join(fmt.Errorf("%s, says node %s at %s: empty %s and start again with --join, and the node will join cluster %s",
		why, peer.Name(to.ID), to.Addr, c.cfg.DataDir, to.Cluster), c.store.SetIdentity(id)))
}
