package copies

import (
	"cmp"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"regent/failover/internal/visit"
)

// item is a write, or a stamp, in the data of a naive server that keeps all of them by name.
type item struct {
	name  string
	stamp visit.Stamp
}

// This builds histories of promotions and of restarts from files, in which every write has a name. A copy
// that is found contained must have no write that the master lacks, and one found level none that a stamp follows.
func TestExcessNeverMissesAWrite(t *testing.T) {
	const size = 100
	rapid.Check(t, func(t *rapid.T) {
		type stream struct {
			items []item
			// base is how many items came before the offset 0.
			base int
		}
		streams, ids := map[string]stream{}, []string{}
		sample := func(id string, length int) *visit.Sample {
			s := &visit.Sample{ReplID: id, Offset: int64(length-streams[id].base) * size, Keys: 1, WasLinked: true}
			for _, it := range streams[id].items[:length] {
				if it.stamp.ID != "" {
					s.Stamp = it.stamp
				}
			}
			return s
		}
		serve := func(id string, st stream) {
			for i := range rapid.IntRange(1, 6).Draw(t, "items") {
				it := item{name: fmt.Sprint(id, ":", i)}
				if len(ids) == 0 && i == 0 || rapid.Bool().Draw(t, "stamp") {
					it.stamp = visit.Stamp{ID: id, Offset: int64(len(st.items)-st.base) * size}
				}
				st.items = append(st.items, it)
			}
			streams[id], ids = st, append(ids, id)
		}
		draw := func() (*visit.Sample, stream) {
			id := rapid.SampledFrom(ids).Draw(t, "id")
			st := streams[id]
			length := rapid.IntRange(max(st.base, 1), len(st.items)).Draw(t, "length")
			s := sample(id, length)
			if rapid.Bool().Draw(t, "from a file") {
				s = &visit.Sample{ReplID: "made up", Stamp: s.Stamp, Keys: 1, AOF: true}
			}
			return s, stream{slices.Clone(st.items[:length]), st.base}
		}

		var h History
		h.Extend(&visit.Sample{ReplID: "id0"}, "", Basis{})
		serve("id0", stream{})
		for i := range rapid.IntRange(0, 5).Draw(t, "masters") {
			from, st := draw()
			next := &visit.Sample{ReplID: fmt.Sprint("id", i+1), Stamp: from.Stamp}
			if from.AOF {
				st.base = len(st.items)
			} else {
				next.PrevID, next.PrevEnd = from.ReplID, from.Offset
			}
			h.Extend(next, "", Basis{})
			serve(next.ReplID, st)
		}

		s, held := draw()
		cuts := h.Excess(h.Read(s, Record{InRole: true}), false)
		master := streams[h.Tip].items
		lost := slices.DeleteFunc(held.items, func(it item) bool { return slices.Contains(master, it) })
		if len(cuts) == 0 && len(lost) > 0 {
			t.Fatalf("%+v is found contained in %+v, which lacks %v", s, h, lost)
		}
		level := !slices.ContainsFunc(cuts, func(c Cut) bool { return c.Relation != Level })
		if level && slices.ContainsFunc(lost, func(it item) bool { return it.stamp.ID != "" }) {
			t.Fatalf("%+v is found level with %+v, which lacks %v", s, h, lost)
		}
	})
}

func TestWhoseDataItIs(t *testing.T) {
	h := History{Links: []Link{{ID: "a", Served: true}}, Tip: "a"}
	stamp, stamped, unstamped := visit.Stamp{ID: "a", Offset: 9}, Record{Seen: "a", Stamped: true, InRole: true}, Record{Seen: "a", InRole: true}
	for name, c := range map[string]struct {
		visit.Sample
		Record
		want Kind
	}{
		"empty and stamped: flushed or expired": {visit.Sample{Stamp: stamp}, stamped, Ours},
		"empty and unstamped":                   {visit.Sample{}, stamped, Lost},
		"empty with an id: a first snapshot":    {visit.Sample{ReplID: "a"}, unstamped, Lost},
		"empty with an id, and never stopped":   {visit.Sample{ReplID: "a", WasLinked: true}, unstamped, Ours},
		"stamped, in any role":                  {visit.Sample{Keys: 5, Stamp: stamp, Master: true}, Record{}, Ours},
		"another group's stamp":                 {visit.Sample{Keys: 5, Stamp: visit.Stamp{ID: "b"}}, unstamped, Foreign},
		"keys that have lost their stamp":       {visit.Sample{Keys: 5, AOF: true}, stamped, Unplaced},
		"keys where there was no stamp":         {visit.Sample{Keys: 5, AOF: true}, unstamped, Ours},
		"the same, in another role":             {visit.Sample{Keys: 5, AOF: true, Master: true}, Record{Seen: "a"}, Foreign},
		"only its clients' keys":                {visit.Sample{Keys: 5, Writes: 1, StartedEmpty: true, Master: true}, unstamped, Lost},
	} {
		c.Version, c.ReplID = "7.0.15", cmp.Or(c.ReplID, "made up")
		if got := h.Read(&c.Sample, c.Record).Kind; got != c.want {
			t.Errorf("%s: got kind %d, want %d", name, got, c.want)
		}
	}
}
