package coordinator

import (
	"regent/coordinator/internal/cluster"
	"regent/raftstore"
)

// Recover is the way out when a majority of the nodes is lost for good. It turns the data directory of
// a stopped node into that of a new cluster of one, and returns the names of its groups, which start
// paused. A node of the old cluster that meets the new one stops, and must be emptied to join it.
func Recover(dataDir string) (groups []string, err error) { return raftstore.Recover(dataDir) }

// ErrLeftCluster comes from Failed when the node was a cluster of one, and has found that another cluster with
// its secret watches its master. Once it is closed, Rejoin starts it as a node that joins that cluster.
var ErrLeftCluster = cluster.ErrLeft

// Rejoin is Start after ErrLeftCluster. The node's former state is kept within its data directory.
func Rejoin(config Config) (*Node, error) {
	aside, err := raftstore.SetAside(config.DataDir)
	if err != nil {
		return nil, err
	}
	n, err := Start(config)
	if err == nil {
		n.config.Logger.Warn("this node was a cluster of one, and joins the other that watches its master; that cluster's settings and history count", "former_state", aside)
	}
	return n, err
}
