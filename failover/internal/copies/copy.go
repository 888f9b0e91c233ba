package copies

import (
	"cmp"

	"regent/failover/internal/visit"
)

// Kind says whose data a server holds.
type Kind int

const (
	// Lost is none of the group's: no keys, or only those written to it since it started.
	Lost Kind = iota
	// Unplaced is keys with no sign of whose they are, on a server that came up as the member would.
	Unplaced
	// Foreign is keys that are shown not to be the group's.
	Foreign
	// Ours is some of the group's history, even if that leaves no keys.
	Ours
)

// Origin says where a server's data came from.
type Origin string

// A copy is in Memory if its process has been the master or linked to it, and has been loaded otherwise.
const (
	Memory   Origin = "memory"
	File     Origin = "file"
	Snapshot Origin = "snapshot"
)

// Record is what the group has committed about a member.
type Record struct {
	// Live means that this very process has been the master, or was seen caught up with it.
	Live bool
	// Seen is the id under which the member last had the group's data, and Stamped whether that had a stamp.
	Seen    string
	Stamped bool
	// WasMaster means that this process may have been a master, if it is none now.
	WasMaster bool
	// InRole means that it follows a member or nobody, or is a master and is expected to boot as one.
	InRole bool
}

// Copy is what one server holds.
type Copy struct {
	Kind   Kind
	Origin Origin
	Empty  bool
	// Exact means that At is where the copy ends. Otherwise At is that of its stamp or, with none, the
	// start of the id under which it was last seen, and only a lower bound.
	Exact bool
	At    Position
	// Stamp is zero unless it is in the group's history.
	Stamp visit.Stamp
	// BeyondStamp is how many bytes an exact copy holds after its stamp.
	BeyondStamp int64
	// Doubtful means that it has no stamp, and that the writes since it started could account for all its keys.
	Doubtful bool
	// Own means that this process has taken writes as a master to which Regent sent nobody.
	Own bool
	// Unrecorded means that it has copied such a master, or was one before it last started.
	Unrecorded bool

	id     string
	offset int64
}

// Read says what the server that gave a sample holds. It must not be loading.
func (h History) Read(s *visit.Sample, r Record) Copy {
	c := Copy{Origin: Snapshot, Empty: s.Keys == 0, At: h.Position(s), id: s.ReplID, offset: s.Offset}
	if r.Live || s.WasLinked {
		c.Origin = Memory
	} else if s.AOF {
		c.Origin = File
	}
	if h.Link(s.Stamp.ID) != nil {
		c.Stamp = s.Stamp
	}
	// Without a backlog the offset stands still, and without a previous id there is none to count from.
	moved := s.BacklogStart == 0 || s.PrevID == "" || s.Offset-s.PrevEnd > visit.PingSize
	c.Own = (s.Master || r.WasMaster) && s.Writes > 0 && !s.WasLinked && moved && !h.served(s.ReplID)
	// A master keeps the id of its snapshot as its previous one, and a replica as its own.
	loadedID := s.PrevID != "" || !s.Master && !r.WasMaster && !s.AOF && s.Offset > 0
	c.Unrecorded = !c.At.Known && (s.WasLinked || loadedID) && h.Link(s.ReplID) == nil && h.Link(s.PrevID) == nil

	stamped := c.Stamp.ID != ""
	// The keys of an append-only file are not counted as loaded unless it has been rewritten, and before 7.0
	// none are. Then only its clients' writes can show that it started with nothing.
	mayBeNew := !stamped && !c.At.Known && c.Own && !r.Live && (s.StartedEmpty || visit.CompareVersions(s.Version, "7.0") < 0)
	c.Doubtful = mayBeNew && s.Keys <= s.Writes
	switch {
	case s.Flushed, c.Empty && !stamped && (c.Origin != Memory || !c.At.Known):
		return Copy{Origin: c.Origin, Empty: true}
	case c.At.Known:
		c.Kind, c.Exact = Ours, true
		if c.BeyondStamp = s.Offset; stamped && c.Stamp.Offset <= s.Offset && (c.Stamp.ID == s.ReplID || c.Stamp.ID == s.PrevID) {
			c.BeyondStamp -= c.Stamp.Offset
		}
	case stamped:
		c.Kind, c.At = Ours, h.stampPosition(c.Stamp)
	case !r.InRole || s.Stamp.ID != "" || c.Unrecorded && r.Stamped && c.Origin != Memory:
		c.Kind = Foreign
	case mayBeNew && s.StartedEmpty && (!s.AOF || r.Stamped && c.Doubtful):
		c.Kind = Lost
	case r.Stamped || c.Unrecorded || h.Link(r.Seen) == nil:
		c.Kind = Unplaced
	default:
		c.Kind, c.At = Ours, h.locate(r.Seen, h.Link(r.Seen).Fork)
	}
	return c
}

// Relation is how one copy stands to another, or to the group's line.
type Relation int

const (
	// Unknown is an answer: either may hold writes that the other lacks.
	Unknown Relation = iota
	// Contained means that it holds less, and Same that it holds just as much.
	Contained
	Same
	// Level means that both have the same stamp, and lie somewhere between that and the next.
	Level
	Ahead
)

func order(n int, equal Relation) Relation {
	switch {
	case n < 0:
		return Contained
	case n > 0:
		return Ahead
	}
	return equal
}

// Compare returns how a stands to b as the next master. What the line has given up does not count, so a
// copy that is Contained here may still hold writes of its own; Excess finds those.
func (h History) Compare(a, b Copy) Relation {
	switch {
	case a.id == b.id && a.id != "":
		return order(cmp.Compare(a.offset, b.offset), Same)
	case a.Kind != Ours || b.Kind != Ours:
		return order(CompareBool(a.Kind == Ours, b.Kind == Ours), Unknown)
	case a.Exact && b.Exact:
		return order(a.At.Compare(b.At), Same)
	case a.Stamp.ID != "" && b.Stamp.ID != "":
		return order(h.surviving(a.Stamp).CompareShared(h.surviving(b.Stamp)), Level)
	case a.Exact && b.Stamp.ID != "" && a.At.CompareShared(h.surviving(b.Stamp)) <= 0:
		return Contained
	case b.Exact && a.Stamp.ID != "" && b.At.CompareShared(h.surviving(a.Stamp)) <= 0:
		return Ahead
	}
	return Unknown
}

// surviving returns the position of the last stamp, up to the given one, that is still on the line.
func (h History) surviving(stamp visit.Stamp) Position {
	p := h.stampPosition(stamp)
	if !p.Known {
		return p
	}
	for _, l := range h.line()[p.Depth+1:] {
		if q := h.stampPosition(l.Stamp); q.Known && q.CompareShared(p) < 0 {
			p = q
		}
	}
	return p
}

// Behind reports whether c must be taken to lack writes, given the highest offset under the Tip and the latest
// stamp that were seen. Such a sample can never show that a copy is complete.
func (h History) Behind(c Copy, mark int64, stamp visit.Stamp) bool {
	switch {
	case c.Kind != Ours || c.Doubtful || !c.At.Known || c.At.Abandoned:
		return true
	case c.Exact:
		return !c.At.Reaches(mark)
	case c.Stamp.ID == "":
		// A snapshot with neither id nor stamp can be of any age.
		return c.Origin == Snapshot || c.At.Depth < len(h.line())-1
	}
	tip := h.Link(h.Tip).Stamp
	return h.CompareStamps(c.Stamp, stamp) < 0 || c.Stamp.ID != h.Tip && tip.ID != "" && c.Stamp != tip
}
