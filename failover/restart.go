package failover

import (
	"fmt"
	"slices"
)

// judgeRestart weighs a master that is no longer the process, or no longer has the data, on record.
// A finding with no cause and no diagnosis means that it may carry on.
func (d *decision) judgeRestart(s *Sample) finding {
	replace := func(cause, reason string) finding {
		return finding{cause: cause, diagnosis: masterRestarted, reason: reason}
	}
	alone := len(d.g.Members) == 1
	switch {
	case s.Loading && alone:
		return finding{diagnosis: masterLoading, reason: "the master has restarted and is loading its data"}
	case s.Loading:
		return replace(causeRestart, "the master has restarted and is loading its data")
	case !s.Master:
		return replace(causeNoMaster, "the master has restarted, or lost its data, and follows "+s.Following)
	case alone || d.established(s):
		return finding{sample: s}
	}

	since := d.w.of(d.g.Master).runSince
	pending := d.anyPending(since)
	f := d.survey(func(m *Member) *Sample {
		if d.w.of(m.Addr).sampledAt.Before(since) {
			return nil
		}
		return d.sample(m.Addr)
	})
	p := f.master.position
	switch {
	case f.opaqueMaster() && f.outranksOpaque():
		return replace(causeRestart, "the master has restarted with data that cannot be compared, and a replica is the safer copy")
	case f.opaqueMaster():
	case !p.known && emptied(s, f.keys):
		return replace(causeLostHistory, "the master has restarted empty")
	case !p.known:
		return replace(causeLostHistory, "the master has restarted with none of the group's history")
	case !p.reaches(f.mark):
		return replace(causeLostHistory, fmt.Sprintf("the master has restarted at offset %d, but the group had reached %d", p.offset, f.mark))
	case f.best.compareShared(p) > 0:
		return replace(causeLostHistory, fmt.Sprintf("the master has restarted with less history than %s", f.best.Addr))
	}
	switch {
	case pending:
		return finding{diagnosis: masterRestarted, reason: "the master has restarted, and is being compared with its replicas"}
	case !f.confirmedCovered():
		return replace(causeRestart, "the master has restarted, and too few replicas answer to prove that it has every confirmed write")
	}
	return finding{sample: s}
}

// established reports whether a restarted master has been taking writes for so long, with no coordinator
// watching, that replacing it would lose data too. It then stays, and whoever holds what it lost is
// quarantined instead of overwritten.
func (d *decision) established(s *Sample) bool {
	writable := d.g.Settings.MinAcks == 0
	for _, f := range s.Replicas {
		writable = writable || f.Online
	}
	return d.w.of(d.g.Master).foundRunning && s.Keys > 0 && writable
}

// accept puts the serving master's process and replication id on record.
func (d *decision) accept(s *Sample) {
	m := d.g.member(d.g.Master)
	lossy := false
	if !d.intact(m, s) {
		// Unless its data may be complete with no way to show it, whoever holds more has what it lost.
		f := d.survey(func(m *Member) *Sample { return d.sample(m.Addr) })
		lossy = !f.opaqueMaster()
		d.emit("+master-accepted", "", "%s carries on as the master after its restart", m.Addr)
	}
	m.RunID, m.Proven = s.RunID, true
	d.g.extend(s, lossy)
}

// keepsNoID reports whether a master such as s loses its replication id even when it restarts with all
// of its data: an append-only file has none, and masters read the one in a snapshot only since 7.0.
func keepsNoID(s *Sample) bool {
	return s.AOF || compareVersions(s.Version, "7.0") < 0
}

// compareVersions orders two Redis versions by their major and minor numbers.
func compareVersions(a, b string) int {
	var x, y [2]int
	_, _ = fmt.Sscanf(a, "%d.%d", &x[0], &x[1])
	_, _ = fmt.Sscanf(b, "%d.%d", &y[0], &y[1])
	return slices.Compare(x[:], y[:])
}
