package failover

import (
	"fmt"
	"testing"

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
		var g Group
		g.extend(&Sample{ReplID: "id0"}, false)
		holder := func() (*Sample, []string) {
			id := rapid.SampledFrom(ids).Draw(t, "id")
			offset := rapid.IntRange(0, len(streams[id])).Draw(t, "offset")
			return &Sample{ReplID: id, Offset: int64(offset)}, streams[id][:offset:offset]
		}
		for i := range rapid.IntRange(0, 6).Draw(t, "promotions") {
			from, data := holder()
			promoted := &Sample{ReplID: fmt.Sprint("id", i+1), PrevID: from.ReplID, PrevEnd: from.Offset}
			ids = append(ids, promoted.ReplID)
			grow(promoted.ReplID, data)
			if g.record(promoted); rapid.Bool().Draw(t, "announced") {
				g.extend(promoted, false)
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
		p, q := g.position(a), g.position(b)
		if !p.known || p.held > shared(dataA) {
			t.Fatalf("%+v is credited with %+v, but shares %d bytes with the line", a, p, shared(dataA))
		}
		if p.compare(q) >= 0 && p.held < q.held {
			t.Fatalf("%+v at %+v outranks %+v at %+v, which has %d bytes of the line", a, p, b, q, shared(dataB))
		}
	})
}

func TestPosition(t *testing.T) {
	g := Group{Tip: "c", History: []Link{
		{ID: "old", Rebased: true}, {ID: "a", Parent: "old", Rebased: true}, {ID: "b", Parent: "a", Fork: 100},
		{ID: "donor", Parent: "b", Fork: 150}, {ID: "c", Parent: "b", Fork: 200},
	}}
	for name, c := range map[string]struct {
		sample Sample
		want   position
	}{
		"on the tip":                   {Sample{ReplID: "c", Offset: 250}, position{true, 3, 250, 0, 250}},
		"new id, not yet caught up":    {Sample{ReplID: "c", Offset: 120}, position{true, 2, 120, 0, 120}},
		"deposed master past the fork": {Sample{ReplID: "a", Offset: 900}, position{true, 1, 900, 0, 100}},
		"on a branch":                  {Sample{ReplID: "donor", Offset: 164}, position{true, 2, 150, 14, 150}},
		"restarted from a snapshot":    {Sample{ReplID: "x", PrevID: "c", PrevEnd: 210, Offset: 240}, position{true, 3, 210, 30, 210}},
		"from before a rebase":         {Sample{ReplID: "old", Offset: 5000}, position{true, 0, 5000, 0, -1}},
		"foreign":                      {Sample{ReplID: "x", Offset: 9000}, position{}},
		"flushed for a failed sync":    {Sample{ReplID: "c", Offset: 250, Flushed: true}, position{}},
		"loading":                      {Sample{ReplID: "c", Offset: 250, Loading: true}, position{}},
	} {
		if got := g.position(&c.sample); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestHistoryIsBounded(t *testing.T) {
	var g Group
	for i := range 3 * maxLinks {
		g.extend(&Sample{ReplID: fmt.Sprint("id", i), PrevID: g.Tip, PrevEnd: int64(i)}, false)
	}
	if len(g.History) != maxLinks || len(g.line()) != maxLinks {
		t.Errorf("%d links, %d of them on the line", len(g.History), len(g.line()))
	}
}
