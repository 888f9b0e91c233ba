package rules

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"regent/failover/internal/copies"
)

// Member is a member as it stands when a master must be chosen or kept.
type Member struct {
	Addr string
	// Master marks the master on record, and InSet the members of the in-sync set.
	Master, InSet bool

	// The next fields describe one that has been read.
	Copy  copies.Copy
	Wrote Wrote
	// Copied means that a replica has attached to its process.
	Copied bool
	// Behind means that it is known to lack writes.
	Behind bool
	// Linked means that it has the master's id, has been linked since it started, and was not known to be
	// unlinked or beyond max-lag when the master failed. The master's own process is Linked too.
	Linked bool
	// Barred means that an operator does not want it as the master.
	Barred bool
	// Proven means that its process has been the master or caught up with it, and so has lost nothing.
	Proven bool

	// The next describe one that has not been read. WasDown means already while the master served.
	Loading, WasDown bool

	// Direct marks the replicas that can confirm writes. Detached means that it has been unable to since
	// a time when the master served, and had no more than the offset Confirmed.
	Direct, Detached bool
	Confirmed        int64
}

// Situation is all that the choice rests on.
type Situation struct {
	History copies.History
	// Read has the members that answer, the one to prefer among equals first.
	Read, Absent, Quarantined []Member
	Bounds
	// Replicas counts the direct ones on record.
	Replicas int
	// Watched means that a node saw the master serve up to its end. TimedOut is for failover-timeout.
	Watched, TimedOut bool
	// MasterSilent means that the master's process is not known to have ended.
	MasterSilent bool
}

// Row is a row of the table of promotion.
type Row byte

// The rows, in the order in which they are tried.
const (
	Established Row = 'a' + iota
	LinkedReplica
	RestartedMaster
	BestInSet
	OutsideSet
	Empty
)

// Choice names the member whose copy the group goes on with, or says why it must wait.
type Choice struct {
	Source Member
	Row    Row
	// Proof means that the source has every confirmed write.
	Proof bool
	// Unfenced means that the proof holds only for now: the master may be alive, and a replica that could
	// not be parked may yet start and confirm its writes.
	Unfenced bool
	Wait     string
}

// Promote applies the table of promotion.
func Promote(f Situation) Choice {
	for _, m := range f.Read {
		if m.Master && m.Wrote == Lasting && (f.MinAcks == 0 || m.Copied) {
			return Choice{Source: m, Row: Established, Proof: f.MinAcks == 0}
		}
	}
	if len(f.Read) == 0 {
		return Choice{Wait: cmp.Or(prefixed("no member that answers holds the group's history; waiting for ", f.Absent), "every member is quarantined")}
	}
	best := Best(f)
	ch := Choice{Source: best, Proof: Proves(f, best)}
	ch.Row, ch.Wait = f.row(best)
	ch.Unfenced = f.MinAcks > 0 && f.MasterSilent && len(filter(f.Absent, func(m Member) bool { return m.Direct })) >= f.MinAcks

	// With min-acks no time-out stands in for proof, and the set excuses nobody.
	unread := filter(f.Absent, func(m Member) bool { return m.Master || m.Direct && (!m.Detached || best.Behind) })
	if !ch.Proof && len(unread) > 0 && ch.Row != Empty {
		ch.Wait = fmt.Sprintf("min-acks %d needs %d of the %d replicas parked and proven, and has %d; a confirmed write may be only on %s",
			f.MinAcks, f.needed(), f.Replicas, f.accounted(best), Addrs(unread))
	} else if !ch.Proof && len(unread) > 0 {
		ch.Wait = prefixed("no member that answers holds the group's history; waiting for ", unread)
	}
	return ch
}

// row returns the first row that fits the best copy, and what that row still waits for.
func (f Situation) row(best Member) (Row, string) {
	// A row that fits one member also fits one that has all of that member's writes.
	covers := func(fits func(Member) bool) bool {
		return slices.ContainsFunc(f.Read, func(m Member) bool { return fits(m) && f.has(best, m) })
	}
	awaited := filter(f.Absent, func(m Member) bool { return m.InSet })
	loading := filter(awaited, func(m Member) bool { return m.Loading && (!f.MaxLossOff || !f.TimedOut) })
	switch {
	case covers(func(m Member) bool { return m.Linked }) && (!best.Behind || len(loading) == 0):
		return LinkedReplica, ""
	case covers(func(m Member) bool { return m.Master && f.whole(m) }):
		return RestartedMaster, ""
	case slices.ContainsFunc(f.Read, func(m Member) bool { return m.InSet && holds(m) }):
		if !f.TimedOut && len(loading) == 0 {
			return BestInSet, prefixed("a member that does not answer may hold more; waiting up to failover-timeout for ", awaited)
		}
		if slices.ContainsFunc(loading, func(m Member) bool { return m.Master }) {
			return BestInSet, "the master is loading its data, and no replica had kept up with it"
		}
		return BestInSet, prefixed("a member that is loading its data may hold more; waiting for ", loading)
	case slices.ContainsFunc(f.Read, holds):
		return OutsideSet, prefixed("only stale copies answer, from outside the in-sync set; waiting for ", awaited)
	}
	const none = "no member that answers holds the group's history; waiting "
	if holders := filter(f.Absent, func(m Member) bool { return !m.WasDown || m.Loading }); len(holders) > 0 && !f.MaxLossOff {
		return Empty, prefixed(none+"for ", holders)
	}
	if f.TimedOut {
		return Empty, ""
	}
	return Empty, prefixed(none+"up to failover-timeout for ", f.Absent)
}

