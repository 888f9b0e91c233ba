package evidence

import (
	"time"

	"regent/failover/internal/visit"
)

const (
	// redialInterval spaces out the fresh dials beside a probe that is stuck.
	redialInterval = 100 * time.Millisecond
	// closeWatch is for how long after a crash a server that boots as a master is awaited.
	closeWatch = 5 * time.Second
)

// Dials are the connections to try beside the instances' jobs.
type Dials struct {
	// Redial has the addresses whose job may be stuck on a dead connection. Each is to be dialled afresh,
	// and if that is answered or refused, the job is to start again on a new one.
	Redial []string
	// Await has the addresses that may boot as a master at any moment. Each is to be dialled every few
	// milliseconds until the next Tick, and nudged once it accepts.
	Await []string
}

// Dials is to be called after Probes, on every Tick.
func (l *Log) Dials(now time.Time) (dials Dials) {
	for i, o := range l.members {
		m := &l.subject.Members[i]
		if o != l.master && !m.WasMaster {
			continue
		}
		// Each dial of a hung server takes a place in its accept queue, so only the master gets many.
		interval := max(l.pace.redial, 2*min(o.SampleTook, KeenInterval))
		if o != l.master || l.subject.Blocked {
			interval = max(interval, InfoInterval)
		}
		if o.Busy && !o.sent.IsZero() && now.Sub(o.sent) >= interval && now.Sub(o.redialledAt) > interval-Tick/2 {
			o.redialledAt = now
			dials.Redial = append(dials.Redial, m.Addr)
		}
		if l.leading && o.Status == visit.Refused && now.Sub(o.refusedSince) < closeWatch {
			dials.Await = append(dials.Await, m.Addr)
		}
	}
	return dials
}
