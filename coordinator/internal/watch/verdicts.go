package watch

import (
	"time"

	"regent/coordinator/api"
	"regent/failover"
)

// TakeVerdict takes another node's verdict on the master. The zero Verdict withdraws its last.
func (g *Group) TakeVerdict(node string, v failover.Verdict) {
	g.mu.Lock()
	defer g.mu.Unlock()
	old := g.verdicts[node]
	if g.verdicts[node] = v; v == (failover.Verdict{}) {
		delete(g.verdicts, node)
	}
	if epoch := g.stored.State.Epoch; (v.Epoch == epoch || old.Epoch == epoch) && !g.masterless {
		g.requestReview(time.Now())
	}
}

// shareVerdict sends the other nodes this one's verdict if it has changed. That never waits for a turn or a commit.
func (g *Group) shareVerdict(now time.Time) {
	var v failover.Verdict
	if !g.stopped() {
		v = g.watcher.Verdict(now)
	}
	if v != g.own {
		g.own = v
		g.config.Node.ShareVerdict(g.name, v)
	}
}

// circumstances counts only the verdicts of Raft voters.
func (g *Group) circumstances(node NodeState, now time.Time) failover.Circumstances {
	c := failover.Circumstances{
		Apart: node.Apart, SentinelMaster: g.listener.sentinelMaster(now),
		Owner: func(key string) string { return node.Owner(g.name, key) },
	}
	if change := g.stored.State.Change; change != nil {
		c.GatewaysBusy = g.gateways.busy(change.ID, now)
	}
	for _, n := range node.Cluster.Nodes {
		if !n.Voter {
			continue
		}
		c.Voters++
		if !n.Alive && node.Cluster.Leader != "" {
			c.VotersDown++
		}
		if v, ok := g.verdicts[n.Name]; ok && n.Name != node.Cluster.Node {
			c.Verdicts = append(c.Verdicts, v)
		}
	}
	return c
}

// publicVerdicts returns every node's verdict on the present master, this node's among them.
func (g *Group) publicVerdicts(cluster api.Cluster, now time.Time) []api.Verdict {
	list := []api.Verdict{}
	for _, n := range cluster.Nodes {
		v := g.verdicts[n.Name]
		if n.Name == cluster.Node {
			v = g.watcher.Verdict(now)
		}
		if v.Epoch == g.stored.State.Epoch {
			list = append(list, api.Verdict{Node: n.Name, Down: v.Down, Refused: v.Refused})
		}
	}
	return list
}
