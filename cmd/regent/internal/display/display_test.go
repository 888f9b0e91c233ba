package display

import (
	"encoding/json"
	"strings"
	"testing"
	"time"
	"unicode"

	"regent/coordinator/api"
)

func render(s Screen, draw func(*Screen)) string {
	var out strings.Builder
	s.w = &out
	draw(&s)
	return out.String()
}

func want(t *testing.T, got, expected string) {
	t.Helper()
	if expected = strings.TrimPrefix(expected, "\n"); got != expected {
		t.Errorf("got\n%s\nwant\n%s", got, expected)
	}
}

func TestOutsideTextStaysText(t *testing.T) {
	const x = "\x1b[2J\r\a\u009b\u202e\x7f\xff"
	in := api.Instance{Addr: x, Role: x, State: x, Detail: x, Unreadable: x, OutOfSync: x}
	f := api.Failover{Group: x, Kind: x, Cause: x, Reason: x, From: x, To: x, Epoch: 1, Outcome: x, Phase: x, Detail: x, Loss: x,
		Candidates: []api.Candidate{{Addr: x, Reason: x}}, Steps: []api.Step{{Name: x, Detail: x}}}
	g := api.Group{Name: x, Master: x, State: x, Instances: []api.Instance{in, in}, Failover: &f, Verdicts: []api.Verdict{{Node: x}},
		Diagnoses: []api.Diagnosis{{Name: x, Severity: x, Instance: x, Message: x}}, Settings: api.Settings{User: x}}
	c := api.Cluster{Waiting: x, Nodes: []api.Node{{Name: x, Role: x, PeerAddr: x, HTTPAddr: x, SentinelAddr: x, Version: x}}}
	unchecked := []api.Unchecked{{Check: x, Group: x, Instance: x, Reason: x}}
	out := render(Screen{}, func(s *Screen) {
		s.Cluster(c)
		s.Members(c)
		s.Group(g)
		s.Groups([]api.Group{g})
		s.Settings(g)
		s.Replicas(g.Instances)
		s.Failover(f)
		s.Event(api.Event{Type: x, Group: x, Message: x})
		s.Doctor(api.DoctorReport{Findings: []api.Finding{{Check: x, Severity: x, Group: x, Instance: x, Message: x, Fix: x}}, Unchecked: unchecked})
		s.Verification(api.VerifyReport{Master: x, Differences: []api.Difference{{Instance: x, Key: x, Kind: x, Detail: x}}, Counts: []api.KeyCount{{Instance: x}}})
		s.Progress(1, 2, "keys")
		s.JSON(g)
	})
	if i := strings.IndexFunc(out, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }); i >= 0 {
		t.Errorf("a control character got through: %q", out[max(0, i-40):i+1])
	}
	want(t, string(Safe("é 日\n"+x)), `é 日\n\x1b[2J\r\a\u009b\u202e\x7f\xff`)

	const exact = "\u009b\U000e0001<é"
	var back string
	if err := json.Unmarshal([]byte(render(Screen{}, func(s *Screen) { s.JSON(exact) })), &back); err != nil || back != exact {
		t.Errorf("JSON changed the text to %q: %v", back, err)
	}
}

func TestTreeDrawsChainsAndLosesNoOne(t *testing.T) {
	replica := func(addr, upstream string) api.Instance {
		return api.Instance{Addr: addr, Upstream: upstream, Role: "replica", State: "ok", LinkUp: true, Promotable: true}
	}
	lagging := replica("c:1", "m:1")
	lagging.LagBytes, lagging.LagMS, lagging.Unreadable = 1536, 7200, "lagging"
	want(t, render(Screen{}, func(s *Screen) {
		s.Tree(api.Group{Instances: []api.Instance{
			{Addr: "m:1", Role: "master", State: "ok"}, replica("a:1", "b:1"), replica("b:1", "m:1"), lagging,
			{Addr: "r:1", Upstream: "r:1", Role: "replica", State: "down", Detail: "refused"},
		}})
	}), `
  m:1        master   ok
  ├─ b:1     replica  ok    lag 0 B
  │  └─ a:1  replica  ok    lag 0 B
  └─ c:1     replica  ok    lag 1.5 KiB, 7.2 s  not read from: lagging
  └─ r:1     replica  down                      refused
`)
}

func TestColumnsIgnoreColourAndCountWideLetters(t *testing.T) {
	out := render(Screen{color: true, columns: 32}, func(s *Screen) {
		s.Table("", [][]Text{{s.Paint(Good, "ok"), "", "a"}, {"日本", "", "a last column that is too long to fit"}})
	})
	want(t, out, "\x1b[32mok\x1b[0m    a\n日本  a last column that is too\n      long to fit\n")
}

func TestProgressFitsItsLine(t *testing.T) {
	want(t, render(Screen{columns: 34}, func(s *Screen) { s.Progress(1000, 2000, "keys") }), "\r███░░░░  50%  1,000 of 2,000 keys\x1b[K")
	if out := render(Screen{columns: 80}, func(s *Screen) { s.Progress(5, 0, "keys") }); !strings.Contains(out, "100%") {
		t.Errorf("more keys than expected gave %q", out)
	}
}

func TestUnits(t *testing.T) {
	want(t, strings.Join([]string{
		Number(-123), Number(1234567), Count(1, "key"), Count(0, "key"), Size(1023), Size(1 << 62),
		Span(1260 * time.Microsecond), Span(250 * time.Millisecond), Span(90 * time.Second),
	}, "|"), "-123|1,234,567|1 key|0 keys|1023 B|4.0 EiB|1.3 ms|250 ms|1m30s")
}
