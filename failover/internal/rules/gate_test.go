package rules

import (
	"strings"
	"testing"

	"regent/failover/internal/copies"
	"regent/failover/internal/visit"
)

func TestGate(t *testing.T) {
	const old = "old:6379"
	stamp := visit.Stamp{ID: "a", Offset: 100}
	live := copies.Copy{Kind: copies.Ours, Origin: copies.Memory, Exact: true}
	far := copies.Copy{Kind: copies.Ours, Origin: copies.Memory, Exact: true, BeyondStamp: 5000}
	file := copies.Copy{Kind: copies.Ours, Origin: copies.File, Stamp: stamp}
	unstamped := copies.Copy{Kind: copies.Ours, Origin: copies.File}
	failover := copies.Basis{From: old, Origin: copies.Memory, Linked: true, Reached: true, Stamps: copies.Current, Proof: true}
	with := func(change func(*copies.Basis)) copies.Basis {
		b := failover
		change(&b)
		return b
	}
	noProof := with(func(b *copies.Basis) { b.Proof = false })
	ownFile := copies.Basis{From: old, Kept: true, Origin: copies.File}
	unwatched := copies.Basis{From: old, Origin: copies.File, Stamps: copies.Unwatched}
	cut := func(r copies.Relation, bytes int64, b copies.Basis) []copies.Cut {
		return []copies.Cut{{Relation: r, From: 100, To: 100 + bytes, Basis: b}}
	}
	defaults, acks, off := Bounds{MaxLossBytes: 1000}, Bounds{MinAcks: 1, MaxLossBytes: 1000}, Bounds{MaxLossBytes: -1, MaxLossOff: true}

	for name, c := range map[string]struct {
		Follower
		Bounds
		want   Action
		saying string
	}{
		"another group's, even if empty":       {Follower{Copy: copies.Copy{Empty: true}, Stranger: "theirs"}, off, LeaveAlone, "theirs"},
		"foreign keys":                         {Follower{Copy: copies.Copy{Kind: copies.Foreign}}, off, LeaveAlone, "none of"},
		"nobody's keys on a master":            {Follower{Copy: copies.Copy{Kind: copies.Unplaced}, Master: true}, defaults, LeaveAlone, "none of"},
		"nobody's keys on a replica":           {Follower{Copy: copies.Copy{Kind: copies.Unplaced}}, defaults, Keep, "nothing shows"},
		"adopted":                              {Follower{Copy: copies.Copy{Kind: copies.Foreign}, Adopted: true}, defaults, Overwrite, "operator"},
		"quarantined, and now level":           {Follower{Copy: file, Cuts: cut(copies.Level, 0, failover), Quarantine: "before"}, off, Keep, "before"},
		"quarantined, and back from a file":    {Follower{Copy: file, Quarantine: "before"}, defaults, Keep, "before"},
		"quarantined, and now empty":           {Follower{Copy: copies.Copy{Empty: true}, Quarantine: "before"}, defaults, Overwrite, ""},
		"contained, booted as a master":        {Follower{Copy: file, Master: true}, acks, Overwrite, ""},
		"contained, but written to":            {Follower{Copy: file, Wrote: Briefly}, defaults, Keep, "of its own"},
		"level":                                {Follower{Copy: file, Cuts: cut(copies.Level, 0, failover)}, acks, Overwrite, "may be lost"},
		"level with a snapshot":                {Follower{Copy: file, Cuts: cut(copies.Level, 0, with(func(b *copies.Basis) { b.Origin = copies.Snapshot }))}, defaults, Keep, "snapshot"},
		"level without proof":                  {Follower{Copy: file, Cuts: cut(copies.Level, 0, noProof)}, acks, Keep, "confirmed"},
		"level with the master's own file":     {Follower{Copy: file, Cuts: cut(copies.Level, 0, ownFile)}, acks, Overwrite, "may be lost"},
		"the same, but never stopped":          {Follower{Copy: live, Cuts: cut(copies.Level, 30, ownFile)}, acks, Keep, "confirmed"},
		"the same, far beyond the stamp":       {Follower{Copy: far, Cuts: cut(copies.Level, 5000, ownFile)}, defaults, Keep, "cannot be compared"},
		"level with a live replica, unwatched": {Follower{Copy: file, Cuts: cut(copies.Level, 0, copies.Basis{From: old, Origin: copies.Memory, Linked: true, Stamps: copies.Unwatched})}, defaults, Keep, "cannot be compared"},
		"the same, with no stamp":              {Follower{Copy: unstamped, Cuts: cut(copies.Unknown, 0, ownFile)}, defaults, Keep, "cannot be compared"},
		"level by its offsets, unwatched":      {Follower{Copy: live, Cuts: cut(copies.Level, 30, unwatched)}, defaults, Keep, "cannot be compared"},
		"level replica, unwatched":             {Follower{Copy: file, Cuts: cut(copies.Level, 0, unwatched)}, defaults, Overwrite, "may be lost"},
		"level former master, unwatched":       {Follower{Addr: old, Copy: file, Cuts: cut(copies.Level, 0, unwatched)}, defaults, Keep, "cannot be compared"},
		"level while stamps had lapsed":        {Follower{Copy: file, Cuts: cut(copies.Level, 0, copies.Basis{})}, defaults, Keep, "cannot be compared"},
		"no stamp, after a watched failover":   {Follower{Addr: old, Copy: unstamped, Cuts: cut(copies.Unknown, 0, failover)}, defaults, Overwrite, "may be lost"},
		"no stamp otherwise":                   {Follower{Copy: unstamped, Cuts: cut(copies.Unknown, 0, unwatched)}, defaults, Keep, "cannot be compared"},
		"former master at the bound":           {Follower{Addr: old, Copy: live, Cuts: cut(copies.Ahead, 1000, failover)}, acks, Overwrite, "offsets 101 to 1100"},
		"former master beyond it":              {Follower{Addr: old, Copy: live, Cuts: cut(copies.Ahead, 1001, failover)}, defaults, Keep, "max-loss-bytes"},
		"former master without proof":          {Follower{Addr: old, Copy: live, Cuts: cut(copies.Ahead, 30, noProof)}, acks, Keep, "confirmed"},
		"former master replaced by row d":      {Follower{Addr: old, Copy: live, Cuts: cut(copies.Ahead, 30, with(func(b *copies.Basis) { b.Linked = false }))}, defaults, Keep, "lacks"},
		"replica that is ahead":                {Follower{Copy: live, Cuts: cut(copies.Ahead, 30, failover)}, defaults, Keep, "lacks"},
		"restarted, and written to briefly":    {Follower{WasMaster: true, Wrote: Briefly}, acks, Overwrite, "discarded"},
		"the same, with a replica attached":    {Follower{WasMaster: true, Wrote: Copied}, acks, Keep, "confirmed"},
		"restarted, and written to for long":   {Follower{WasMaster: true, Wrote: Long}, defaults, Keep, "max-loss"},
		"one part within bounds, one not":      {Follower{Addr: old, WasMaster: true, Wrote: Briefly, Copy: live, Cuts: cut(copies.Ahead, 5000, failover)}, defaults, Keep, "max-loss-bytes"},
		"both bounds off":                      {Follower{Copy: live, Cuts: cut(copies.Ahead, 30, copies.Basis{})}, off, Overwrite, "off"},
	} {
		if got := Gate(c.Follower, c.Bounds); got.Action != c.want || !strings.Contains(got.Why, c.saying) || c.saying == "" && got.Why != "" {
			t.Errorf("%s: got %+v, want action %d saying %q", name, got, c.want, c.saying)
		}
	}
}
