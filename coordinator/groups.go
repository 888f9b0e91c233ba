package coordinator

import (
	"regent/coordinator/internal/fleet"
	"regent/coordinator/internal/redislink"
)

// openGroups makes the fleet, which the log fills as the cluster starts.
func (n *Node) openGroups() {
	redislink.LogTo(n.config.Logger)
	n.groups = fleet.New(n.published, &n.machines, n.config.Logger)
}

// startGroups begins to probe the servers, and to fail the groups over whenever this node leads.
func (n *Node) startGroups() {
	n.groups.Attach(n.cluster, n.discovery.Hear)
	n.run(n.groups.Run)
}
