package failover

import (
	"cmp"
	"fmt"
	"time"

	"regent/failover/internal/copies"
	"regent/failover/internal/rules"
)

// compareLimit is how long a restarted master that may lack data is left unparked while its replicas are read.
const compareLimit = 100 * time.Millisecond

// judgeRestart weighs a master that is no longer the process, or no longer has the data, on record.
// A finding with no cause and no diagnosis means that it may carry on.
func (d detector) judgeRestart(s *Sample) finding {
	replace := func(cause, format string, args ...any) finding {
		return finding{cause: cause, diagnosis: masterRestarted, reason: fmt.Sprintf(format, args...)}
	}
	switch {
	case s.Loading && len(d.g.Members) == 1:
		return finding{diagnosis: masterLoading, reason: "the master has restarted and is loading its data"}
	case s.Loading:
		return replace(causeRestart, "the master has restarted and is loading its data")
	case !s.Master:
		return replace(causeNoMaster, "the master has restarted, or lost its data, and follows %s", s.Following)
	}

	since := d.w.of(d.g.Master).RunSince
	pending := d.anyPending(since)
	f := d.survey(func(m *Member) *Sample {
		if d.w.of(m.Addr).SampledAt.Before(since) {
			return nil
		}
		return d.sample(m.Addr)
	})
	ch := rules.Promote(f.Situation)
	best, own := f.at(ch.Source.Addr), f.master.Copy
	stays := f.compare(f.master, best) == copies.Same
	switch {
	case stays && pending && ch.Row != rules.Established && (ch.Wait == "" || !d.elapsed(since, compareLimit)):
		return finding{diagnosis: masterRestarted, reason: "the master has restarted, and is being compared with its replicas"}
	case stays && ch.Wait == "":
		why := "no member can be shown to hold more"
		if ch.Row == rules.Established {
			why = "it has taken writes for longer than max-loss since"
		}
		return finding{sample: s, basis: f.basis(ch), reason: why}
	case own.Kind == copies.Lost:
		return replace(causeLostHistory, "the master has restarted empty")
	case own.Kind != copies.Ours:
		return replace(causeLostHistory, "the master has restarted with none of the group's history")
	case own.Exact && f.master.Behind:
		return replace(causeLostHistory, "the master has restarted at offset %d, but the group had reached %d", own.At.Offset, f.mark)
	case f.compare(f.master, best) == copies.Contained:
		return replace(causeLostHistory, "the master has restarted with less history than %s", best.Addr)
	}
	return replace(causeRestart, "the master has restarted, and %s", cmp.Or(ch.Wait, "may lack the last writes that "+best.Addr+" has"))
}
