package coordinator

import (
	"cmp"
	"context"

	"regent/coordinator/api"
	"regent/coordinator/internal/operations"
	"regent/coordinator/internal/takeover"
)

// startOperations makes the service for operators' requests, and starts the two that a node makes by itself: for the
// groups in its file, and for the leadership if it reaches more servers than the leader.
func (n *Node) startOperations() {
	c := n.config
	n.operations = &operations.Service{
		Name: c.Name, Host: cmp.Or(c.Advertise, c.Bind), Cluster: n.cluster, ClusterStatus: n.clusterStatus,
		Groups: n.groups, View: n.published, Machines: &n.machines, Log: c.Logger,
	}
	n.run(func(ctx context.Context) { n.operations.AddConfigured(ctx, c.Groups) })
	n.run(func(ctx context.Context) { takeover.Run(ctx, n.published, n.operations, c.Logger) })
}

// serveCall carries out a request that some node has forwarded to this one as the leader.
func (n *Node) serveCall(ctx context.Context, method string, body []byte) ([]byte, error) {
	if !n.ready() {
		return nil, api.Errorf(api.CodeUnavailable, "the leader is stopping, and nothing was done; try again")
	}
	return n.operations.Serve(ctx, method, body)
}
