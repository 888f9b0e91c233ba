// Package api holds the wire types of Regent's HTTP interface and a client for it.
package api

import "time"

// The values of Group.State and Master.State.
const (
	StateHealthy     = "healthy"
	StateDegraded    = "degraded"
	StateDown        = "down"
	StateFailingOver = "failing-over"
	StateUnknown     = "unknown"
)

// The severities of a Diagnosis or a Finding, mildest first.
const (
	SeverityNote     = "note"
	SeverityWarning  = "warning"
	SeverityCritical = "critical"
)

// Master answers a look-up.
type Master struct {
	Group string `json:"group"`
	Addr  string `json:"addr"`
	Host  string `json:"host"`
	Port  int    `json:"port"`
	Epoch uint64 `json:"epoch"`
	State string `json:"state"`
}

// Group is one node's view of a master with its replicas.
type Group struct {
	Name   string `json:"name"`
	Epoch  uint64 `json:"epoch"`
	Master string `json:"master"`
	State  string `json:"state"`
	Paused bool   `json:"paused"`
	// Diagnoses name everything that is wrong, worst first.
	Diagnoses []Diagnosis `json:"diagnoses"`
	Settings  Settings    `json:"settings"`
	// Instances has the master first, then the others by address.
	Instances []Instance `json:"instances"`
	// Quorum is the number of voters that must find the master down, with the default worked out.
	Quorum int `json:"quorum"`
	// Verdicts has the nodes that find the master down.
	Verdicts []Verdict `json:"verdicts"`
	// DownSince is set while the master is objectively down.
	DownSince time.Time `json:"down_since,omitzero"`
	// Failover is the one under way.
	Failover *Failover `json:"failover,omitempty"`
	// Sentinels are the addresses of Sentinels that were lately heard managing this group.
	Sentinels []string `json:"sentinels,omitempty"`
}

// Diagnosis is a named condition of a group.
type Diagnosis struct {
	Name     string `json:"name"`
	Severity string `json:"severity"`
	Instance string `json:"instance,omitempty"`
	Message  string `json:"message"`
}

// Verdict is one node's finding on a master.
type Verdict struct {
	Node string `json:"node"`
	// Down means subjectively down. Refused means that a fresh dial was refused.
	Down    bool `json:"down"`
	Refused bool `json:"refused"`
}

// Instance is one Redis server of a group.
type Instance struct {
	Addr string `json:"addr"`
	// Role is the role on record and ReportedRole the one last reported: master or replica.
	Role         string `json:"role"`
	ReportedRole string `json:"reported_role,omitempty"`
	// State is ok, unknown, unreachable, down, denied, busy, loading, syncing, parked, link-down,
	// stray or quarantined. Detail explains any but the first.
	State  string `json:"state"`
	Detail string `json:"detail,omitempty"`
	// Upstream is the member that a replica should follow, and Following the one that it does.
	Upstream  string `json:"upstream,omitempty"`
	Following string `json:"following,omitempty"`
	LinkUp    bool   `json:"link_up"`
	// LinkDownMS is how long the link has been down, where the replica knows.
	LinkDownMS int64 `json:"link_down_ms,omitempty"`

	RunID    string `json:"run_id,omitempty"`
	Version  string `json:"version,omitempty"`
	Priority int    `json:"priority"`
	// Unannounced is a replica's replica-announced no.
	Unannounced bool  `json:"unannounced,omitempty"`
	Offset      int64 `json:"offset"`
	LagBytes    int64 `json:"lag_bytes"`
	LagMS       int64 `json:"lag_ms"`
	// Readable holds for a replica that is fit to read from. Unreadable is lagging, syncing, loading,
	// drained, cut-off, down or quarantined for one that is not.
	Readable   bool   `json:"readable"`
	Unreadable string `json:"unreadable,omitempty"`
	// Promotable holds for a replica that a failover could choose now.
	Promotable  bool `json:"promotable"`
	Proven      bool `json:"proven"`
	Drained     bool `json:"drained"`
	Quarantined bool `json:"quarantined"`
	// InSync holds for a member of the in-sync set: those that may hold the latest writes. OutOfSync is
	// why any other is outside it. A node whose release keeps no such set gives neither.
	InSync    bool   `json:"in_sync"`
	OutOfSync string `json:"out_of_sync,omitempty"`
	// Cannot holds the server's refusal for each task that last failed on it: replicaof,
	// config-rewrite, config-set, client-pause, client-kill, fence or stamp.
	Cannot map[string]string `json:"cannot,omitempty"`

	LastReply time.Time `json:"last_reply,omitzero"`
	LastInfo  time.Time `json:"last_info,omitzero"`
	// RoleSince is when ReportedRole was first seen.
	RoleSince time.Time `json:"role_since,omitzero"`
	// DownSince is set while this node finds the instance subjectively down.
	DownSince time.Time `json:"down_since,omitzero"`
}

// Settings are a group's settings in force. The password is never among them.
type Settings struct {
	DownAfter Duration `json:"down_after"`
	// Quorum is 0 for a majority of the voters.
	Quorum          int      `json:"quorum"`
	FailoverTimeout Duration `json:"failover_timeout"`
	ParallelSyncs   int      `json:"parallel_syncs"`
	FastFailover    bool     `json:"fast_failover"`
	MinAcks         int      `json:"min_acks"`
	MaxLag          Duration `json:"max_lag"`
	MaxLagBytes     int64    `json:"max_lag_bytes"`

	// MaxLoss, MaxLossBytes and Stamp are nil only from a node whose release lacks them.
	MaxLoss      *DurationLimit `json:"max_loss,omitempty"`
	MaxLossBytes *SizeLimit     `json:"max_loss_bytes,omitempty"`
	Stamp        *bool          `json:"stamp,omitempty"`
	// RewriteConfig is auto, on or off, and empty from such a node.
	RewriteConfig string `json:"rewrite_config,omitempty"`

	User          string `json:"user,omitempty"`
	HasPassword   bool   `json:"has_password"`
	PasswordFile  string `json:"password_file,omitempty"`
	TLS           bool   `json:"tls"`
	TLSCAFile     string `json:"tls_ca_file,omitempty"`
	TLSCertFile   string `json:"tls_cert_file,omitempty"`
	TLSKeyFile    string `json:"tls_key_file,omitempty"`
	TLSServerName string `json:"tls_server_name,omitempty"`
	// RenamedCommands lists the commands that are renamed. Their new names are secrets.
	RenamedCommands []string `json:"renamed_commands,omitempty"`
}
