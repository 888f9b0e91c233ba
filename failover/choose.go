package failover

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// choice is the outcome of comparing the members.
type choice struct {
	// to is the next master. If it lags, it first catches up from donor.
	to, donor *entrant
	// wait, if set, says why nobody may be promoted yet.
	wait string
	// lossy means that to lacks writes which an absent member may hold.
	lossy bool
}

// choose applies the rules of promotion. patient is false once a bounded wait should be given up.
func (f *field) choose(c *Change, patient bool) choice {
	if c.forced() {
		return f.force(c)
	}
	if f.opaqueMaster() && !f.outranksOpaque() {
		if !f.confirmedCovered() {
			return choice{wait: f.lacksOverlap()}
		}
		return choice{to: f.master}
	}
	if wait := f.obstacle(patient); wait != "" {
		return choice{wait: wait}
	}
	if f.best == nil {
		return choice{to: f.fullest(), lossy: len(f.absent) > 0}
	}

	favourite := f.favourite(c.Wanted)
	lossy := !f.best.proven && f.master != nil && len(f.absent) > 0
	switch {
	case favourite == nil && f.best == f.master:
		return choice{to: f.master, lossy: lossy}
	case favourite == nil && f.understudy() != nil:
		return choice{to: f.understudy(), donor: f.freshest(), lossy: lossy}
	case favourite == nil:
		return choice{wait: fmt.Sprintf("no replica may be promoted: %s has the most history, but %s", f.best.Addr, f.unfit(f.best))}
	case favourite.compare(f.best.position) == 0:
		return choice{to: favourite, lossy: lossy}
	}
	freshest := f.freshest()
	if f.unfit(freshest) == "" && (c.Donated || !favourite.sample.canResume(freshest.sample)) {
		return choice{to: freshest, lossy: lossy}
	}
	return choice{to: favourite, donor: freshest, lossy: lossy}
}

// obstacle returns why it is too early to promote anyone, or "".
func (f *field) obstacle(patient bool) string {
	masterLoading := slices.ContainsFunc(f.loading, func(m *Member) bool { return m.Addr == f.g.Master })
	switch {
	case masterLoading && !f.keptUp():
		return "the master is loading its data, and no replica had kept up with it"
	case f.best == nil && len(f.absent) > 0 && (patient || f.master == nil || f.absentHoldData()):
		return "no member that answers holds the group's history; waiting for " + addrsOf(f.absent)
	case len(f.entrants) == 0:
		return "every member is quarantined"
	case !f.confirmedCovered():
		return f.lacksOverlap()
	case f.best == nil || f.best.reaches(f.mark) || !patient:
		return ""
	case len(f.loading) > 0:
		return fmt.Sprintf("the members that answer are behind; waiting up to failover-timeout for %s to load", addrsOf(f.loading))
	case !f.best.proven && f.master != nil && len(f.awaited()) > 0:
		return fmt.Sprintf("the members that answer have restarted and are behind; waiting up to failover-timeout for %s", addrsOf(f.awaited()))
	}
	return ""
}

func (f *field) lacksOverlap() string {
	if len(f.absent) == 0 && f.master != nil {
		return fmt.Sprintf("min-acks %d: every member that can be compared is behind, and %s has data that cannot be compared",
			f.g.Settings.MinAcks, f.incomparable().Addr)
	}
	have, need := f.overlap()
	return fmt.Sprintf("min-acks %d needs %d of the %d replicas parked and proven, and has %d; a confirmed write may be only on %s",
		f.g.Settings.MinAcks, max(need, 1), f.g.directReplicas(), have, cmp.Or(addrsOf(f.absent), "the master"))
}

// absentHoldData reports whether an absent member is worth waiting for without limit. It is not if it has
// never been seen, or if the group was last seen empty.
func (f *field) absentHoldData() bool {
	return !f.seenEmpty && slices.ContainsFunc(f.absent, func(m *Member) bool { return m.RunID != "" })
}

// awaited returns the absent members that were replicating under the present master.
func (f *field) awaited() []*Member {
	return slices.DeleteFunc(slices.Clone(f.absent), func(m *Member) bool { return m.Linked != f.g.Epoch })
}

// fullest is the last resort when no member carries the history: the master, unless it is empty and
// another member is not.
func (f *field) fullest() *entrant {
	// One that has not restarted has its data, even if it first started empty and has since dropped its id.
	kept := func(e *entrant) bool { return e.proven && e.sample.Keys > 0 || !emptied(e.sample, 0) }
	most := slices.MaxFunc(f.entrants, func(a, b *entrant) int {
		return cmp.Or(compareBool(kept(a), kept(b)), cmp.Compare(a.sample.Keys, b.sample.Keys))
	})
	if f.master != nil && !emptied(f.master.sample, most.sample.Keys) {
		return f.master
	}
	return most
}

// unfit returns why e must not be announced as the master, or "".
func (f *field) unfit(e *entrant) string { return cmp.Or(f.untrusted(e), barred(e)) }

// untrusted returns why what e holds is not good enough for a master, or "".
func (f *field) untrusted(e *entrant) string {
	switch {
	case !e.known:
		return "it holds none of the group's history"
	case !e.proven && !e.reaches(f.mark) && f.master == nil:
		return fmt.Sprintf("it has restarted and is at offset %d, short of the %d that the group had reached", e.offset, f.mark)
	}
	return ""
}

// barred returns why an operator does not want e as the master, or "".
func barred(e *entrant) string {
	switch {
	case e.Drained:
		return "it is drained"
	case e.sample.Priority == 0 && !e.sample.Master:
		return "its replica-priority is 0"
	}
	return ""
}

