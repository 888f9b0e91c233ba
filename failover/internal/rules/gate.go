// Package rules has the two rules on which the data depends: Promote says whose copy the next master has,
// and Gate whether a copy may be overwritten. Both are pure, and follow the tables in docs/guarantees.md.
package rules

import (
	"fmt"
	"strings"

	"regent/failover/internal/copies"
)

// Bounds are the settings that limit what may be lost.
type Bounds struct {
	MinAcks int
	// MaxLossBytes is negative if it is off.
	MaxLossBytes int64
	MaxLossOff   bool
}

func (b Bounds) allows(bytes int64) bool { return b.MaxLossBytes < 0 || bytes <= b.MaxLossBytes }

// Wrote says what a server took as a master to which Regent sent nobody.
type Wrote string

// The values of Wrote.
const (
	Nothing Wrote = ""
	// Briefly is for at most max-loss, and Copied is the same with a replica attached.
	Briefly Wrote = "briefly"
	Copied  Wrote = "copied"
	// Long may have been for longer than max-loss, and Lasting surely was.
	Long    Wrote = "long"
	Lasting Wrote = "lasting"
)

// Follower is a server that is about to be told to follow another, or does so by itself.
type Follower struct {
	Addr string
	Copy copies.Copy
	// Cuts are where the other's history may lack writes of the copy.
	Cuts  []copies.Cut
	Wrote Wrote
	// Master is its role now. WasMaster means that Regent has had it as one.
	Master, WasMaster bool
	// Stranger is why the server is not the group's, whatever it holds, and Quarantine why it was kept before.
	Stranger, Quarantine string
	// Adopted means that an operator has given its data up.
	Adopted bool
}

// Action is what becomes of a copy.
type Action int

const (
	// Overwrite lets the server follow.
	Overwrite Action = iota
	// Keep quarantines it: parked, its clients dropped, its data kept.
	Keep
	// LeaveAlone quarantines it, and sends it nothing.
	LeaveAlone
)

// Ruling is the gate's answer. Why gives the reason for a quarantine, or else what may be lost, if anything.
type Ruling struct {
	Action Action
	Why    string
}

// Gate decides whether a server may follow another. The first row that fits applies.
func Gate(f Follower, b Bounds) Ruling {
	c := f.Copy
	switch {
	case f.Stranger != "":
		return Ruling{LeaveAlone, f.Stranger}
	case f.Adopted:
		return Ruling{Overwrite, "an operator has given up its data"}
	case c.Kind == copies.Foreign, c.Kind == copies.Unplaced && f.Master:
		return Ruling{LeaveAlone, "it has keys, and none of this group's history"}
	case c.Kind == copies.Unplaced:
		return Ruling{Keep, "it has keys, and nothing shows that they are this group's"}
	case c.Empty:
		return Ruling{Action: Overwrite}
	case f.Quarantine != "" && (len(f.Cuts) > 0 || f.Wrote != Nothing || !c.Exact):
		// Only offsets can show that what it was kept for is gone, or has become part of the line.
		return Ruling{Keep, f.Quarantine}
	}

	// Each part of what the other may lack must be within a bound. A contained copy has no such part.
	parts := []Ruling{ownWrites(f, b)}
	for _, cut := range f.Cuts {
		if cut.Relation == copies.Ahead {
			parts = append(parts, tail(f, cut, b))
		} else {
			parts = append(parts, level(f, cut, b))
		}
	}
	var losses []string
	for _, part := range parts {
		switch {
		case part.Action == Keep && b.MinAcks == 0 && b.MaxLossOff && b.MaxLossBytes < 0:
			return Ruling{Overwrite, part.Why + ", and both bounds are off"}
		case part.Action == Keep:
			return part
		case part.Why != "" && (len(losses) == 0 || losses[len(losses)-1] != part.Why):
			losses = append(losses, part.Why)
		}
	}
	return Ruling{Overwrite, strings.Join(losses, ", and ")}
}

// ownWrites rules on what the server took as a master to which Regent sent nobody.
func ownWrites(f Follower, b Bounds) Ruling {
	switch {
	case f.Wrote == Nothing:
		return Ruling{Action: Overwrite}
	case !f.WasMaster:
		return Ruling{Keep, "it has taken writes of its own as a master"}
	case f.Wrote != Briefly && b.MinAcks > 0:
		return Ruling{Keep, "it has taken writes of its own as a master, which a replica may have confirmed"}
	case (f.Wrote == Long || f.Wrote == Lasting) && !b.MaxLossOff:
		return Ruling{Keep, "it has taken writes of its own as a master, for longer than max-loss"}
	}
	return Ruling{Overwrite, "the writes that it took while it was not the announced master are discarded"}
}

// level rules on a copy that cannot be told from what the line went on with.
func level(f Follower, cut copies.Cut, b Bounds) Ruling {
	basis := cut.Basis
	switch {
	case !near(f, cut, b):
		return Ruling{Keep, "it may hold writes that the master lacks, and the two cannot be compared"}
	case basis.Origin == copies.Snapshot && f.Copy.Origin == copies.File:
		return Ruling{Keep, "its append-only file may hold writes that the master's snapshot lacked"}
	case b.MinAcks > 0 && !basis.Proof && (!basis.Kept || basis.Origin != copies.File || f.Copy.Origin == copies.Memory):
		return Ruling{Keep, "it may hold confirmed writes that the master lacks"}
	}
	return Ruling{Overwrite, "up to about a second of writes that only it had may be lost"}
}

// near reports whether what the copy may hold unseen beyond a cut is about a second of writes.
func near(f Follower, cut copies.Cut, b Bounds) bool {
	switch basis, c := cut.Basis, f.Copy; {
	case basis.Reached:
		return true
	case cut.Relation == copies.Unknown:
		return false
	case basis.Stamps == copies.Current:
		return true
	case basis.Kept && basis.Origin == copies.File:
		// A master's file lacks only its last writes, unless a copy with offsets shows much more.
		return !c.Exact || b.allows(c.BeyondStamp)
	case basis.Stamps != copies.Unwatched || c.Exact:
		return false
	case basis.From == f.Addr:
		// No node ran, and the master's file is taken to end where a replica lost its link.
		return basis.Linked
	default:
		// No node ran, and nothing orders the files of two replicas.
		return basis.Origin == copies.File
	}
}

// tail rules on writes that the line is known to lack.
func tail(f Follower, cut copies.Cut, b Bounds) Ruling {
	basis := cut.Basis
	switch {
	case basis.From != f.Addr || !basis.Linked:
		return Ruling{Keep, "it holds writes that the master lacks"}
	case b.MinAcks > 0 && !basis.Proof:
		return Ruling{Keep, "it holds writes that the master lacks, which may have been confirmed"}
	case !b.allows(cut.Bytes()):
		return Ruling{Keep, fmt.Sprintf("it holds %d bytes of writes that the master lacks, which is more than max-loss-bytes", cut.Bytes())}
	case !f.Copy.Exact && !near(f, cut, b):
		return Ruling{Keep, "it holds writes that the master lacks, and there is no telling how many"}
	case !f.Copy.Exact:
		return Ruling{Overwrite, fmt.Sprintf("its writes after offset %d are discarded", cut.From)}
	}
	return Ruling{Overwrite, fmt.Sprintf("its writes at offsets %d to %d are discarded", cut.From+1, cut.To)}
}
