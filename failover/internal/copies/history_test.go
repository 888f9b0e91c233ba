package copies

import (
	"fmt"
	"testing"

	"regent/failover/internal/visit"

	"pgregory.net/rapid"
)

// Offsets are only a proxy for data. This builds histories whose every byte has a name, and checks that
// ranking by position never prefers a server that lacks part of the line to one that has it.
func TestPositionRanksByWhatIsHeld(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		streams := map[string][]string{}
		grow := func(id string, stream []string) {
			for range rapid.IntRange(0, 6).Draw(t, "bytes") {
				stream = append(stream, fmt.Sprint(id, ":", len(stream)))
			}
			streams[id] = stream
		}
		ids := []string{"id0"}
		grow("id0", nil)
		var g History
		g.Extend(&visit.Sample{ReplID: "id0"}, "", Basis{})
		holder := func() (*visit.Sample, []string) {
			id := rapid.SampledFrom(ids).Draw(t, "id")
			offset := rapid.IntRange(0, len(streams[id])).Draw(t, "offset")
			return &visit.Sample{ReplID: id, Offset: int64(offset)}, streams[id][:offset:offset]
		}
		for i := range rapid.IntRange(0, 6).Draw(t, "promotions") {
			from, data := holder()
			promoted := &visit.Sample{ReplID: fmt.Sprint("id", i+1), PrevID: from.ReplID, PrevEnd: from.Offset}
			ids = append(ids, promoted.ReplID)
			grow(promoted.ReplID, data)
			if g.Record(promoted, ""); rapid.Bool().Draw(t, "announced") {
				g.Extend(promoted, "", Basis{})
			}
		}

		shared := func(data []string) (n int64) {
			for line := streams[g.Tip]; int(n) < min(len(data), len(line)) && data[n] == line[n]; {
				n++
			}
			return n
		}
		a, dataA := holder()
		b, dataB := holder()
		p, q := g.Position(a), g.Position(b)
		if !p.Known || p.Held > shared(dataA) {
			t.Fatalf("%+v is credited with %+v, but shares %d bytes with the line", a, p, shared(dataA))
		}
		if p.Compare(q) >= 0 && p.Held < q.Held {
			t.Fatalf("%+v at %+v outranks %+v at %+v, which has %d bytes of the line", a, p, b, q, shared(dataB))
		}
	})
}

func TestPosition(t *testing.T) {
	g := History{Tip: "c", Links: []Link{
		{ID: "old", Rebased: true}, {ID: "a", Parent: "old", Rebased: true}, {ID: "b", Parent: "a", Fork: 100},
		{ID: "donor", Parent: "b", Fork: 150}, {ID: "c", Parent: "b", Fork: 200},
	}}
	for name, c := range map[string]struct {
		sample visit.Sample
		want   Position
	}{
		"on the tip":                   {visit.Sample{ReplID: "c", Offset: 250}, Position{true, 3, 250, 0, false, 250}},
		"new id, not yet caught up":    {visit.Sample{ReplID: "c", Offset: 120}, Position{true, 2, 120, 0, false, 120}},
		"deposed master past the fork": {visit.Sample{ReplID: "a", Offset: 900}, Position{true, 1, 900, 0, false, 100}},
		"on a branch":                  {visit.Sample{ReplID: "donor", Offset: 164}, Position{true, 2, 150, 14, false, 150}},
		"restarted from a snapshot":    {visit.Sample{ReplID: "x", PrevID: "c", PrevEnd: 210, Offset: 240, Writes: 1}, Position{true, 3, 210, 30, false, 210}},
		"from before a rebase":         {visit.Sample{ReplID: "old", Offset: 5000}, Position{true, 0, 5000, 0, false, -1}},
		"foreign":                      {visit.Sample{ReplID: "x", Offset: 9000}, Position{}},
		"flushed for a failed sync":    {visit.Sample{ReplID: "c", Offset: 250, Flushed: true}, Position{}},
		"loading":                      {visit.Sample{ReplID: "c", Offset: 250, Loading: true}, Position{}},
	} {
		if got := g.Position(&c.sample); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestHistoryIsBounded(t *testing.T) {
	var g History
	for i := range 3 * maxLinks {
		g.Extend(&visit.Sample{ReplID: fmt.Sprint("id", i), PrevID: g.Tip, PrevEnd: int64(i)}, "", Basis{})
	}
	if len(g.Links) != maxLinks || len(g.line()) != maxLinks {
		t.Errorf("%d links, %d of them on the line", len(g.Links), len(g.line()))
	}
}
