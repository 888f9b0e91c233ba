package api

// Cluster is one node's view of the coordinators.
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
	// FailureTolerance is how many more voters, whichever they are, may fail with every group still able to
	// fail over. It is 0 without a leader. ToleranceNote is set if a group's quorum lowers it.
	FailureTolerance int    `json:"failure_tolerance"`
	ToleranceNote    string `json:"tolerance_note,omitempty"`
	CommitIndex      uint64 `json:"commit_index"`
	AppliedIndex     uint64 `json:"applied_index"`
	// Repairs counts the times since its start that this node, as the leader, replaced another's state.
	Repairs uint64 `json:"repairs,omitempty"`
	// Waiting says what a node that is not yet in a cluster is waiting for.
	Waiting string `json:"waiting,omitempty"`
}

// Problems returns what is wrong with the coordinators, as sentences. A healthy cluster has none.
func (c Cluster) Problems() (problems []string) {
	switch {
	case c.Waiting != "":
		problems = append(problems, c.Node+" has no vote: "+c.Waiting)
	case c.Leader == "":
		problems = append(problems, c.Node+" has no leader")
	}
	for _, n := range c.Nodes {
		if n.Problem != "" {
			problems = append(problems, n.Name+": "+n.Problem)
		} else if !n.Alive {
			problems = append(problems, n.Name+" is down")
		}
	}
	return problems
}

// The states of a Node. It is Alive in the first two.
const (
	NodeOK = "ok"
	// NodeImpaired replicates, but has a fault, such as a peer that it cannot reach.
	NodeImpaired = "impaired"
	// NodeBehind answers, but does not store the log in time.
	NodeBehind = "behind"
	// NodeDiverged has a state that differs from the other nodes'.
	NodeDiverged = "diverged"
	// NodeUnreachable runs, but the leader cannot connect to it.
	NodeUnreachable = "unreachable"
	NodeDown        = "down"
)

// Node is one coordinator.
type Node struct {
	Name string `json:"name"`
	// ID is 40 hexadecimal digits, stable for a name: the node's run id on the Sentinel port.
	ID string `json:"id"`
	// Role is leader, follower, or joining for a node that has no vote yet.
	Role  string `json:"role"`
	Voter bool   `json:"voter"`
	// Alive means that the node takes part: it stores what the leader sends, and its state agrees with the
	// others'. Without a leader it means that the node answers.
	Alive bool `json:"alive"`
	// State is empty in the answer of an earlier release. Problem says why it is not NodeOK.
	State        string `json:"state,omitempty"`
	Problem      string `json:"problem,omitempty"`
	PeerAddr     string `json:"peer_addr"`
	HTTPAddr     string `json:"http_addr,omitempty"`
	SentinelAddr string `json:"sentinel_addr,omitempty"`
	Version      string `json:"version,omitempty"`
}
