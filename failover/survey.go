package failover

import (
	"slices"

	"regent/failover/internal/copies"
	"regent/failover/internal/rules"
	"regent/failover/internal/visit"
)

// sampledMember is a member that has been read.
type sampledMember struct {
	rules.Member
	record *Member
	sample *Sample
}

// survey is the members as they stand when a master must be chosen or kept.
type survey struct {
	rules.Situation
	g *Group
	// mark is the highest offset that the group had reached.
	mark   int64
	outage *outage
	// sampled are in the order of Situation.Read. master is among them if it answers.
	sampled []*sampledMember
	master  *sampledMember
}

// survey reads every member that is not quarantined through read, which returns nil for one whose
// offset cannot be relied on.
func (d *facts) survey(read func(*Member) *Sample) *survey {
	f := &survey{g: d.g, mark: d.mark(), outage: d.outage()}
	f.Situation = rules.Situation{History: d.g.history(), Bounds: d.g.bounds(), Replicas: d.g.directReplicas() + d.g.Unrecorded, Watched: f.outage != nil}
	f.MasterSilent = d.sample(d.g.Master) == nil && d.w.of(d.g.Master).Status != Refused
	if c := d.g.Change; c != nil && c.MinAcks > 0 {
		// Raising the setting does not give the writes already made any more copies.
		f.MinAcks = min(f.MinAcks, c.MinAcks)
	}
	runs := map[string]bool{}
	for _, m := range append([]*Member{d.g.member(d.g.Master)}, d.replicas()...) {
		o := d.w.of(m.Addr)
		member := rules.Member{Addr: m.Addr, Master: m.Addr == d.g.Master, InSet: d.g.outOfSync(m) == "", Direct: d.g.direct(m)}
		if o.Status == Refused || d.sample(m.Addr) != nil {
			member.Confirmed, member.Detached = d.w.log.Detached(o.Server)
		}
		if m.Quarantine != "" {
			f.Quarantined = append(f.Quarantined, member)
			continue
		}
		switch s := read(m); {
		case s == nil || s.Loading:
			member.Loading = s != nil
			member.WasDown = !member.Master && (m.RunID == "" || m.OutOfSync == outDown || f.outage.wasDown(m.Addr))
			f.Absent = append(f.Absent, member)
		case !runs[s.RunID]:
			runs[s.RunID] = true
			f.sampled = append(f.sampled, d.sampledMember(f, member, m, s))
		}
	}
	slices.SortFunc(f.sampled, prefer)
	for _, e := range f.sampled {
		if f.Read = append(f.Read, e.Member); e.Master {
			f.master = e
		}
	}
	return f
}

func (d *facts) sampledMember(f *survey, member rules.Member, m *Member, s *Sample) *sampledMember {
	e := &sampledMember{Member: member, record: m, sample: s}
	e.Copy, e.Wrote, e.Copied = d.copyOf(m, s), m.Wrote, !proven(m, s) && visit.Copied(s)
	e.Barred = !e.Master && barred(e) != ""
	var stamp Stamp
	if f.outage != nil {
		stamp = f.outage.Stamp
	}
	e.Behind = f.History.Behind(e.Copy, f.mark, stamp)
	hasTip := e.Copy.Exact && e.Copy.Origin == copies.Memory && s.ReplID == d.g.Tip
	// It may have caught up since the last commit. One that started from a file had no id, so it has copied the master in full.
	e.Proven = proven(m, s) || hasTip && (s.AOF && !e.Behind || d.w.log.CaughtUpTo(s.Offset).After(d.w.of(m.Addr).RunSince))
	if e.Master {
		e.Linked = proven(m, s) && e.Copy.Exact && !e.Behind
		return e
	}
	// A catch-up that has started over leaves the replicas with the donor's id in place of the master's.
	donated := d.g.choosing() && d.g.Change.Donated && proven(m, s) && e.Copy.Exact && f.History.Link(s.ReplID) != nil &&
		e.Copy.At.Depth == f.History.Position(&Sample{ReplID: d.g.Tip, Offset: f.mark}).Depth
	linked := (hasTip || donated) && !d.wasUnlinked(m, f.outage)
	// The set is committed after the fact, so it may not yet have a newcomer, or a replica that is just back.
	e.InSet = e.InSet || f.Watched && !e.Behind && (linked || m.OutOfSync == outNew)
	e.Linked = linked && e.InSet
	return e
}

func (f *survey) at(addr string) *sampledMember {
	if i := slices.IndexFunc(f.sampled, func(e *sampledMember) bool { return e.Addr == addr }); i >= 0 {
		return f.sampled[i]
	}
	return nil
}

// without returns the survey with e set aside, as a quarantined member is.
func (f *survey) without(e *sampledMember) *survey {
	rest := *f
	rest.sampled = slices.DeleteFunc(slices.Clone(f.sampled), func(o *sampledMember) bool { return o == e })
	rest.Read = slices.DeleteFunc(slices.Clone(f.Read), func(m rules.Member) bool { return m.Addr == e.Addr })
	rest.Quarantined = append(slices.Clone(f.Quarantined), e.Member)
	return &rest
}

// hasAll reports whether each of the processes has been read.
func (f *survey) hasAll(runs []string) bool {
	for _, run := range runs {
		if !slices.ContainsFunc(f.sampled, func(e *sampledMember) bool { return e.sample.RunID == run }) {
			return false
		}
	}
	return true
}

func (f *survey) compare(a, b *sampledMember) copies.Relation {
	if a == b {
		return copies.Same
	}
	return f.History.Compare(a.Copy, b.Copy)
}

// basis says what is known of the writes that the group goes without, if it goes on with the choice.
func (f *survey) basis(ch rules.Choice) copies.Basis {
	source := f.at(ch.Source.Addr)
	c := source.Copy
	b := copies.Basis{
		From: f.g.Master, Kept: source.Master, Origin: c.Origin, Linked: ch.Row == rules.LinkedReplica,
		Mark: f.mark, Proof: ch.Proof && !ch.Unfenced, Stamps: f.outage.stamping(f.g, c.Stamp),
		Reached: f.Watched && c.Exact && !source.Behind,
	}
	if f.master != nil && f.master.Linked {
		r := f.compare(source, f.master)
		b.Whole = r == copies.Same || r == copies.Ahead && c.Exact
	}
	return b
}
