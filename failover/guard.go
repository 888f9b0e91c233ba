package failover

import "time"

// guardRetry spaces out attempts to set min-replicas-to-write on a server that refuses or hides it.
const guardRetry = time.Minute

// guard adds to c what keeps min-replicas-to-write in step with min-acks. The setting waits until there
// are enough replicas on record, as it would otherwise stop all writes, and is taken back only from
// members that had it for min-acks.
func (d *decision) guard(m *Member, s *Sample, c Commands) Commands {
	want, o := d.g.Settings.MinAcks, d.w.of(m.Addr)
	tried := !o.guardedAt.IsZero() && o.guard == want
	switch {
	case want == 0 && m.Guarded && tried:
		m.Guarded = false
	case want == 0:
		c.SetGuard = m.Guarded
	case len(d.g.Members) <= want:
	case s.GuardRead && s.Guard == want && s.GuardLag == GuardLag:
		// It may have been forgotten and found again, with the setting in its config file.
		m.Guarded = true
	case !tried || s.GuardRead && o.refusals[TaskConfigure] == "" || d.now.Sub(o.guardedAt) >= guardRetry:
		m.Guarded, c.SetGuard, c.Guard = true, true, want
	}
	return c
}
