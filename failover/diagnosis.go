package failover

import "fmt"

// Diagnosis is a named condition of a group or of one of its instances.
type Diagnosis struct {
	Name string
	// Severity is note, warning or critical.
	Severity string
	Instance string
	Message  string
}

// The diagnoses. Operators search and alert on these names, so they never change.
const (
	groupNotSeen       = "group-not-seen"
	twoMasters         = "two-masters"
	masterUnreachable  = "master-unreachable"
	masterDown         = "master-down"
	masterStillServing = "master-still-serving"
	masterBusy         = "master-busy"
	masterLoading      = "master-loading"
	masterRestarted    = "master-restarted"
	noMaster           = "no-master"
	cannotPersist      = "cannot-persist"
	accessDenied       = "access-denied"
	failoverBlocked    = "failover-blocked"
	failoverBackOff    = "failover-back-off"
	noCandidate        = "no-candidate"
	tooFewReplicas     = "too-few-replicas"
	quorumTooHigh      = "quorum-too-high"
	replicaDown        = "replica-down"
	replicaLinkDown    = "replica-link-down"
	replicaSyncing     = "replica-syncing"
	replicaLagging     = "replica-lagging"
	replicaStray       = "replica-stray"
	resyncLoop         = "resync-loop"
	quarantined        = "quarantined"
	commandRefused     = "command-refused"
	sentinelActive     = "sentinel-active"
	paused             = "paused"
)

const (
	note     = "note"
	warning  = "warning"
	critical = "critical"
)

func severityOf(name string) string {
	switch name {
	case paused, replicaSyncing:
		return note
	case groupNotSeen, twoMasters, masterDown, masterLoading, masterRestarted, noMaster, cannotPersist,
		failoverBlocked, failoverBackOff, quorumTooHigh:
		return critical
	}
	return warning
}

func (d *decision) diagnosis(name, instance, format string, args ...any) Diagnosis {
	return Diagnosis{Name: name, Severity: severityOf(name), Instance: instance, Message: fmt.Sprintf(format, args...)}
}

// refusalMessage says what Regent goes without because a server refused a task.
func refusalMessage(addr string, task Task, refusal string) string {
	var consequence string
	switch task {
	case TaskReplicate:
		consequence = "refuses REPLICAOF, so it cannot be parked, promoted or repointed"
	case TaskSave:
		consequence = "cannot save its config, so a restart brings back its old role"
	case TaskConfigure:
		consequence = "refuses CONFIG SET, so set min-replicas-to-write and min-replicas-max-lag for min-acks yourself"
	case TaskPause:
		consequence = "refuses CLIENT PAUSE, so writers get READONLY errors during a switchover instead of waiting"
	case TaskDropClients:
		consequence = "refuses CLIENT KILL, so clients stay connected when its role changes"
	case TaskFence:
		consequence = "refuses CLIENT SETNAME, LIST or KILL, so a late command from a deposed leader cannot be shut out"
	}
	return fmt.Sprintf("%s %s (%s)", addr, consequence, refusal)
}
