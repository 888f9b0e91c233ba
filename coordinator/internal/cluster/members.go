package cluster

import (
	"context"
	"slices"
	"strings"

	"github.com/hashicorp/raft"

	"regent/coordinator/api"
	"regent/coordinator/internal/peer"
)

// reconfigure makes one change of membership. The caller holds membersMu.
func (c *Cluster) reconfigure(ctx context.Context, l *leadership, change func() raft.IndexFuture) error {
	return c.appendLog(ctx, l, c.commitLimit(), func() error { return change().Error() })
}

// awaitApplied waits until all that is in the leader's log has been applied.
func (c *Cluster) awaitApplied(ctx context.Context, l *leadership) error {
	ctx, cancel := context.WithTimeout(ctx, c.commitLimit())
	defer cancel()
	if c.store.Await(ctx, c.raft.LastIndex()) != nil || !c.leads(l) {
		return errNotLeader
	}
	return nil
}

func (c *Cluster) serverNamed(name string) (raft.Server, bool) {
	for _, s := range c.servers() {
		if peer.Name(string(s.ID)) == name {
			return s, true
		}
	}
	return raft.Server{}, false
}

func (c *Cluster) errNoSuchNode(name string) error {
	var names []string
	for _, s := range c.servers() {
		names = append(names, peer.Name(string(s.ID)))
	}
	slices.Sort(names)
	return api.Errorf(api.CodeNotFound, "the cluster has no node %q: its nodes are %s", name, strings.Join(names, ", "))
}

// answers asks a node directly, since gossip's opinion may be seconds old.
func (c *Cluster) answers(ctx context.Context, id string) bool {
	if id == c.id {
		return true
	}
	_, err := c.askTerm(ctx, id)
	return err == nil
}

func (c *Cluster) remove(ctx context.Context, l *leadership, name string) error {
	c.membersMu.Lock()
	defer c.membersMu.Unlock()
	s, known := c.serverNamed(name)
	if !known {
		return c.errNoSuchNode(name)
	}
	if s.Suffrage == raft.Voter {
		if err := c.checkRemoval(ctx, string(s.ID)); err != nil {
			return err
		}
	}
	if string(s.ID) == c.id {
		if err := c.handOver(ctx, l, ""); err != nil {
			return err
		}
		return errElsewhere
	}
	if err := c.reconfigure(ctx, l, func() raft.IndexFuture { return c.raft.RemoveServer(s.ID, 0, 0) }); err != nil {
		return err
	}
	c.log.Info("removed a node", "peer", name)
	return nil
}

func (c *Cluster) checkRemoval(ctx context.Context, id string) error {
	rest := slices.DeleteFunc(c.voters(), func(v string) bool { return v == id })
	if len(rest) == 0 {
		return api.Errorf(api.CodeRefused, "%s is the only voter: add another node first", peer.Name(id))
	}
	var down []string
	for i, up := range each(rest, func(v string) bool { return c.answers(ctx, v) }) {
		if !up {
			down = append(down, peer.Name(rest[i]))
		}
	}
	if up, need := len(rest)-len(down), majority(len(rest)); up < need {
		return api.Errorf(api.CodeRefused, "removing %s would break the quorum: of the %d voters left, %d must be up and only %d would be. First start or remove %s",
			peer.Name(id), len(rest), need, up, strings.Join(down, ", "))
	}
	return nil
}

// handOver gives leadership to the named voter, or with no name to the first that has the whole log. It
// returns once another node leads.
func (c *Cluster) handOver(ctx context.Context, l *leadership, to string) error {
	if to == c.cfg.Name || to == "" && !c.leads(l) {
		return nil
	}
	candidates := slices.DeleteFunc(c.voters(), func(v string) bool { return v == c.id })
	if to != "" {
		s, known := c.serverNamed(to)
		if !known {
			return c.errNoSuchNode(to)
		} else if s.Suffrage != raft.Voter {
			return api.Errorf(api.CodeRefused, "%s has no vote yet: wait until it has caught up", to)
		}
		candidates = []string{string(s.ID)}
	}
	ctx, cancel := context.WithTimeout(ctx, c.leaderWait())
	defer cancel()
	// Raft allows a handover one election time-out, which a busy machine can miss.
	for c.leads(l) && ctx.Err() == nil {
		successor := c.firstCurrent(ctx, candidates)
		if successor == "" && c.leads(l) {
			if to == "" {
				return api.Errorf(api.CodeRefused, "no other voter is up and current, so %s stays the leader", c.cfg.Name)
			}
			return api.Errorf(api.CodeRefused, "%s is down or behind, so %s stays the leader", to, c.cfg.Name)
		}
		if wait(ctx, func() error {
			return c.raft.LeadershipTransferToServer(raft.ServerID(successor), raft.ServerAddress(successor)).Error()
		}) != nil {
			pause(ctx, loopInterval/10, nil)
		}
	}
	for {
		changed := c.changes.next()
		leader := c.leaderID()
		switch {
		case leader != "" && leader != c.id && (to == "" || peer.Name(leader) == to):
			return nil
		case leader != "" && to != "" && ctx.Err() == nil:
			return errElsewhere
		case leader != "" || !pause(ctx, loopInterval, changed):
			return api.Errorf(api.CodeOutcomeUnknown, "the handover did not finish: see who leads with `regent cluster members`, and try again")
		}
	}
}

// firstCurrent returns the first of ids to have applied all that this node has, or "". A handover to any
// other would hold up commits until it timed out.
func (c *Cluster) firstCurrent(ctx context.Context, ids []string) string {
	found := make(chan string, len(ids))
	for _, id := range ids {
		go func() {
			if _, err := ask[struct{}](ctx, c, c.known.target(id), methodAwait, c.store.Index()); err != nil {
				id = ""
			}
			found <- id
		}()
	}
	for range ids {
		if id := <-found; id != "" {
			return id
		}
	}
	return ""
}
