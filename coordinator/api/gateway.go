package api

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"time"
)

// Route is all that a gateway needs to know of a group.
type Route struct {
	// Of two routes from the same Cluster, the one with the higher Version is the later.
	Cluster string `json:"cluster"`
	Version uint64 `json:"version"`
	// Master has no run id while the process at its address has not been shown to hold the group's data.
	Master Process `json:"master"`
	// Replicas are those that the node finds fit to read from.
	Replicas []Process `json:"replicas,omitempty"`
	// Hold is the id of a failover that is taking the master out of service, or 0. A switchover waits briefly for
	// each gateway to report that id as Held.
	Hold uint64 `json:"hold,omitempty"`
	// Continues is an earlier replication id of which the master is known to lack no write, or empty.
	Continues string `json:"continues,omitempty"`
	MinAcks   int    `json:"min_acks,omitempty"`
	TLS       bool   `json:"tls,omitempty"`
}

// Process is one run of a Redis server.
type Process struct {
	Addr  string `json:"addr"`
	RunID string `json:"run_id,omitempty"`
}

// The values of Gateway.State.
const (
	// GatewayServing passes commands on.
	GatewayServing = "serving"
	// GatewayWaiting keeps them back, for a failover or for the reason in Problem.
	GatewayWaiting = "waiting"
	// GatewaySilent has stopped reporting. It is the nodes' word, and never a gateway's own.
	GatewaySilent = "silent"
	// GatewayStopped is a gateway's last report, which takes it off the list.
	GatewayStopped = "stopped"
)

// Gateway is what one gateway process reports of one group.
type Gateway struct {
	// ID is new at each start. Name and the addresses tell people which gateway it is.
	ID          string `json:"id"`
	Name        string `json:"name"`
	Group       string `json:"group"`
	Listen      string `json:"listen,omitempty"`
	ListenReads string `json:"listen_reads,omitempty"`
	Durable     bool   `json:"durable"`
	Version     string `json:"version,omitempty"`
	State       string `json:"state"`
	Problem     string `json:"problem,omitempty"`
	// Master is the address that it sends writes to.
	Master  string `json:"master,omitempty"`
	Clients int    `json:"clients"`
	// InDoubt counts the writes that it has answered with INDOUBT since it started.
	InDoubt uint64 `json:"in_doubt"`
	// Held is the Route.Hold for which it has nothing left in flight, or 0.
	Held uint64 `json:"held,omitempty"`
	// Sequence grows with each report, so that one which is overtaken is ignored.
	Sequence uint64 `json:"sequence"`
	// Reported is set by the node.
	Reported time.Time `json:"reported,omitzero"`
}

// routeSilence is three times the longest pause in a stream of routes.
const routeSilence = 3 * time.Second

// FollowRoute calls handle with the group's route, again at each change, and about once a second in between. It stays
// with the first node that answers, and returns when that node fails or can no longer vouch for the group.
func (c *Client) FollowRoute(ctx context.Context, group string, handle func(Route)) error {
	r := get(groupPath(group) + "/route")
	r.query, r.silence = url.Values{"follow": {"true"}}, routeSilence
	resp, err := c.send(ctx, r)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	for lines := json.NewDecoder(&boundedJSON{source: resp.Body}); ; {
		var route Route
		if err := lines.Decode(&route); err != nil {
			return unreadable(resp, r, err)
		}
		handle(route)
	}
}

// ReportGateway registers a gateway, or renews that. A gateway reports about once a second.
func (c *Client) ReportGateway(ctx context.Context, report Gateway) error {
	_, err := fetch[struct{}](ctx, c, call{method: http.MethodPost, path: groupPath(report.Group) + "/gateways", body: report})
	return err
}

// Gateways returns a group's gateways, or every group's if the name is empty, by group and name.
func (c *Client) Gateways(ctx context.Context, group string) ([]Gateway, error) {
	body, err := fetch[struct{ Gateways []Gateway }](ctx, c, get(scopedPath(group, "/gateways")))
	return body.Gateways, err
}
