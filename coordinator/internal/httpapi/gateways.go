package httpapi

import (
	"encoding/json"
	"net/http"
	"reflect"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/admission"
	"regent/coordinator/internal/view"
)

const (
	// routeEvery is how often an unchanged route is repeated, so that a gateway notices a node that has frozen.
	routeEvery = time.Second
	// maxReportBytes bounds what a node keeps of one gateway.
	maxReportBytes = 4 << 10
)

type gatewayList struct {
	Gateways []api.Gateway `json:"gateways"`
}

// routeOf is never held, unlike a look-up of the master: the route itself tells of the hold.
func (s *server) routeOf(name string) (api.Route, <-chan struct{}, error) {
	e, updated := s.View.Follow(name)
	cluster := s.View.Cluster().ID
	switch {
	case e == nil:
		return api.Route{}, nil, s.missing(name)
	case !s.View.Vouches(e) || e.Route.Version == 0 || cluster == "":
		return api.Route{}, nil, api.Errorf(api.CodeUnavailable, "this node cannot vouch for group %q; ask another node, or see `regent status`", name)
	}
	route := e.Route
	route.Cluster = cluster
	return route, updated, nil
}

func (s *server) showRoute(c *call) error {
	follow := c.flag("follow", false)
	route, updated, err := s.routeOf(c.group())
	switch {
	case c.badParam != nil:
		return c.badParam
	case err != nil:
		return err
	case !follow || c.r.Method == http.MethodHead:
		return c.ok(route)
	}
	c.w.Header().Set("Content-Type", "application/x-ndjson")
	c.w.Header().Set("X-Accel-Buffering", "no")
	c.client.Enter(admission.Listening)
	var sent api.Route
	repeat := time.NewTicker(routeEvery)
	defer repeat.Stop()
	for ; err == nil; route, updated, err = s.routeOf(c.group()) {
		if !reflect.DeepEqual(route, sent) {
			line, _ := json.Marshal(route)
			if sent = route; c.push(append(line, '\n')) != nil {
				break
			}
		}
		select {
		case <-updated:
		case <-repeat.C:
			sent = api.Route{}
		case <-c.r.Context().Done():
			return nil
		}
	}
	return nil
}

func (s *server) reportGateway(c *call) error {
	var report api.Gateway
	if len(c.body) > maxReportBytes {
		return api.Errorf(api.CodeTooLarge, "a gateway's report may have %d KiB", maxReportBytes>>10)
	}
	// Unknown fields pass, so that a gateway may be upgraded before the nodes.
	if json.Unmarshal(c.body, &report) != nil || report.ID == "" {
		return api.Errorf(api.CodeInvalid, "the body must be a gateway's report, with its id; `regent gateway` sends these")
	}
	if report.Group = c.group(); s.View.Group(report.Group) == nil {
		return s.missing(report.Group)
	}
	if err := s.Ops.ReportGateway(c.r.Context(), report); err != nil {
		return err
	}
	return c.noContent()
}

func (s *server) listGateways(c *call) error {
	if name := c.group(); name != "" && s.View.Group(name) == nil {
		return view.NoGroup(name)
	}
	return c.ok(gatewayList{orEmpty(s.Ops.Gateways(c.r.Context(), c.group()))})
}