// understudy returns a member that can copy the data, in full if need be, from holders that are all
// barred, or nil.
func (f *field) understudy() *entrant {
	able := slices.DeleteFunc(slices.Clone(f.entrants), func(e *entrant) bool { return barred(e) != "" })
	trusted := func(e *entrant) bool { return f.untrusted(e) == "" }
	if len(able) == 0 || !slices.ContainsFunc(f.entrants, trusted) {
		return nil
	}
	return slices.MinFunc(able, f.prefer)
}

// prefer orders the better candidate first.
func (f *field) prefer(a, b *entrant) int {
	return cmp.Or(
		cmp.Compare(a.sample.Priority, b.sample.Priority),
		b.compare(a.position),
		compareBool(b.proven, a.proven),
		compareBool(a.sample.SaveFailing, b.sample.SaveFailing),
		compareBool(a.Upstream != "", b.Upstream != ""),
		compareBool(b == f.master, a == f.master),
		cmp.Compare(a.Addr, b.Addr),
	)
}

// favourite returns the member that should be master, lag aside, or nil.
func (f *field) favourite(wanted string) *entrant {
	fit := slices.DeleteFunc(slices.Clone(f.entrants), func(e *entrant) bool { return f.unfit(e) != "" })
	if e := f.entrant(wanted); slices.Contains(fit, e) {
		return e
	}
	if len(fit) == 0 {
		return nil
	}
	return slices.MinFunc(fit, f.prefer)
}

// freshest returns the best candidate among those with the most history.
func (f *field) freshest() *entrant {
	return slices.MinFunc(f.entrants, func(a, b *entrant) int {
		return cmp.Or(b.compare(a.position), compareBool(f.unfit(a) != "", f.unfit(b) != ""), f.prefer(a, b))
	})
}

// force chooses with the safety rules set aside, but still keeps what can be kept.
func (f *field) force(c *Change) choice {
	if len(f.entrants) == 0 {
		return choice{wait: "no member answers"}
	}
	to := f.entrant(c.Wanted)
	switch {
	case to == nil && c.Wanted != "":
		return choice{wait: c.Wanted + " does not answer, or refuses REPLICAOF"}
	case f.best == nil:
		return choice{to: cmp.Or(to, f.fullest())}
	}
	freshest := f.freshest()
	to = cmp.Or(to, freshest)
	switch {
	case to.compare(freshest.position) >= 0:
	case !c.Donated && to.sample.canResume(freshest.sample):
		return choice{to: to, donor: freshest}
	case len(c.Forced) > 1:
		// The loss was reckoned with a catch-up, which has failed.
		return choice{to: freshest}
	}
	return choice{to: to}
}

// runs returns the processes on which the choice rests.
func (ch choice) runs() []string {
	if ch.donor == nil {
		return []string{ch.to.sample.RunID}
	}
	return []string{ch.to.sample.RunID, ch.donor.sample.RunID}
}

// loss says what promoting the choice gives up, or "" if nothing is known or suspected to be lost.
func (f *field) loss(ch choice) string {
	var parts []string
	source := cmp.Or(ch.donor, ch.to)
	switch {
	case !source.known || source.held < 0:
		parts = append(parts, fmt.Sprintf("all of the group's data except the %d keys on %s", source.sample.Keys, source.Addr))
	case source.held < f.mark:
		parts = append(parts, fmt.Sprintf("the writes at offsets %d to %d", source.held+1, f.mark))
	}
	if len(f.absent) > 0 && (f.master == nil || !f.master.proven) {
		what := "any write"
		if f.g.Settings.MinAcks > 0 && f.overlaps() {
			what = "any unconfirmed write"
		} else if f.g.Settings.MinAcks > 0 {
			what = "any write, even one confirmed by WAIT,"
		}
		parts = append(parts, fmt.Sprintf("%s that reached only %s", what, addrsOf(f.absent)))
	}
	return strings.Join(parts, ", and ")
}

// candidates explains the choice member by member.
func (f *field) candidates(ch choice) []Candidate {
	var list []Candidate
	for _, m := range f.g.Members {
		c := Candidate{Addr: m.Addr}
		e := f.entrant(m.Addr)
		switch {
		case m.Quarantine != "":
			c.Reason = "quarantined"
		case slices.ContainsFunc(f.loading, func(l *Member) bool { return l.Addr == m.Addr }):
			c.Reason = "loading its data"
		case e == nil && m.Addr == f.g.Master:
			continue
		case e == nil:
			c.Reason = "could not be read"
		default:
			c.Offset, c.Priority, c.Chosen, c.Reason = e.sample.Offset, e.sample.Priority, e == ch.to, f.standing(e, ch)
		}
		list = append(list, c)
	}
	return list
}

func (f *field) standing(e *entrant, ch choice) string {
	switch {
	case e == ch.to && ch.donor != nil:
		return "preferred, and catches up from " + ch.donor.Addr
	case e == ch.to && !e.known:
		return "no member can be shown to hold more"
	case e == ch.to && e.compare(f.best.position) < 0:
		return "asked for"
	case e == ch.to:
		return "no member holds more"
	case e == ch.donor:
		return "holds the most, and hands it to " + ch.to.Addr
	case f.unfit(e) != "":
		return f.unfit(e)
	case e.depth < f.best.depth:
		return "on an older replication id"
	case e.compare(f.best.position) < 0:
		return fmt.Sprintf("%d bytes behind", f.best.offset+f.best.extra-e.offset-e.extra)
	case ch.to == nil:
		return "no member that answers holds more"
	case e.sample.Priority > ch.to.sample.Priority:
		return "as fresh, but later by replica-priority"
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
