package failover

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"regent/failover/internal/copies"
	"regent/failover/internal/rules"
	"regent/failover/internal/visit"
)

// choice is who becomes the master. The rule of promotion names the copy; an operator's preferences then
// name the server that is to have it.
type choice struct {
	// to is the next master. If it lags, it first catches up from donor.
	to, donor *sampledMember
	basis     copies.Basis
	// wait, if set, says why nobody may be promoted yet.
	wait string
}

func (d *facts) choose(f *survey, c *Change) choice {
	if c.forced() {
		return f.force(c)
	}
	ruled := rules.Promote(f.Situation)
	if ruled.Wait != "" {
		return choice{wait: ruled.Wait}
	}
	source := f.at(ruled.Source.Addr)
	ch := choice{to: source, basis: f.basis(ruled)}
	able := slices.DeleteFunc(slices.Clone(f.sampled), func(e *sampledMember) bool {
		return barred(e) != "" || f.compare(e, source) != copies.Same && !visit.CanFollow(e.sample, source.sample)
	})
	if len(able) == 0 && f.master != nil {
		// A replica-priority of 0 keeps a server from becoming the master, not from staying it.
		able = []*sampledMember{f.master}
	}
	near := slices.DeleteFunc(slices.Clone(able), func(e *sampledMember) bool {
		return f.compare(e, source) != copies.Same && (c.Donated && barred(source) == "" || !visit.CanResume(e.sample, source.sample))
	})
	switch wanted := f.at(c.Wanted); {
	case ruled.Row == rules.Established, len(near) == 0 && source.Master:
	case slices.Contains(near, wanted):
		ch.to = wanted
	case len(near) > 0:
		ch.to = near[0]
	case len(able) == 0:
		return choice{wait: fmt.Sprintf("no replica may be promoted: %s has the most history, but %s", source.Addr, barred(source))}
	default:
		// The holder may not be the master itself, so another copies it in full. If each has writes that it
		// would lose by that, the choice is made again without the holder, whose copy the gate then keeps.
		kept := d.keptFrom(f, ch)
		if able = slices.DeleteFunc(able, func(e *sampledMember) bool { return slices.Contains(kept, e) }); len(able) == 0 {
			return d.choose(f.without(source), c)
		}
		ch.to = able[0]
	}
	if f.compare(ch.to, source) != copies.Same {
		ch.donor = source
	}
	return ch
}

// barred returns why an operator does not want e as the master, or "".
func barred(e *sampledMember) string {
	switch {
	case e.record.Drained:
		return "it is drained"
	case e.sample.Priority == 0 && !e.sample.Master:
		return "its replica-priority is 0"
	}
	return ""
}

// unfit returns why e cannot be the master as it stands, or "".
func unfit(e *sampledMember) string {
	if e.Copy.Kind != copies.Ours {
		return "it holds none of the group's history"
	}
	return barred(e)
}

// prefer orders the better server for a master first.
func prefer(a, b *sampledMember) int {
	return cmp.Or(
		copies.CompareBool(barred(a) != "", barred(b) != ""),
		copies.CompareBool(a.sample.ShuttingDown, b.sample.ShuttingDown),
		cmp.Compare(a.sample.Priority, b.sample.Priority),
		visit.CompareAge(a.sample, b.sample),
		b.Copy.At.Compare(a.Copy.At),
		copies.CompareBool(b.Proven, a.Proven),
		copies.CompareBool(a.sample.SaveFailing, b.sample.SaveFailing),
		copies.CompareBool(a.record.Upstream != "", b.record.Upstream != ""),
		copies.CompareBool(b.Master, a.Master),
		cmp.Compare(a.Addr, b.Addr),
	)
}

// force chooses with the safety rules set aside, but still keeps what can be kept.
func (f *survey) force(c *Change) choice {
	if len(f.sampled) == 0 {
		return choice{wait: "no member answers"}
	}
	to, best := f.at(c.Wanted), f.at(rules.Best(f.Situation).Addr)
	if to == nil && c.Wanted != "" {
		return choice{wait: c.Wanted + " does not answer, or refuses REPLICAOF"}
	}
	ch := choice{to: cmp.Or(to, best)}
	switch {
	case f.compare(ch.to, best) != copies.Contained:
	case !c.Donated && visit.CanResume(ch.to.sample, best.sample):
		ch.donor = best
	case len(c.Forced) > 1:
		// The loss was reckoned with a catch-up, which has failed.
		ch.to = best
	}
	// A former master that returns is then treated as after an ordinary failover.
	ch.basis = f.basis(rules.Choice{Source: cmp.Or(ch.donor, ch.to).Member, Row: rules.LinkedReplica, Proof: true})
	return ch
}

