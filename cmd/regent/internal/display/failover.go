package display

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"regent/coordinator/api"
)

// Step writes one line of a timeline that began at start.
func (s *Screen) Step(start time.Time, step api.Step) {
	style := map[string]Style{"announce": Good, "waiting": Warn}[step.Name]
	offset := fmt.Sprintf("%9s", "+"+Span(step.At.Sub(start)))
	s.Hang("  "+s.Paint(Dim, offset)+"  "+s.Paint(cmp.Or(style, Accent), step.Name).padded(9)+" ", Safe(step.Detail))
}

// Candidates writes how each member stood when the new master was chosen.
func (s *Screen) Candidates(candidates []api.Candidate) {
	if len(candidates) == 0 {
		return
	}
	rows := [][]Text{s.Header("CANDIDATE", "OFFSET", "PRIORITY", "", "REASON")}
	for _, c := range candidates {
		var mark Text
		if c.Chosen {
			mark = s.Paint(Good, "chosen")
		}
		rows = append(rows, []Text{Safe(c.Addr), Safe(Number(c.Offset)), Textf("%d", c.Priority), mark, Safe(c.Reason)})
	}
	s.Table("  ", rows)
}

// Loss writes what a failover gives up, if anything.
func (s *Screen) Loss(loss string) {
	if loss != "" {
		s.Hang("  "+s.Paint(Bad, "Loss:")+" ", Safe(loss))
	}
}

// Failover writes the whole account of one change of master.
func (s *Screen) Failover(f api.Failover) {
	outcome := s.state(f.Outcome)
	if !f.Ended.IsZero() {
		outcome += Textf(" after %s", Span(f.Ended.Sub(f.Started)))
	}
	s.Linef("%s  %s  %s", s.Paint(Bold, fmt.Sprintf("%s %s #%d", f.Group, f.Kind, f.ID)), s.Paint(Dim, clock(f.Started)), outcome)
	if f.Epoch > 0 {
		s.Linef("  %s → %s, epoch %d", f.From, f.To, f.Epoch)
	} else {
		s.Linef("  from %s", f.From)
	}
	s.Hang("  Cause: ", Safe(strings.TrimSuffix(f.Cause+": "+f.Reason, ": ")))
	if f.Detail != "" {
		lead := map[string]Text{api.OutcomeRunning: "  Waiting: ", api.OutcomeAborted: "  Aborted: "}[f.Outcome]
		s.Hang(cmp.Or(lead, "  Note: "), Safe(f.Detail))
	}
	s.Loss(f.Loss)
	s.Candidates(f.Candidates)
	for _, step := range f.Steps {
		s.Step(f.Started, step)
	}
}

// Echo reports whether e only repeats +node or -node for the Sentinel clients of one group.
func Echo(e api.Event) bool { return strings.HasPrefix(e.Payload, "sentinel ") }

// Event writes one event. Unless it is for a terminal, that is one line.
func (s *Screen) Event(e api.Event) {
	style := Accent
	switch {
	case e.Type == "+switch-master", e.Type == "-sdown", e.Type == "-odown":
		style = Good
	case e.Type == "+sdown", e.Type == "+odown", strings.Contains(e.Type, "abort"):
		style = Bad
	}
	group := s.Paint(Bold, cmp.Or(e.Group, "-"))
	s.groupWidth = max(s.groupWidth, group.width())
	s.Hang(Textf("%s  %s  %s  ", s.Paint(Dim, clock(e.Time)), group.padded(s.groupWidth), s.Paint(style, e.Type).padded(18)), Safe(e.Message))
}
