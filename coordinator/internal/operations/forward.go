package operations

import (
	"context"
	"encoding/json"

	"regent/coordinator/api"
)

// call is a change on its way to the leader. Nodes of different releases exchange it, so its method
// names and fields stay as they are.
type call struct {
	Group    string               `json:"group"`
	Spec     *api.GroupSpec       `json:"spec,omitempty"`
	Patch    *api.SettingsPatch   `json:"patch,omitempty"`
	Failover *api.FailoverRequest `json:"failover,omitempty"`
	Addr     string               `json:"addr,omitempty"`
	Verb     string               `json:"verb,omitempty"`
	Gateway  *api.Gateway         `json:"gateway,omitempty"`
}

// answer is the leader's reply to a call.
type answer struct {
	Created   bool          `json:"created,omitempty"`
	Failover  *api.Failover `json:"failover,omitempty"`
	Unreached []string      `json:"unreached,omitempty"`
	Gateways  []api.Gateway `json:"gateways,omitempty"`
	// KnowsBounds is set by a leader whose release has max-loss, max-loss-bytes, stamp and rewrite-config.
	KnowsBounds bool `json:"knows_bounds,omitempty"`
}

// methodUnreached asks the leader which servers it cannot reach. Every release knows it, and it changes nothing.
const methodUnreached = "sight"

// exchange puts a call to the leader by way of send.
func exchange(ctx context.Context, send func(context.Context, string, []byte) ([]byte, error), method string, c call) (a answer, err error) {
	body, err := json.Marshal(c)
	if err != nil {
		return a, err
	}
	if body, err = send(ctx, method, body); err != nil {
		return a, err
	}
	return a, json.Unmarshal(body, &a)
}

func (s *Service) forward(ctx context.Context, method string, c call) (answer, error) {
	return exchange(ctx, s.Cluster.Forward, method, c)
}

// UnreachedByLeader returns, in order, the servers that do not serve the leader.
func (s *Service) UnreachedByLeader(ctx context.Context) ([]string, error) {
	a, err := exchange(ctx, s.Cluster.AskLeader, methodUnreached, call{})
	return a.Unreached, err
}

func (s *Service) change(ctx context.Context, method string, c call) error {
	_, err := s.forward(ctx, method, c)
	return err
}

// leaderTakes refuses a patch of which an older leader would silently drop a part.
func (s *Service) leaderTakes(ctx context.Context, p api.SettingsPatch) error {
	if p.MaxLoss == nil && p.MaxLossBytes == nil && p.Stamp == nil && p.RewriteConfig == nil {
		return nil
	}
	a, err := s.forward(ctx, methodUnreached, call{})
	if err == nil && !a.KnowsBounds {
		return api.Errorf(api.CodeRefused, "the leader runs an older release, which lacks max-loss, max-loss-bytes, stamp and rewrite-config, so nothing was changed; finish upgrading the nodes")
	}
	return err
}
