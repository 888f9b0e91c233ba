package httpapi

import (
	"encoding/json"
	"sync"

	"regent/coordinator/api"
)

func (s *server) doctor(c *call) error {
	report, err := s.Ops.Doctor(c.r.Context(), c.group())
	if err != nil {
		return err
	}
	return c.ok(api.DoctorReport{Findings: orEmpty(report.Findings), Unchecked: orEmpty(report.Unchecked)})
}

// verifyLine is one line of a comparison's reply, with exactly one field set.
type verifyLine struct {
	Progress *api.VerifyProgress `json:"progress,omitempty"`
	Report   *api.VerifyReport   `json:"report,omitempty"`
	Error    *api.Error          `json:"error,omitempty"`
}

// verify holds the status back until the first line, so that an early refusal gets a fitting one.
func (s *server) verify(c *call) error {
	var req api.VerifyRequest
	if err := c.decode(&req); err != nil {
		return err
	}
	var mu sync.Mutex
	begun := false
	write := func(line verifyLine) {
		mu.Lock()
		defer mu.Unlock()
		if !begun {
			c.w.Header().Set("Content-Type", "application/x-ndjson")
			begun = true
		}
		text, _ := json.Marshal(line)
		// A failed write ends the request's context, and with it the comparison.
		_ = c.push(append(text, '\n'))
	}
	report, err := s.Ops.Verify(c.r.Context(), c.group(), req, func(p api.VerifyProgress) { write(verifyLine{Progress: &p}) })
	switch {
	case err == nil:
		write(verifyLine{Report: &report})
	case begun:
		write(verifyLine{Error: c.explain(err)})
	default:
		return err
	}
	return nil
}
