package evidence

import "time"

// Tick is the step of the grid on which probes are sent. Probes that share a tick share the node's
// wake-up, which costs a quarter of what probes spread over time do.
const Tick = 50 * time.Millisecond

const (
	// InfoInterval is how often a server is read while the node has few groups.
	InfoInterval = time.Second
	// KeenInterval is for an instance whose state is in doubt.
	KeenInterval = 250 * time.Millisecond
	// spacing is how much of a node's time each group's pings take up, which makes 400 a second.
	spacing = 2500 * time.Microsecond
)

// Workload is the state of the node that probes.
type Workload struct {
	// Troubled counts those of the Groups that need more than their routine probes.
	Groups, Troubled int
	// OutOfTouch means with the leader. The node then probes faster, since it answers look-ups on the
	// strength of its own samples.
	OutOfTouch bool
	// Behind means that jobs are waiting their turn. Routine probes then stay due until they are not.
	Behind bool
}

// pace is how often a node probes. With many groups, or many in trouble at once, the usual intervals
// stretch, or probing would leave no time for Raft and for failovers.
type pace struct {
	// ping stays within a quarter of down-after, which is the most that it adds to noticing a hang.
	ping, info time.Duration
	// vouch is for a node that is out of touch with its leader.
	vouch time.Duration
	// keen is for members in doubt.
	keen time.Duration
	// witness is for the replicas of a silent master. Two samples must fit in the last part of down-after.
	witness time.Duration
	// redial is for the fresh dials beside a probe that is stuck.
	redial time.Duration
}

func (l *Log) pingInterval() time.Duration {
	return min(max(l.subject.DownAfter/10, Tick), time.Second).Truncate(Tick)
}

func (l *Log) paceFor(node Workload) pace {
	share, downAfter := time.Duration(node.Groups)*spacing, l.subject.DownAfter
	p := pace{
		ping: max(l.pingInterval(), min(share, downAfter/4).Truncate(Tick)),
		info: max(InfoInterval, min(2*share, downAfter/2).Truncate(Tick)),
	}
	p.vouch = min(max(KeenInterval, share.Truncate(Tick)), p.info)
	trouble := time.Duration(node.Troubled) * 4 * spacing
	p.keen = stretch(KeenInterval, trouble, p.info)
	p.witness = stretch(min(l.pingInterval(), KeenInterval), trouble, min(downAfter/5, InfoInterval))
	p.redial = stretch(redialInterval, trouble, InfoInterval)
	return p
}

// stretch doubles an interval until it covers want, or would pass limit. The moments of a doubled interval are
// among those of the shorter one, so a change from tick to tick causes no probe.
func stretch(interval, want, limit time.Duration) time.Duration {
	for interval < want && 2*interval <= limit {
		interval *= 2
	}
	return interval
}

// crossed reports whether a multiple of interval lies between then and now.
func (l *Log) crossed(then, now time.Time, interval time.Duration) bool {
	return then.IsZero() || now.Sub(l.origin)/interval != then.Sub(l.origin)/interval
}

// Intervals returns how often the servers are read at present: as a routine, and beside a silent master.
func (l *Log) Intervals() (routine, witness time.Duration) {
	return max(l.pace.info, InfoInterval), l.pace.witness
}