// runs returns the processes on which the choice rests.
func (ch choice) runs() []string {
	if ch.donor == nil {
		return []string{ch.to.sample.RunID}
	}
	return []string{ch.to.sample.RunID, ch.donor.sample.RunID}
}

// keptFrom returns the members that have been read, and whose data the gate would keep from the choice.
func (d *facts) keptFrom(f *survey, ch choice) (list []*sampledMember) {
	source := cmp.Or(ch.donor, ch.to)
	// Its promotion would end its present id where it stands.
	s := source.sample
	h := f.g.historyUnder(source.record, &Sample{ReplID: "next", PrevID: s.ReplID, PrevEnd: s.Offset, Stamp: s.Stamp}, ch.basis, s)
	for _, e := range f.sampled {
		if e != source && e != ch.to && d.gate(h, e.record, e.sample).Action != rules.Overwrite {
			list = append(list, e)
		}
	}
	return list
}

// sacrificed returns those of them whose data a forced choice gives up. A stranger's is not the operator's to give.
func (d *facts) sacrificed(f *survey, ch choice) []*sampledMember {
	return slices.DeleteFunc(d.keptFrom(f, ch), func(e *sampledMember) bool { return e.record.Seen == "" })
}

// loss says what promoting the choice gives up, or "" if nothing is known or suspected to be lost.
func (f *survey) loss(ch choice, sacrificed []*sampledMember) string {
	var parts []string
	source := cmp.Or(ch.donor, ch.to)
	switch c := source.Copy; {
	case c.Kind != copies.Ours || c.Exact && c.At.Held < 0:
		parts = append(parts, fmt.Sprintf("all of the group's data except the %d keys on %s", source.sample.Keys, source.Addr))
	case c.Exact && source.Behind:
		parts = append(parts, fmt.Sprintf("the writes at offsets %d to %d", c.At.Held+1, f.mark))
	case source.Behind:
		parts = append(parts, "the last writes, which "+source.Addr+" did not get back when it restarted")
	}
	for _, e := range sacrificed {
		parts = append(parts, "what only "+e.Addr+" holds, which is overwritten")
	}
	if len(f.Absent) > 0 && !ch.basis.Whole {
		what := "any write"
		if f.MinAcks > 0 && rules.Proves(f.Situation, source.Member) {
			what = "any unconfirmed write"
		} else if f.MinAcks > 0 {
			what = "any write, even one confirmed by WAIT,"
		}
		parts = append(parts, fmt.Sprintf("%s that reached only %s", what, rules.Addrs(f.Absent)))
	}
	return strings.Join(parts, ", and ")
}

// The reasons of the candidates that had no offset to weigh.
const (
	unread       = "could not be read"
	stillLoading = "loading its data"
)

// candidates explains the choice member by member.
func (f *survey) candidates(ch choice) []Candidate {
	var list []Candidate
	for _, m := range f.g.Members {
		c := Candidate{Addr: m.Addr}
		e := f.at(m.Addr)
		switch {
		case m.Quarantine != "":
			c.Reason = "quarantined"
		case slices.ContainsFunc(f.Absent, func(a rules.Member) bool { return a.Addr == m.Addr && a.Loading }):
			c.Reason = stillLoading
		case e == nil && m.Addr == f.g.Master:
			continue
		case e == nil:
			c.Reason = unread
		default:
			c.Offset, c.Priority, c.Chosen, c.Reason = e.sample.Offset, e.sample.Priority, e == ch.to, f.standing(e, ch)
		}
		list = append(list, c)
	}
	return list
}

