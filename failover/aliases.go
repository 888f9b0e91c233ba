package failover

import (
	"regent/failover/internal/copies"
	"regent/failover/internal/evidence"
	"regent/failover/internal/visit"
)

// The types of the internal packages that a caller of this one handles.
type (
	// Job is one visit to an instance.
	Job = visit.Job
	// Commands change an instance.
	Commands = visit.Commands
	// Task names a kind of command that a server may have renamed, disabled or denied.
	Task = visit.Task
	// Status is how a Job went.
	Status = visit.Status
	// Reply is the result of a Job.
	Reply = visit.Reply
	// Sample is one reading of a server.
	Sample = visit.Sample
	// Follower is a replica as its upstream lists it.
	Follower = visit.Follower
	// Stamp is a position written into the data itself.
	Stamp = visit.Stamp
	// Link records where a replication id came from.
	Link = copies.Link
	// Workload is the state of the node that probes.
	Workload = evidence.Workload
	// Dials are the connections to try beside the instances' jobs.
	Dials = evidence.Dials
	// Priority says whose turn comes first on a busy node.
	Priority = visit.Priority
	// Need asks for a turn in the node's queue.
	Need = evidence.Need
	// Due is what a group has to do on a Tick.
	Due = evidence.Due
)

const (
	// Tick is the step of the grid on which probes are sent.
	Tick = evidence.Tick
	// ParkAddr is what a parked server is told to follow. Nothing listens there.
	ParkAddr = visit.ParkAddr
	// GuardLag is the min-replicas-max-lag, in seconds, that goes with min-acks.
	GuardLag = visit.GuardLag
)

// The values of Priority, the most urgent first.
const (
	ProtectData = visit.ProtectData
	GiveMaster  = visit.GiveMaster
	Repoint     = visit.Repoint
	Routine     = visit.Routine
)

// The values of Status.
const (
	Silent   = visit.Silent
	Answered = visit.Answered
	Refused  = visit.Refused
	Denied   = visit.Denied
	Busy     = visit.Busy
	Local    = visit.Local
)

// The tasks whose failure is recorded on a Member.
const (
	TaskReplicate   = visit.TaskReplicate
	TaskSave        = visit.TaskSave
	TaskConfigure   = visit.TaskConfigure
	TaskPause       = visit.TaskPause
	TaskDropClients = visit.TaskDropClients
	TaskFence       = visit.TaskFence
	TaskStamp       = visit.TaskStamp
	TaskAbort       = visit.TaskAbort
)
