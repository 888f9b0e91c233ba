package evidence

import (
	"time"

	"regent/failover/internal/visit"
)

// Tick is the step of the grid on which probes are sent. Probes that share a tick share the node's
// wake-up, which costs a quarter of what probes spread over time do.
const Tick = 50 * time.Millisecond

const (
	// InfoInterval is how often a server is read as a routine.
	InfoInterval = time.Second
	// KeenInterval is for an instance whose state is in doubt.
	KeenInterval = 250 * time.Millisecond
	// redialInterval spaces out the fresh dials beside a probe that is stuck.
	redialInterval = 100 * time.Millisecond
)

// interval says when one kind of probe is sent. It falls due at each multiple of usual. On a busy node it may
// then wait for its turn, until the next multiple of limit.
type interval struct {
	priority     visit.Priority
	usual, limit time.Duration
}

// intervals has each kind of probe. They depend on nothing but the group's down-after.
type intervals struct {
	// The limit of ping is the most that a large fleet adds to noticing a hang.
	ping, info interval
	// vouch is for a node that is out of touch with its leader, and answers look-ups on the strength of its own samples.
	// Each must be taken and reviewed within the second for which the last one counts.
	vouch interval
	// doubt is for a replica that may be about to leave the readable set or return to it, and masterless for the
	// members of a group that has no master to serve it.
	doubt, masterless interval
	// replaced is for a dead master whose failover is under way. It is parked if it returns.
	replaced interval
	// witness is for the replicas of a silent master. Two samples must fit in the last part of down-after.
	witness interval
	// returning is for an absent member that must be parked before it takes writes or copies the master.
	returning interval
	redial    interval
}

func intervalsFor(downAfter time.Duration) (i intervals) {
	ping := min(max(downAfter/10, Tick), time.Second).Truncate(Tick)
	patience := min(downAfter, 10*time.Second)
	i.ping = interval{visit.Routine, ping, max(ping, (patience / 4).Truncate(Tick))}
	i.info = interval{visit.Routine, InfoInterval, max(InfoInterval, (patience / 2).Truncate(Tick))}
	i.vouch = interval{visit.GiveMaster, KeenInterval, 3 * KeenInterval}
	i.doubt = doubling(visit.Repoint, KeenInterval, i.info.limit)
	i.masterless = doubling(visit.GiveMaster, KeenInterval, i.info.limit)
	i.replaced = interval{visit.GiveMaster, i.info.usual, i.info.limit}
	i.witness = doubling(visit.ProtectData, min(ping, KeenInterval), min(downAfter/5, InfoInterval))
	i.returning = interval{visit.ProtectData, max(i.ping.usual, KeenInterval), max(i.ping.limit, KeenInterval)}
	i.redial = doubling(visit.ProtectData, redialInterval, InfoInterval)
	return i
}

// doubling returns an interval whose limit is usual, doubled as often as fits within most. Each multiple of the
// limit is then one of usual too.
func doubling(priority visit.Priority, usual, most time.Duration) interval {
	limit := usual
	for 2*limit <= most {
		limit *= 2
	}
	return interval{priority, usual, limit}
}

// crossed reports whether a multiple of step lies between then and now.
func (l *Log) crossed(then, now time.Time, step time.Duration) bool {
	return then.IsZero() || now.Sub(l.origin)/step != then.Sub(l.origin)/step
}

// lateness is how long the group's samples have had to wait for their turn. The rules that judge a gap between two
// samples take it as a part of the interval.
type lateness struct {
	// since is when the samples that are waiting now fell due.
	since time.Time
	// current is the longest wait since the master's last sample, and previous the longest before that sample.
	current, previous time.Duration
}

// Intervals returns how often the servers are read at present: as a routine, and beside a silent master.
func (l *Log) Intervals() (routine, witness time.Duration) {
	late, info, w := max(l.late.current, l.late.previous), l.intervals.info, l.intervals.witness
	return min(info.usual+late, info.limit), min(w.usual+late, w.limit)
}
