package httpapi

import (
	"net/http"

	"regent/coordinator/api"
)

type transferRequest struct {
	To string `json:"to,omitempty"`
}

type restoreResult struct {
	Groups []string `json:"groups"`
}

type health struct {
	Status string `json:"status"`
}

func (s *server) showCluster(c *call) error { return c.ok(s.View.Cluster()) }

func (s *server) removeNode(c *call) error {
	if err := s.Ops.RemoveNode(c.r.Context(), c.r.PathValue("node")); err != nil {
		return err
	}
	return c.noContent()
}

func (s *server) transfer(c *call) error {
	var req transferRequest
	if err := c.decode(&req); err != nil {
		return err
	}
	if err := s.Ops.TransferLeadership(c.r.Context(), req.To); err != nil {
		return err
	}
	return s.showCluster(c)
}

func (s *server) backup(c *call) error {
	data, err := s.Ops.Backup(c.r.Context())
	if err != nil {
		return err
	}
	c.send(http.StatusOK, "application/octet-stream", data)
	return nil
}

func (s *server) restore(c *call) error {
	if len(c.body) == 0 {
		return api.Errorf(api.CodeInvalid, "the body is empty; send a file that `regent cluster backup` wrote")
	}
	names, err := s.Ops.Restore(c.r.Context(), c.body)
	if err != nil {
		return err
	}
	return c.ok(restoreResult{orEmpty(names)})
}

// healthz does not depend on the quorum: restarting the survivors would not bring one back.
func (s *server) healthz(c *call) error { return c.ok(health{"ok"}) }

// readyz holds while the node votes and is up to date with a leader, which is when a rolling restart may go on.
func (s *server) readyz(c *call) error {
	reason := s.View.Unready()
	if reason == "" {
		return c.ok(health{"ready"})
	}
	if !s.Guard.IsReader(bearerToken(c.r)) {
		reason = "it is not up to date with a leader"
	}
	return api.Errorf(api.CodeUnavailable, "this node is not ready: %s", reason)
}

func (s *server) metrics(c *call) error {
	s.Metrics.ServeHTTP(c.w, c.r)
	return nil
}
