package failover

import "time"

// ParkAddr is what a parked server is told to follow. Nothing listens there, so it stops receiving and
// acknowledging but keeps its history, which REPLICAOF NO ONE would fork.
const ParkAddr = "127.0.0.1:0"

// Job is one visit to an instance. An instance has at most one at a time, so its replies come in the
// order of what was done to it.
type Job struct {
	Addr string
	// Ping and Info are the probes. Info is read last. Thorough forbids reusing parts of an older one.
	Ping, Info, Thorough bool
	// Fence asks for a connection that no earlier leader can overtake.
	Fence bool
	// ReadGuard asks for the min-replicas settings in a thorough reading.
	ReadGuard bool
	// ReadStamp asks for the stamp in the sample.
	ReadStamp bool
	Commands

	// news is the event to commit once the commands have been carried out.
	news Event
}

// Commands change an instance. They are sent in the order of the fields, once, on a fenced connection,
// and only to the process RunID. Those after a refused role change are left out.
type Commands struct {
	RunID string
	// SetGuard sets min-replicas-to-write to Guard and, unless that is 0, min-replicas-max-lag to GuardLag.
	SetGuard bool
	Guard    int
	// Pause holds writes for that long.
	Pause time.Duration
	// Promote is REPLICAOF NO ONE, and Follow is REPLICAOF with an address.
	Promote bool
	Follow  string
	// CutReplicas closes replicas' connections, which ends a full sync that they have already asked for.
	CutReplicas bool
	DropClients bool
	Unpause     bool
	// Save is CONFIG REWRITE.
	Save bool
	// Stamp, if set, is written, provided that the server is a master with that replication id. A write
	// pause holds it up, so it travels alone, on a connection of its own.
	Stamp Stamp
	// Recheck asks, changing nothing, whether the server still refuses that task.
	Recheck Task
}

// GuardLag is the min-replicas-max-lag, in seconds, that goes with min-acks.
const GuardLag = 2

// Status is how a Job went.
type Status int

const (
	// Silent is a time-out or any other failure that proves nothing.
	Silent Status = iota
	// Answered is a normal reply.
	Answered
	// Refused is a fresh dial that was refused.
	Refused
	// Denied is a live server that will not serve this node: password, permission, TLS or client limit.
	Denied
	// Busy is a live server that is stuck in a script.
	Busy
)

// Reply is the result of a Job.
type Reply struct {
	Status Status
	// Detail is the error behind a Status other than Answered.
	Detail string
	// CannotPersist means that PING was answered with MISCONF.
	CannotPersist bool
	Sample        *Sample
	// Fenced means that the connection was fenced for the term in which this node now leads.
	Fenced bool
	// Done means that the Commands were sent and answered.
	Done bool
	// Refusals has an entry for each task that was tried: the server's error, or "" if it worked.
	Refusals map[Task]string
}

// Sample is one reading of INFO.
type Sample struct {
	RunID   string
	Version string
	Uptime  time.Duration
	// Remote is the IP address and port that the instance's name resolved to.
	Remote  string
	Master  bool
	Loading bool
	Keys    int64
	AOF     bool
	// StartedEmpty means that it is known to have loaded no keys from a snapshot.
	StartedEmpty bool
	// Stamp is the stamp in its data, and zero if it has none or that was not asked for or cannot be read.
	Stamp Stamp
	// Writes counts the write commands that the process has run, for clients or for its master. Stamps
	// and the replay of a file are left out.
	Writes int64
	// SaveFailing means that the last snapshot or append-only write failed.
	SaveFailing bool

	// ReplID and Offset say what the server holds. Up to PrevEnd that was known as PrevID, if set.
	ReplID, PrevID  string
	Offset, PrevEnd int64
	// BacklogStart is the first offset in the backlog, and 0 if there is none.
	BacklogStart int64
	Replicas     []Follower
	// FullSyncs and PartialSyncs count the resyncs that the process has granted.
	FullSyncs, PartialSyncs int64
	// Starved means that min-replicas-to-write is set and no replica counts for it, so writes are refused.
	Starved bool
	// Guard and GuardLag are the min-replicas settings, if GuardRead.
	GuardRead       bool
	Guard, GuardLag int

	// The rest describes a replica.
	Following       string
	LinkUp, Syncing bool
	LinkDown        time.Duration
	// WasLinked means that its link is up, or has been since it last started or was a master.
	WasLinked bool
	// Flushed means that it dropped its data for a full sync that did not finish. It then still
	// reports the id and the offset of what it held before.
	Flushed     bool
	Priority    int
	Unannounced bool
}

// Follower is a replica as its upstream lists it.
type Follower struct {
	Addr   string
	Online bool
	// AckAge is the time since its last acknowledgement, in whole seconds.
	AckAge time.Duration
	// Offset is the last that it has acknowledged.
	Offset int64
}

// Stamp is a position written into the data itself, so that a copy which lost its replication id in a
// restart still says whose it is and how far it got. The zero Stamp is none.
type Stamp struct {
	ID     string `json:"id"`
	Offset int64  `json:"offset"`
}

func (s *Sample) parked() bool { return !s.Master && s.Following == ParkAddr }

// serving reports whether the server could take writes as a master.
func (s *Sample) serving() bool { return s.Master && !s.Loading }

// within reports whether what s holds is part of upstream's history.
func (s *Sample) within(upstream *Sample) bool {
	return s.ReplID == upstream.ReplID || s.ReplID == upstream.PrevID && s.Offset <= upstream.PrevEnd
}

// canResume reports whether upstream would grant s a partial resync.
func (s *Sample) canResume(upstream *Sample) bool {
	return s.within(upstream) && !s.Flushed && upstream.BacklogStart > 0 && s.Offset+1 >= upstream.BacklogStart
}
