package failover

import (
	"cmp"
	"math"
	"slices"
)

// maxLinks bounds History. A member that sleeps through more id changes than this has none of it.
const maxLinks = 32

// position is how much of the group's history a server holds.
type position struct {
	// known is false for a server with none of it.
	known bool
	// depth is the place in the line of the id under which the server ranks, and offset how far it got.
	depth  int
	offset int64
	// extra is what it holds beyond that on a branch.
	extra int64
	// held is how much of the present line that amounts to, and -1 if the line has since been rebased.
	held int64
}

// compareShared orders positions by the history that the group knows of.
func (p position) compareShared(q position) int {
	return cmp.Or(compareBool(p.known, q.known), cmp.Compare(p.depth, q.depth), cmp.Compare(p.offset, q.offset))
}

func (p position) compare(q position) int {
	return cmp.Or(p.compareShared(q), cmp.Compare(p.extra, q.extra))
}

func (p position) reaches(mark int64) bool { return p.known && p.held >= mark }

// compareBool orders false before true.
func compareBool(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

func (g *Group) link(id string) *Link {
	for i := range g.History {
		if g.History[i].ID == id {
			return &g.History[i]
		}
	}
	return nil
}

// line returns the links from which Tip descends, oldest first.
func (g *Group) line() []Link {
	line := make([]Link, 0, len(g.History))
	for l := g.link(g.Tip); l != nil && len(line) < len(g.History); l = g.link(l.Parent) {
		line = append(line, *l)
	}
	slices.Reverse(line)
	return line
}

func depthOf(line []Link, id string) int {
	return slices.IndexFunc(line, func(l Link) bool { return l.ID == id })
}

// position ranks a server by its own id or, if that is new, by the one that it had before.
func (g *Group) position(s *Sample) position {
	switch {
	case s.Loading || s.Flushed:
		return position{}
	case g.link(s.ReplID) != nil:
		return g.locate(s.ReplID, s.Offset)
	}
	shared := min(s.Offset, s.PrevEnd)
	p := g.locate(s.PrevID, shared)
	if p.known {
		p.extra += s.Offset - shared
	}
	return p
}

// locate climbs from id until it meets the line. A replica takes a new id before it has caught up, so
// it climbs further while its offset is short of the id's fork.
func (g *Group) locate(id string, offset int64) position {
	line := g.line()
	var extra int64
	for range g.History {
		l := g.link(id)
		if l == nil {
			break
		}
		depth := depthOf(line, id)
		if depth == 0 || depth > 0 && (l.Rebased || offset >= l.Fork) {
			return position{known: true, depth: depth, offset: offset, extra: extra, held: min(offset, survives(line, depth))}
		}
		if l.Rebased {
			break
		}
		extra += max(offset-l.Fork, 0)
		id, offset = l.Parent, min(offset, l.Fork)
	}
	return position{}
}

// survives returns the last offset under line[depth] that is still part of the line, or -1.
func survives(line []Link, depth int) int64 {
	last := int64(math.MaxInt64)
	for _, l := range line[depth+1:] {
		if l.Rebased {
			return -1
		}
		last = min(last, l.Fork)
	}
	return last
}

// related reports whether s has ever shared history with the group, on the line or off it.
func (g *Group) related(s *Sample) bool { return g.link(s.ReplID) != nil || g.link(s.PrevID) != nil }

// contains reports whether s holds nothing that the line does not.
func (g *Group) contains(s *Sample) bool {
	return s.Keys == 0 || !s.Master && g.position(s).reaches(s.Offset)
}

// holdsLost reports whether s holds writes that the line lost in a restart.
func (g *Group) holdsLost(s *Sample) bool {
	p := g.position(s)
	if !p.known || s.Keys == 0 {
		return false
	}
	line := g.line()
	cutOff := func(id string) bool { return g.link(id) != nil && g.link(id).Served && depthOf(line, id) < 0 }
	held, branch := p.offset, p.extra > 0 && (cutOff(s.ReplID) || cutOff(s.PrevID))
	for _, l := range line[p.depth+1:] {
		// The line that a restart cut short may itself have become a branch, from the same fork.
		if l.Lossy && (l.Rebased || held > l.Fork || held == l.Fork && branch) {
			return true
		}
		held, branch = min(held, l.Fork), false
	}
	return false
}

// record adds the id of s to History. One whose origin is unknown hangs from Tip as a rebase.
func (g *Group) record(s *Sample) {
	if g.link(s.ReplID) != nil {
		return
	}
	if g.Tip == "" && s.PrevID != "" {
		g.History = append(g.History, Link{ID: s.PrevID, Rebased: true})
	}
	l := Link{ID: s.ReplID, Parent: g.Tip, Rebased: true}
	if g.link(s.PrevID) != nil {
		l = Link{ID: s.ReplID, Parent: s.PrevID, Fork: s.PrevEnd}
	}
	g.History = append(g.History, l)
	if len(g.History) > maxLinks {
		oldest := slices.IndexFunc(g.History, func(l Link) bool { return l.ID != g.Tip })
		g.History = slices.Delete(g.History, oldest, oldest+1)
	}
}

// extend makes the id of s the Tip. If lossy, the point where it leaves the old line is marked so.
func (g *Group) extend(s *Sample, lossy bool) {
	if s.ReplID == g.Tip {
		return
	}
	old := g.line()
	g.record(s)
	g.Tip, g.Mark, g.MarkKeys = s.ReplID, 0, s.Keys
	g.link(g.Tip).Served = true
	for _, l := range g.line() {
		if depthOf(old, l.ID) < 0 {
			g.link(l.ID).Lossy = lossy
			return
		}
	}
}
