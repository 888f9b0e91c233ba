package display

import (
	"strings"
	"time"

	"regent/coordinator/api"
)

// Doctor writes an audit. A fix is never folded, so that it can be pasted.
func (s *Screen) Doctor(report api.DoctorReport) {
	counts := map[string]int{}
	for _, f := range report.Findings {
		counts[f.Severity]++
		s.Linef("%s %s  %s", s.severity(f.Severity), s.Paint(Bold, f.Check), strings.TrimSpace(f.Group+" "+f.Instance))
		s.Hang("  ", Safe(f.Message))
		lead := s.Paint(Dim, "fix:")
		for line := range strings.Lines(f.Fix) {
			s.Linef("  %s %s", lead, strings.TrimSuffix(line, "\n"))
			lead = "    "
		}
		s.Blank()
	}
	s.unchecked(report.Unchecked)
	var totals []string
	for _, kind := range [][2]string{{api.SeverityCritical, "critical finding"}, {api.SeverityWarning, "warning"}, {api.SeverityNote, "note"}} {
		if n := counts[kind[0]]; n > 0 {
			totals = append(totals, Count(n, kind[1]))
		}
	}
	switch {
	case len(totals) > 0:
		s.Linef("%s.", strings.Join(totals, ", "))
	case len(report.Unchecked) > 0:
		s.Linef("No findings in what could be checked.")
	default:
		s.Linef("%s", s.Paint(Good, "No findings."))
	}
}

func (s *Screen) unchecked(list []api.Unchecked) {
	if len(list) == 0 {
		return
	}
	s.Linef("%s", s.Paint(Warn, "Not checked:"))
	for _, u := range list {
		s.Hang("  ", Textf("%s: %s", strings.Join(strings.Fields(u.Check+" "+u.Group+" "+u.Instance), " "), u.Reason))
	}
	s.Blank()
}

// Verification writes the result of comparing a master with its replicas.
func (s *Screen) Verification(r api.VerifyReport) {
	if len(r.Counts) > 0 {
		rows := [][]Text{s.Header("INSTANCE", "DB", "KEYS")}
		for _, c := range r.Counts {
			rows = append(rows, []Text{Safe(c.Instance), Textf("%d", c.DB), Safe(Number(c.Keys))})
		}
		s.Table("", rows)
		s.Blank()
	}
	if len(r.Differences) > 0 {
		rows := [][]Text{s.Header("REPLICA", "DB", "KIND", "KEY")}
		for _, d := range r.Differences {
			rows = append(rows, []Text{Safe(d.Instance), Textf("%d", d.DB), s.Paint(Bad, d.Kind), Textf(`"%s"  %s`, d.Key, s.Paint(Dim, d.Detail))})
		}
		s.Table("", rows)
		if more := r.DifferenceCount - int64(len(r.Differences)); more > 0 {
			s.Linef("and %s more", Number(more))
		}
		s.Blank()
	}
	s.unchecked(r.Unchecked)
	verdict := s.Paint(Good, "no differences")
	switch {
	case r.DifferenceCount > 0:
		verdict = s.Paint(Bad, Count(r.DifferenceCount, "difference"))
	case len(r.Unchecked) > 0:
		verdict = s.Paint(Warn, "no differences in what could be checked")
	}
	s.Sayf("Compared %s of %s with %s in %s: %s.", Count(r.Keys, "key"), r.Master, Count(len(r.Replicas), "replica"), Span(time.Duration(r.Elapsed)), verdict)
}
