package copies

import "regent/failover/internal/visit"

// Cut is a point at which the line may have left some of a copy's writes behind.
type Cut struct {
	// Relation is Level, Ahead or Unknown.
	Relation Relation
	// A copy that is Ahead holds the offsets after From up to To, which the line lacks. Unless the copy is
	// exact, it may hold more.
	From, To int64
	// Basis is that on which the line went on from there.
	Basis Basis
}

// Bytes returns how much is known to lie beyond the cut.
func (c Cut) Bytes() int64 { return max(c.To-c.From, 0) }

// Excess returns every cut at which following the Tip may cost c writes. A copy with none is contained in
// the line. With own set, the writes that its server took as an unannounced master are left to the caller.
func (h History) Excess(c Copy, own bool) (cuts []Cut) {
	switch {
	case c.Kind != Ours:
		return nil
	case !c.At.Known || c.Unrecorded || h.mayBeOnBranch(c):
		return []Cut{{Relation: Unknown}}
	case c.At.Abandoned || c.At.Extra > visit.PingSize && !own:
		return []Cut{{Relation: Ahead, From: c.At.Offset, To: c.At.Offset + c.At.Extra}}
	}
	// held is how much of the copy is still in question, for as long as offsets can be compared.
	stamp, held, comparable := c.Stamp, c.At.Offset, true
	for _, l := range h.line()[c.At.Depth+1:] {
		cut := Cut{Relation: Contained, Basis: l.Basis}
		switch {
		case l.Basis.Whole:
		case c.Exact && !l.Rebased:
			if comparable && held-l.Fork > visit.PingSize {
				cut.Relation, cut.From, cut.To = Ahead, l.Fork, held
			}
		case stamp.ID != "" && l.Stamp.ID != "":
			cut.Relation, cut.From, cut.To = order(h.CompareStamps(stamp, l.Stamp), Level), max(l.Stamp.Offset, l.Fork), held
			if !comparable || stamp.ID != l.Stamp.ID && l.Rebased {
				cut.From, cut.To = 0, 0
			}
		case c.Exact && c.At.CompareShared(h.stampPosition(l.Stamp)) <= 0:
		default:
			cut.Relation = Unknown
		}
		if inDoubt := cut.Relation == Level || cut.Relation == Unknown; inDoubt && c.Exact && comparable && held-l.Basis.Mark > visit.PingSize {
			// It went on beyond all that was seen, where no stamp could follow.
			cut.Relation, cut.From, cut.To = Ahead, l.Basis.Mark, held
		}
		if cut.Relation != Contained {
			cuts = append(cuts, cut)
		}
		if h.CompareStamps(stamp, l.Stamp) > 0 && l.Stamp.ID != "" {
			stamp = l.Stamp
		}
		if comparable = comparable && !l.Rebased; comparable {
			held = min(held, l.Fork)
		}
	}
	return cuts
}

// mayBeOnBranch reports whether c has no id, and the stamp with which a master that the line has since
// abandoned began. It may then hold that master's first writes.
func (h History) mayBeOnBranch(c Copy) bool {
	for _, l := range h.Links {
		if !c.Exact && c.Stamp.ID != "" && l.Stamp == c.Stamp && l.Served && !h.OnLine(l.ID) {
			return true
		}
	}
	return false
}
