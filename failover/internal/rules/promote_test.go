package rules

import (
	"strings"
	"testing"

	"regent/failover/internal/copies"
	"regent/failover/internal/visit"
)

var history = copies.History{Links: []copies.Link{{ID: "a", Served: true}}, Tip: "a"}

func stampAt(offset int64) visit.Stamp { return visit.Stamp{ID: "a", Offset: offset / 100 * 100} }

// The members of the tests hold the id "a" up to an offset, and have a stamp at each hundred.
func read(addr string, s visit.Sample) Member {
	return Member{Addr: addr, Master: addr == "m", Direct: addr != "m", InSet: true, Copy: history.Read(&s, copies.Record{InRole: true})}
}

func linked(addr string, offset int64) Member {
	m := read(addr, visit.Sample{ReplID: "a", Offset: offset, Stamp: stampAt(offset), Keys: 1, WasLinked: true})
	m.Linked, m.Proven = true, true
	return m
}

func fromFile(addr string, offset int64) Member {
	return read(addr, visit.Sample{ReplID: addr, Stamp: stampAt(offset), Keys: 1, AOF: true})
}

func fromSnapshot(addr string, offset int64) Member {
	return read(addr, visit.Sample{ReplID: addr, PrevID: "a", PrevEnd: offset, Offset: offset, Stamp: stampAt(offset), Keys: 1})
}

func empty(addr string) Member { return behind(read(addr, visit.Sample{ReplID: addr})) }
func away(addr string) Member {
	return Member{Addr: addr, Master: addr == "m", Direct: addr != "m", InSet: true}
}

func behind(m Member) Member           { m.Behind = true; return m }
func unlinked(m Member) Member         { m.Linked = false; return m }
func outside(m Member) Member          { m.InSet, m.Linked = false, false; return m }
func loading(m Member) Member          { m.Loading = true; return m }
func wasDown(m Member) Member          { m.WasDown = true; return m }
func wrote(m Member, how Wrote) Member { m.Wrote = how; return m }
func detached(m Member, at int64) Member {
	m.Detached, m.Confirmed = true, at
	return m
}

func TestPromote(t *testing.T) {
	type all = []Member
	late, acks := Situation{TimedOut: true, Watched: true}, Situation{TimedOut: true, Watched: true, Bounds: Bounds{MinAcks: 1}, Replicas: 2}
	early, off := Situation{Watched: true}, Situation{TimedOut: true, Bounds: Bounds{MaxLossOff: true}}
	for name, c := range map[string]struct {
		Situation
		read, absent all
		// want is the row and the source, or else part of the reason to wait.
		want string
	}{
		"master that has long served since":        {early, all{linked("r", 500), wrote(empty("m"), Lasting)}, nil, "a m"},
		"not so one that has just begun":           {early, all{linked("r", 500), wrote(empty("m"), Briefly)}, nil, "b r"},
		"linked replica":                           {early, all{linked("s", 400), linked("r", 500)}, all{away("m")}, "b r"},
		"a copy that is ahead of it":               {early, all{linked("s", 400), fromFile("r", 500)}, all{away("m")}, "b r"},
		"linked replica before a level file":       {early, all{fromFile("m", 550), linked("r", 510)}, nil, "b r"},
		"unless it is known to lack writes":        {early, all{behind(linked("r", 510)), fromFile("m", 550)}, nil, "c m"},
		"even if the master has taken new ones":    {early, all{linked("r", 510), wrote(fromFile("m", 550), Briefly)}, nil, "b r"},
		"lagging replica, master loading":          {late, all{behind(linked("r", 400))}, all{loading(away("m"))}, "is loading"},
		"master's file":                            {Situation{}, all{fromFile("m", 500)}, all{away("r")}, "c m"},
		"master's file, known to be behind":        {early, all{behind(fromFile("m", 400))}, all{away("r")}, "failover-timeout for r"},
		"master's snapshot":                        {early, all{fromSnapshot("m", 500)}, all{away("r")}, "c m"},
		"master's snapshot, unwatched":             {Situation{}, all{fromSnapshot("m", 500)}, all{away("r")}, "failover-timeout for r"},
		"unlinked replica":                         {early, all{unlinked(linked("r", 500))}, all{away("m")}, "failover-timeout for m"},
		"the same, after the time-out":             {late, all{unlinked(linked("r", 500))}, all{away("m")}, "d r"},
		"file before snapshot":                     {Situation{}, all{empty("m"), fromSnapshot("s", 520), fromFile("r", 510)}, nil, "d r"},
		"unless that has got far beyond the stamp": {Situation{}, all{empty("m"), fromFile("r", 510), fromSnapshot("s", 590)}, nil, "d s"},
		"or is the master's own":                   {Situation{}, all{fromFile("r", 510), fromSnapshot("m", 520)}, nil, "d m"},
		"the set does not wait for outsiders":      {early, all{empty("m"), fromFile("r", 500)}, all{outside(away("s"))}, "d r"},
		"outsider that is ahead of the set":        {early, all{behind(fromSnapshot("m", 100)), outside(linked("r", 300))}, nil, "d r"},
		"outsider, the set away":                   {late, all{outside(linked("r", 300))}, all{away("m")}, "outside the in-sync set"},
		"outsider, the set's data lost":            {early, all{empty("m"), outside(linked("r", 300))}, nil, "e r"},
		"all empty":                                {early, all{empty("r"), empty("m")}, nil, "f m"},
		"empty, a holder away":                     {late, all{empty("m")}, all{away("r")}, "waiting for r"},
		"empty, one long down":                     {early, all{empty("m")}, all{wasDown(away("r"))}, "failover-timeout for r"},
		"the same, after the time-out too":         {late, all{empty("m")}, all{wasDown(away("r"))}, "f m"},
		"max-loss off bounds the wait":             {off, all{empty("m")}, all{away("r")}, "f m"},
		"min-acks with proof":                      {acks, all{linked("s", 400), linked("r", 500)}, all{away("m")}, "b r"},
		"min-acks, no time-out for proof":          {acks, all{linked("r", 500)}, all{away("m"), outside(away("s"))}, "may be only on m, s"},
		"min-acks, one that cannot have acked":     {acks, all{linked("r", 500)}, all{away("m"), detached(away("s"), 450)}, "b r"},
		"min-acks, one that acked more before":     {acks, all{behind(linked("r", 400))}, all{away("m"), detached(away("s"), 450)}, "may be only on m, s"},
		"min-acks, all read and no proof to get":   {acks, all{empty("m"), fromFile("s", 400), fromFile("r", 500)}, nil, "d r"},
	} {
		c.History, c.Read, c.Absent, c.MaxLossBytes = history, c.read, c.absent, 50
		ch := Promote(c.Situation)
		if got := string(ch.Row) + " " + ch.Source.Addr; ch.Wait == "" && got != c.want || ch.Wait != "" && (len(c.want) < 4 || !strings.Contains(ch.Wait, c.want)) {
			t.Errorf("%s: got %q, waiting %q; want %q", name, got, ch.Wait, c.want)
		}
	}
}
