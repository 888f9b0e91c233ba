package coordinator

import (
	"context"

	"regent/coordinator/internal/cluster"
	"regent/coordinator/internal/status"
)

// startCluster starts Raft and gossip, which feed the groups, and shows how the nodes stand.
func (n *Node) startCluster(secret string) (err error) {
	c, changed := n.config, make(chan struct{}, 1)
	n.cluster, err = cluster.Start(cluster.Config{
		Name: c.Name, Bind: c.Bind, Advertise: c.Advertise, DataDir: c.DataDir,
		Port: c.Port, HTTPPort: c.HTTPPort, PeerPort: c.PeerPort,
		Join: c.Join, Expect: c.Expect, Discovery: n.discovery.ForCluster(), Secret: secret,
		ElectionTimeout: c.ElectionTimeout, Version: c.Version, Logger: c.Logger,
	}, cluster.Handlers{
		Applied: n.groups.Applied, Verdict: n.groups.Verdict, Current: n.groups.Current, Undecided: n.published.SetUndecided,
		Lead: n.lead, Call: n.serveCall,
		Changed: func() {
			select {
			case changed <- struct{}{}:
			default:
			}
		},
	})
	if err != nil {
		return err
	}
	n.clusterStatus = status.NewCluster(n.published, n.cluster.Status)
	n.run(func(ctx context.Context) { n.clusterStatus.Follow(ctx, changed) })
	n.run(func(ctx context.Context) { n.machines.Follow(ctx, n.published.Cluster) })
	n.run(func(ctx context.Context) {
		select {
		case <-ctx.Done():
		case err := <-n.cluster.Failed():
			n.fail(err)
		}
	})
	return nil
}

func (n *Node) lead(ctx context.Context, clusterID string, term uint64) {
	if n.ready() {
		// The groups' first decisions count the voters that are in the view.
		n.clusterStatus.Publish()
		n.groups.Lead(ctx, clusterID, term)
	}
}