func (f *survey) standing(e *sampledMember, ch choice) string {
	best := cmp.Or(ch.donor, ch.to, f.at(rules.Best(f.Situation).Addr))
	outdone := slices.ContainsFunc(f.sampled, func(o *sampledMember) bool { return f.compare(e, o) == copies.Contained })
	switch relation := f.compare(e, best); {
	case e == ch.to && ch.donor != nil:
		return "preferred, and catches up from " + ch.donor.Addr
	case e == ch.to && outdone && e.Wrote == rules.Lasting:
		return "it has taken writes for longer than max-loss since it restarted"
	case e == ch.to && outdone:
		return "asked for"
	case e == ch.to && !e.Copy.Exact:
		return "no member can be shown to hold more"
	case e == ch.to:
		return "no member holds more"
	case e == ch.donor:
		return "holds the most, and hands it to " + ch.to.Addr
	case unfit(e) != "":
		return unfit(e)
	case relation == copies.Unknown:
		return "it cannot be compared with " + best.Addr
	case relation == copies.Level:
		return "it has the same stamp as " + best.Addr
	case relation == copies.Ahead:
		return "it holds more than " + best.Addr
	case relation == copies.Contained && (!e.Copy.Exact || !best.Copy.Exact):
		return "its stamp is older than that of " + best.Addr
	case e.Copy.At.Depth < best.Copy.At.Depth:
		return "on an older replication id"
	case relation == copies.Contained:
		return fmt.Sprintf("%d bytes behind", best.Copy.At.Offset+best.Copy.At.Extra-e.Copy.At.Offset-e.Copy.At.Extra)
	case ch.to == nil && !e.InSet:
		return "it is outside the in-sync set: " + e.record.OutOfSync
	case ch.to == nil:
		return "no member that answers holds more"
	case e.sample.Priority > ch.to.sample.Priority:
		return "as fresh, but later by replica-priority"
	case visit.CompareAge(e.sample, ch.to.sample) > 0:
		return "as fresh, but runs " + visit.Release(e.sample) + ", whose snapshots " + ch.to.Addr + " may be unable to load"
	}
	return "as fresh"
}

func addrsOf(members []*Member) string {
	addrs := make([]string, len(members))
	for i, m := range members {
		addrs[i] = m.Addr
	}
	return strings.Join(addrs, ", ")
}

// switchTarget returns the replica that a serving master should hand over to, or nil.
func (d *facts) switchTarget(master *Sample, r Request, mustPersist bool) (*sampledMember, []Candidate) {
	f := d.survey(func(m *Member) *Sample { return d.sample(m.Addr) })
	unable := func(m *Member) string {
		e := f.at(m.Addr)
		switch {
		case e == nil:
			state, detail := d.condition(m, d.sample(m.Addr))
			return state + ": " + detail
		case !e.sample.LinkUp || e.sample.ReplID != master.ReplID:
			return "it is not replicating from the master"
		case m.Cannot[TaskReplicate] != "":
			return "it refuses REPLICAOF"
		case e.sample.ShuttingDown:
			return "it is shutting down"
		case mustPersist && e.sample.SaveFailing:
			return "it cannot write to its disk either"
		case r.Force && r.To == m.Addr:
			return ""
		}
		return unfit(e)
	}
	var to *sampledMember
	for _, m := range d.replicas() {
		if e := f.at(m.Addr); unable(m) == "" && cmp.Or(r.To, m.Addr) == m.Addr && (to == nil || d.switchesBetter(e, to, master)) {
			to = e
		}
	}
	var candidates []Candidate
	for _, m := range d.replicas() {
		c := Candidate{Addr: m.Addr, Reason: cmp.Or(unable(m), "fit, but not the first choice")}
		if e := f.at(m.Addr); e != nil {
			c.Offset, c.Priority, c.Chosen = e.sample.Offset, e.sample.Priority, e == to
		}
		if c.Chosen && r.To != "" {
			c.Reason = "asked for"
		} else if c.Chosen {
			c.Reason = "first by replica-priority, then by version and lag"
		}
		candidates = append(candidates, c)
	}
	return to, candidates
}

// switchesBetter puts a replica that answers, and is fit to read from, before one that would keep the writers waiting.
func (d *facts) switchesBetter(a, b *sampledMember, master *Sample) bool {
	if master.ShuttingDown && a.sample.Offset != b.sample.Offset {
		// No more writes come, and the master waits because some replica does not get the last ones.
		return a.sample.Offset > b.sample.Offset
	}
	x, y := d.w.of(a.Addr), d.w.of(b.Addr)
	silent := copies.CompareBool(d.w.log.Suspect(x.Server, d.now), d.w.log.Suspect(y.Server, d.now))
	return cmp.Or(silent, copies.CompareBool(x.benched, y.benched), prefer(a, b)) < 0
}