// holds reports whether m has data to go on with. No keys are that only if they are the latest word.
func holds(m Member) bool { return m.Copy.Kind == copies.Ours && (!m.Copy.Empty || !m.Behind) }

// whole reports whether the restarted master m is back with its data. A snapshot can be of any age, so
// one counts only against what was seen of the master's end.
func (f Situation) whole(m Member) bool {
	return !m.Behind && (m.Copy.Origin == copies.File || m.Copy.Exact && f.Watched)
}

// has reports whether a is known to have all of b's history.
func (f Situation) has(a, b Member) bool {
	r := f.History.Compare(a.Copy, b.Copy)
	return a.Addr == b.Addr || r == copies.Same || r == copies.Ahead
}

// Best returns the copy to go on with: one that no other is ahead of. Among those that cannot be ordered,
// it is the one likeliest to be complete. The gate keeps what that leaves in doubt. f.Read must not be empty.
func Best(f Situation) Member {
	leading := filter(f.Read, func(m Member) bool {
		return !slices.ContainsFunc(f.Read, func(o Member) bool { return f.History.Compare(o.Copy, m.Copy) == copies.Ahead })
	})
	if len(leading) == 0 {
		leading = f.Read
	}
	return slices.MinFunc(leading, func(a, b Member) int { return slices.CompareFunc(f.merits(b), f.merits(a), copies.CompareBool) })
}

// merits lists what speaks for a copy, the weightiest first.
func (f Situation) merits(m Member) []bool {
	c := m.Copy
	return []bool{
		f.MinAcks > 0 && Proves(f, m),
		// The group's data goes before any keys, and those before none.
		c.Kind == copies.Ours && !c.Doubtful,
		c.Kind == copies.Ours,
		c.Kind == copies.Unplaced,
		c.Kind == copies.Foreign,
		c.Kind == copies.Lost && !c.Empty,
		// What was seen of it when the master failed.
		!m.Behind,
		m.InSet,
		m.Linked,
		// It has gone on since the master restarted.
		(c.Exact || c.Stamp.ID != "") && (m.Master && (m.Wrote != Nothing || m.Copied) || c.Unrecorded),
		// It is the master's own snapshot, or its offset shows far more than its stamp does.
		c.Exact && (m.Master && !m.Behind || !f.allows(c.BeyondStamp)),
		!m.Barred,
		// A file before a snapshot, then the former master.
		holds(m) && c.Origin == copies.File,
		c.Exact,
		m.Master,
	}
}

// Proves reports whether m has every confirmed write. Each is on the master and on min-acks replicas, so
// m must have all that the master had, or all of so many replicas that one of them had the write.
func Proves(f Situation, m Member) bool {
	return f.MinAcks == 0 || f.accounted(m) >= f.needed() ||
		slices.ContainsFunc(f.Read, func(o Member) bool { return o.Master && o.Proven && o.Linked && f.has(m, o) })
}

func (f Situation) needed() int { return max(f.Replicas-f.MinAcks+1, 1) }

// accounted counts the direct replicas that cannot have confirmed a write which m lacks.
func (f Situation) accounted(m Member) int {
	reaches := func(offset int64) bool {
		return slices.ContainsFunc(f.Read, func(o Member) bool { return o.Copy.Exact && o.Copy.At.Reaches(offset) && f.has(m, o) })
	}
	return len(filter(slices.Concat(f.Read, f.Absent, f.Quarantined), func(o Member) bool {
		return o.Direct && (o.Proven && o.Copy.Exact && f.has(m, o) || o.Detached && reaches(o.Confirmed))
	}))
}

func filter(members []Member, keep func(Member) bool) []Member {
	return slices.DeleteFunc(slices.Clone(members), func(m Member) bool { return !keep(m) })
}

// Addrs lists the members' addresses.
func Addrs(members []Member) string {
	list := make([]string, len(members))
	for i, m := range members {
		list[i] = m.Addr
	}
	return strings.Join(list, ", ")
}

// prefixed returns text followed by the members' addresses, or "" if there are none.
func prefixed(text string, members []Member) string {
	if len(members) == 0 {
		return ""
	}
	return text + Addrs(members)
}
