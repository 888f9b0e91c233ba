package api

// Cluster is one node's picture of the coordinators.
type Cluster struct {
	// ID names this incarnation of the cluster, and is empty until it has formed.
	ID string `json:"id"`
	// Node is the node that answered.
	Node string `json:"node"`
	// Leader is empty while there is none.
	Leader string `json:"leader"`
	Term   uint64 `json:"term"`
	// Nodes is sorted by name.
	Nodes []Node `json:"nodes"`
	// FailureTolerance is how many more voters may fail before the quorum is lost.
	FailureTolerance int    `json:"failure_tolerance"`
	CommitIndex      uint64 `json:"commit_index"`
	AppliedIndex     uint64 `json:"applied_index"`
	// Waiting says what a node that is not yet in a cluster is waiting for.
	Waiting string `json:"waiting,omitempty"`
}

// Node is one coordinator.
type Node struct {
	Name string `json:"name"`
	// ID is 40 hexadecimal digits, stable for a name: the node's run id on the Sentinel port.
	ID string `json:"id"`
	// Role is leader, follower, or joining for a node that has no vote yet.
	Role         string `json:"role"`
	Voter        bool   `json:"voter"`
	Alive        bool   `json:"alive"`
	PeerAddr     string `json:"peer_addr"`
	HTTPAddr     string `json:"http_addr,omitempty"`
	SentinelAddr string `json:"sentinel_addr,omitempty"`
	Version      string `json:"version,omitempty"`
}
