package failover

import "slices"

// entrant is a member that has been read.
type entrant struct {
	*Member
	position
	sample *Sample
	proven bool
}

// field is the members as they stand when a master must be chosen or kept.
type field struct {
	g *Group
	// mark is the highest offset that the group had reached, and keys how many keys it had.
	mark, keys int64
	// seenEmpty means that this node's last sight of the group was with no keys.
	seenEmpty bool
	// entrants have been read. master is among them if it answers, and best has the most history.
	entrants     []*entrant
	master, best *entrant
	// absent could not be read, and loading are the ones among those that soon can be.
	absent, loading []*Member
}

// survey reads every member that is not quarantined through read, which returns nil for one whose
// offset cannot be relied on.
func (d *decision) survey(read func(*Member) *Sample) *field {
	f := &field{g: d.g, seenEmpty: d.w.highest != nil && d.w.highest.Keys == 0}
	f.mark, f.keys = d.w.marks(d.g)
	runs := map[string]bool{}
	for _, m := range append([]*Member{d.g.member(d.g.Master)}, d.replicas()...) {
		if m.Quarantine != "" {
			continue
		}
		s := read(m)
		if s == nil || s.Loading {
			f.absent = append(f.absent, m)
			if s != nil {
				f.loading = append(f.loading, m)
			}
			continue
		}
		if runs[s.RunID] {
			continue
		}
		runs[s.RunID] = true
		e := &entrant{Member: m, position: d.g.position(s), sample: s, proven: proven(m, s)}
		f.entrants = append(f.entrants, e)
		if m.Addr == d.g.Master {
			f.master = e
		}
		if e.known && (f.best == nil || e.compare(f.best.position) > 0) {
			f.best = e
		}
	}
	if f.best == nil && d.w.highest == nil && d.g.Mark == 0 {
		// Nobody saw how large the group was when it went down. A stale copy may be the larger, so it
		// counts only against a master that has less than a tenth of its keys.
		for _, e := range f.entrants {
			f.keys = max(f.keys, e.sample.Keys/5)
		}
	}
	return f
}

func (f *field) entrant(addr string) *entrant {
	for _, e := range f.entrants {
		if e.Addr == addr {
			return e
		}
	}
	return nil
}

func (f *field) members() (read []*Member) {
	for _, e := range f.entrants {
		read = append(read, e.Member)
	}
	return read
}

// hasAll reports whether each of the processes has been read.
func (f *field) hasAll(runs []string) bool {
	for _, run := range runs {
		if !slices.ContainsFunc(f.entrants, func(e *entrant) bool { return e.sample.RunID == run }) {
			return false
		}
	}
	return true
}

// overlap returns how many proven direct replicas have been read, and how many must be if one of them
// is to have each write that min-acks replicas confirmed.
func (f *field) overlap() (have, need int) {
	for _, e := range f.entrants {
		if f.g.direct(e.Member) && e.proven && e.known {
			have++
		}
	}
	acks := f.g.Settings.MinAcks
	if c := f.g.Change; c != nil && c.MinAcks > 0 {
		// Raising the setting does not give the writes already made any more copies.
		acks = min(acks, c.MinAcks)
	}
	return have, f.g.directReplicas() - acks + 1
}

func (f *field) overlaps() bool {
	have, need := f.overlap()
	return have >= max(need, 1)
}

// confirmedCovered reports whether no confirmed write can be with a member that has not been read.
// Once all have been read there is nothing more to wait for, unless writes are known to be missing and
// a member has data that cannot be compared.
func (f *field) confirmedCovered() bool {
	switch {
	case f.g.Settings.MinAcks == 0 || f.overlaps():
		return true
	case f.master == nil:
		return false
	case f.master.proven && f.master.reaches(f.mark):
		return true
	}
	return len(f.absent) == 0 && (f.best == nil || f.opaqueMaster() || f.best.reaches(f.mark) || f.incomparable() == nil)
}

// incomparable returns a replica that has data of its own but none of the history, or nil.
func (f *field) incomparable() *entrant {
	for _, e := range f.entrants {
		if !e.known && e.sample.Keys > 0 && e.sample.ReplID != f.master.sample.ReplID {
			return e
		}
	}
	return nil
}

// opaqueMaster reports whether the master has data that may well be complete but carries no known id.
func (f *field) opaqueMaster() bool {
	m := f.master
	switch {
	case m == nil || m.known || emptied(m.sample, f.keys):
		return false
	case f.best == nil:
		return true
	case m.sample.PrevID != "":
		// Its snapshot is from before the group was watched, or from after an earlier restart that
		// went unseen. Offsets run on across ids, and tell the two apart.
		return !m.proven && m.sample.PrevEnd >= f.best.sample.Offset
	}
	// A snapshot lacks an id only if it was taken without a backlog, and so before the Tip had replicas.
	// A backlog that expires takes the id with it, but leaves the offset.
	expired := m.sample.BacklogStart == 0 && m.sample.Offset > f.best.sample.Offset
	return keepsNoID(m.sample) || f.best.held < 0 || expired
}

// emptied reports whether s cannot be what is left of a data set of that many keys. A master that
// restarts empty does not stay so, as its clients start to write at once.
func emptied(s *Sample, keys int64) bool {
	return s.Keys == 0 || s.StartedEmpty && !s.AOF || s.Keys < keys/2
}

// keptUp reports whether a replica that has not restarted has all that the master was seen to have.
func (f *field) keptUp() bool {
	for _, e := range f.entrants {
		if e != f.master && e.proven && e.reaches(f.mark) {
			return true
		}
	}
	return false
}

// outranksOpaque reports whether the replicas are a safer choice than a master that cannot be compared.
func (f *field) outranksOpaque() bool {
	if f.g.Settings.MinAcks > 0 {
		return f.overlaps() && f.best.held >= 0
	}
	return f.keptUp() || f.outranksSnapshot()
}

// outranksSnapshot reports whether a master that came back from a snapshot with no id, as before Redis 7.0,
// has fallen further behind than the best replica. Only the number of keys can tell.
func (f *field) outranksSnapshot() bool {
	s := f.master.sample
	if s.AOF || s.PrevID != "" || f.best == nil || f.best.held < 0 {
		return false
	}
	return (f.best.proven || f.best.reaches(f.mark)) && keyGap(f.best.sample, f.keys) < keyGap(s, f.keys)
}

func keyGap(s *Sample, keys int64) int64 { return max(s.Keys-keys, keys-s.Keys) }
