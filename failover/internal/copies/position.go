package copies

import (
	"cmp"
	"math"

	"regent/failover/internal/visit"
)

// Position is a point in a group's history.
type Position struct {
	// Known is false for a point that is not in it.
	Known bool
	// Depth is the place in the line of the id under which the point ranks, and Offset how far it got.
	Depth  int
	Offset int64
	// Extra is how far it lies beyond that on a branch. Abandoned means that clients were sent there.
	Extra     int64
	Abandoned bool
	// Held is how much of the present line that amounts to, and -1 if the line has since been rebased.
	Held int64
}

// CompareShared orders positions by the history that is on the line.
func (p Position) CompareShared(q Position) int {
	return cmp.Or(CompareBool(p.Known, q.Known), cmp.Compare(p.Depth, q.Depth), cmp.Compare(p.Offset, q.Offset))
}

// Compare is CompareShared, and then goes by what lies on a branch.
func (p Position) Compare(q Position) int {
	return cmp.Or(p.CompareShared(q), cmp.Compare(p.Extra, q.Extra))
}

// Reaches reports whether p has everything up to an offset under the Tip.
func (p Position) Reaches(offset int64) bool { return p.Known && p.Held >= offset }

// CompareBool orders false before true.
func CompareBool(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// Position places a server by its own id or, if that is new, by the one that it had before.
func (h History) Position(s *visit.Sample) Position {
	shared := min(s.Offset, s.PrevEnd)
	switch {
	case s.Loading || s.Flushed:
		return Position{}
	case s.Writes == 0 && h.Link(s.PrevID) != nil && !h.served(s.ReplID):
		// Only pings and keys that expired have moved its offset since it started.
		return h.locate(s.PrevID, shared)
	case h.Link(s.ReplID) != nil:
		return h.locate(s.ReplID, s.Offset)
	}
	p := h.locate(s.PrevID, shared)
	if p.Known {
		p.Extra += s.Offset - shared
	}
	return p
}

// locate climbs from id until it meets the line. A replica takes a new id before it has caught up, so
// it climbs further while its offset is short of the id's fork.
func (h History) locate(id string, offset int64) Position {
	line := h.line()
	p := Position{Known: true}
	for range h.Links {
		l := h.Link(id)
		if l == nil {
			break
		}
		depth := depthOf(line, id)
		if depth == 0 || depth > 0 && (l.Rebased || offset >= l.Fork) {
			p.Depth, p.Offset, p.Held = depth, offset, min(offset, survives(line, depth))
			return p
		}
		if l.Rebased {
			break
		}
		p.Extra += max(offset-l.Fork, 0)
		p.Abandoned = p.Abandoned || l.Served && offset > l.Fork
		id, offset = l.Parent, min(offset, l.Fork)
	}
	return Position{}
}

// survives returns the last offset under line[depth] that is still part of the line, or -1.
func survives(line []*Link, depth int) int64 {
	last := int64(math.MaxInt64)
	for _, l := range line[depth+1:] {
		if l.Rebased {
			return -1
		}
		last = min(last, l.Fork)
	}
	return last
}

// stampPosition places a stamp. One from a branch that began without offsets ranks where that began.
func (h History) stampPosition(stamp visit.Stamp) Position {
	p := h.locate(stamp.ID, stamp.Offset)
	abandoned := !h.OnLine(stamp.ID)
	l := h.Link(stamp.ID)
	for range h.Links {
		if p.Known || l == nil {
			break
		}
		if l.Rebased {
			if p = h.locate(l.Stamp.ID, l.Stamp.Offset); !p.Known {
				p = h.locate(l.Parent, 0)
			}
		}
		l = h.Link(l.Parent)
	}
	p.Abandoned = p.Known && abandoned
	return p
}

// CompareStamps orders two stamps. One that is not in the history comes first.
func (h History) CompareStamps(a, b visit.Stamp) int {
	if a == b {
		return 0
	}
	return h.stampPosition(a).Compare(h.stampPosition(b))
}
