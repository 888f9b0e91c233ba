// Package takeover has a follower take the leadership from a leader that cannot reach servers which the follower can,
// and so could neither read nor repoint them in a failover. Since the follower must also reach all that the leader
// does, the role cannot go round.
package takeover

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
	"regent/internal/poll"
)

const (
	round = time.Second
	// patience is for how long the leader must miss a server, so that it has had time to notice one that has just come back.
	patience = 2 * round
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
	// missedSince has the servers that the leader has missed in every round since some time.
	missedSince := map[string]time.Time{}
	for poll.Pause(ctx, round) {
		ctx, cancel := context.WithTimeout(ctx, roundLimit)
		now, before := time.Now(), missedSince
		missedSince = map[string]time.Time{}
		for _, addr := range missedByLeader(ctx, published, leader) {
			missedSince[addr] = cmp.Or(before[addr], now)
		}
		if missed := answeredMeanwhile(published, missedSince, now); len(missed) > 0 {
			clear(missedSince)
			log.Warn("asking for the leadership, since the leader cannot reach servers that this node can", "servers", missed)
			if err := leader.TransferLeadership(ctx, published.Cluster().Node); err != nil {
				log.Warn("the leader did not hand over", "error", err)
			}
		}
		cancel()
	}
}

// answeredMeanwhile returns the servers that the leader has missed for long enough, and that have answered this node in
// that time. Busy nodes differ without either being cut off: each finds some server slow, or a dead one later than the other.
func answeredMeanwhile(published *view.View, missedSince map[string]time.Time, now time.Time) (addrs []string) {
	if len(missedSince) == 0 {
		return nil
	}
	for _, g := range published.Groups() {
		for _, in := range g.Instances {
			if since, missed := missedSince[in.Addr]; missed && now.Sub(since) >= patience && in.LastReply.After(since) {
				addrs = append(addrs, in.Addr)
			}
		}
	}
	return addrs
}

// missedByLeader returns the servers that the leader does not reach, and this node may. It returns none if the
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
