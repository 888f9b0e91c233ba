package coordinator

import "regent/raftstore"

// Recover is the way out when a majority of the nodes is lost for good. It turns the data directory of
// a stopped node into that of a new cluster of one, and returns the names of its groups, which start
// paused. A node of the old cluster that meets the new one stops, and must be emptied to join it.
func Recover(dataDir string) (groups []string, err error) { return raftstore.Recover(dataDir) }
