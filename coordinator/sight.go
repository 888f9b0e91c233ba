package coordinator

import (
	"context"
	"slices"
	"time"

	"regent/coordinator/api"
)

// sightRounds is for how many seconds in a row a follower must see more than the leader before it takes
// over, so that the leader has had time to notice a server that has just come back.
const sightRounds = 3

// relieveBlindLeader takes the leadership from a leader that cannot reach servers which this node can, and
// so could neither read nor repoint them in a failover. Since this node must also reach all that the
// leader does, the role cannot go round.
func (n *Node) relieveBlindLeader() {
	each := time.NewTicker(time.Second)
	defer each.Stop()
	for rounds := 0; ; {
		select {
		case <-n.ctx.Done():
			return
		case <-each.C:
		}
		ctx, cancel := context.WithTimeout(n.ctx, commitLimit)
		missed := n.missedByLeader(ctx)
		if rounds++; len(missed) == 0 {
			rounds = 0
		} else if rounds >= sightRounds {
			rounds = 0
			n.log.Warn("asking for the leadership, since the leader cannot reach servers that this node can", "servers", missed)
			if err := n.cluster.TransferLeadership(ctx, n.config.Name); err != nil {
				n.log.Warn("the leader did not hand over", "error", err)
			}
		}
		cancel()
	}
}

// missedByLeader returns the servers that this node reaches and the leader does not. It returns none if the
// leader reaches one that this node does not.
func (n *Node) missedByLeader(ctx context.Context) []string {
	c := n.board.Cluster()
	voter := slices.ContainsFunc(c.Nodes, func(node api.Node) bool { return node.Name == c.Node && node.Voter })
	if !voter || c.Leader == c.Node || !n.board.InTouch() {
		return nil
	}
	leader, err := operations{n}.forward(ctx, "sight", call{})
	if err != nil {
		return nil
	}
	for _, addr := range n.unreached() {
		i, found := slices.BinarySearch(leader.Unreached, addr)
		if !found {
			return nil
		}
		leader.Unreached = slices.Delete(leader.Unreached, i, i+1)
	}
	return leader.Unreached
}

// unreached returns, in order, the servers that do not serve this node.
func (n *Node) unreached() (addrs []string) {
	for _, g := range n.board.Groups() {
		for _, in := range g.Instances {
			if in.State == "down" || in.State == "unreachable" || in.State == "denied" {
				addrs = append(addrs, in.Addr)
			}
		}
	}
	slices.Sort(addrs)
	return addrs
}
