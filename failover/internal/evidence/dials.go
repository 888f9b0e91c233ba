package evidence

import (
	"time"

	"regent/failover/internal/visit"
)

// closeWatch is for how long after a crash a server that boots as a master is awaited.
const closeWatch = 5 * time.Second

// Dials are the connections to try beside the instances' jobs.
type Dials struct {
	// Redial has the addresses whose job may be stuck on a dead connection. Each is to be dialled afresh,
	// and if that is answered or refused, the job is to start again on a new one.
	Redial []string
	// Await has the addresses that may boot as a master at any moment. Each is to be dialled every few
	// milliseconds until the next Tick, and nudged once it accepts.
	Await []string
}

// Dials is to be called after Probes.
func (l *Log) Dials(now time.Time) Dials {
	dials := Dials{Await: l.awaited(now)}
	for i, o := range l.members {
		m := &l.subject.Members[i]
		if l.redialDue(o, l.workload.spacing(l.redialIntervalOf(m, o)), now) {
			o.redialledAt = now
			dials.Redial = append(dials.Redial, m.Addr)
		}
	}
	return dials
}

// mayBootAsMaster reports whether the member m would take writes if it were restarted.
func (l *Log) mayBootAsMaster(m *Member, o *Server) bool { return o == l.master || m.WasMaster }

// redialIntervalOf returns the zero interval for a server that is left to its probes.
func (l *Log) redialIntervalOf(m *Member, o *Server) interval {
	if !l.mayBootAsMaster(m, o) {
		return interval{}
	}
	// Each dial of a hung server takes a place in its accept queue, so only the master gets many.
	least := 2 * min(o.SampleTook, KeenInterval)
	if o != l.master || l.subject.Blocked {
		least = InfoInterval
	}
	i := l.intervals.redial
	return interval{i.priority, max(i.usual, least), max(i.limit, least)}
}

func (l *Log) redialDue(o *Server, every time.Duration, now time.Time) bool {
	return every > 0 && o.Busy && !o.sent.IsZero() && !now.Before(o.redialAt(every))
}

// redialAt returns when the job under way is next to be dialled beside.
func (o *Server) redialAt(every time.Duration) time.Time {
	if again := o.redialledAt.Add(every - Tick/2); again.After(o.sent.Add(every)) {
		return again
	}
	return o.sent.Add(every)
}

func (l *Log) awaited(now time.Time) (addrs []string) {
	for i, o := range l.members {
		if m := &l.subject.Members[i]; l.leading && o.Status == visit.Refused && l.mayBootAsMaster(m, o) && now.Sub(o.refusedSince) < closeWatch {
			addrs = append(addrs, m.Addr)
		}
	}
	return addrs
}
