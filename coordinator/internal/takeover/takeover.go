// Package takeover has a follower take the leadership from a leader that cannot reach servers which the follower can,
// and so could neither read nor repoint them in a failover. Since the follower must also reach all that the leader
// does, the role cannot go round.
package takeover

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
	"regent/internal/poll"
)

const (
	// rounds is for how many seconds in a row a follower must reach more than the leader before it takes
	// over, so that the leader has had time to notice a server that has just come back.
	rounds = 3
	// roundLimit bounds the question to the leader together with the handover.
	roundLimit = 5 * time.Second
)

// Leader is the leader, as a follower reaches it.
type Leader interface {
	// UnreachedByLeader returns what Unreached returns on the leader.
	UnreachedByLeader(ctx context.Context) ([]string, error)
	TransferLeadership(ctx context.Context, to string) error
}

// Run compares this node with the leader each second, until ctx ends.
func Run(ctx context.Context, published *view.View, leader Leader, log *slog.Logger) {
	for inARow := 0; poll.Pause(ctx, time.Second); {
		ctx, cancel := context.WithTimeout(ctx, roundLimit)
		missed := missedByLeader(ctx, published, leader)
		if inARow++; len(missed) == 0 {
			inARow = 0
		} else if inARow >= rounds {
			inARow = 0
			log.Warn("asking for the leadership, since the leader cannot reach servers that this node can", "servers", missed)
			if err := leader.TransferLeadership(ctx, published.Cluster().Node); err != nil {
				log.Warn("the leader did not hand over", "error", err)
			}
		}
		cancel()
	}
}

// missedByLeader returns the servers that this node reaches and the leader does not. It returns none if the
// leader reaches one that this node does not.
func missedByLeader(ctx context.Context, published *view.View, leader Leader) []string {
	c := published.Cluster()
	voter := slices.ContainsFunc(c.Nodes, func(node api.Node) bool { return node.Name == c.Node && node.Voter })
	if !voter || c.Leader == c.Node || !published.InTouch() {
		return nil
	}
	missed, err := leader.UnreachedByLeader(ctx)
	if err != nil {
		return nil
	}
	for _, addr := range Unreached(published) {
		i, found := slices.BinarySearch(missed, addr)
		if !found {
			return nil
		}
		missed = slices.Delete(missed, i, i+1)
	}
	return missed
}

// Unreached returns, in order, the servers that do not serve this node.
func Unreached(published *view.View) (addrs []string) {
	for _, g := range published.Groups() {
		for _, in := range g.Instances {
			if in.State == "down" || in.State == "unreachable" || in.State == "denied" {
				addrs = append(addrs, in.Addr)
			}
		}
	}
	slices.Sort(addrs)
	return addrs
}
