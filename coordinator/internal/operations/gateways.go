package operations

import (
	"cmp"
	"context"
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
	"regent/coordinator/internal/watch"
)

const (
	methodGateway  = "gateway"
	methodGateways = "gateways"
	// gatewayPatience is how long the leader is waited for. Without one, a node goes by the reports that it got itself.
	gatewayPatience = 300 * time.Millisecond
)

// ReportGateway also keeps the report here, so that a node which becomes the leader already knows whom to wait for.
func (s *Service) ReportGateway(ctx context.Context, report api.Gateway) error {
	g := s.Groups.Group(report.Group)
	if g == nil {
		return view.NoGroup(report.Group)
	}
	if err := g.TakeGateway(report); err != nil {
		return err
	}
	s.tryLeader(ctx, methodGateway, call{Group: report.Group, Gateway: &report})
	return nil
}

func (s *Service) Gateways(ctx context.Context, group string) []api.Gateway {
	list := append(s.tryLeader(ctx, methodGateways, call{Group: group}).Gateways, s.ownGateways(group)...)
	slices.SortFunc(list, func(x, y api.Gateway) int {
		return cmp.Or(cmp.Compare(x.Group, y.Group), cmp.Compare(x.Name, y.Name), cmp.Compare(x.Listen, y.Listen),
			cmp.Compare(x.ID, y.ID), cmp.Compare(y.Sequence, x.Sequence))
	})
	return slices.CompactFunc(list, func(x, y api.Gateway) bool { return x.ID == y.ID && x.Group == y.Group })
}

// tryLeader returns nothing if this node leads, or if the leader is away or of a release that has no gateways.
func (s *Service) tryLeader(ctx context.Context, method string, c call) (a answer) {
	if s.Groups.Term() == nil && s.View.Cluster().Leader != "" {
		ctx, cancel := context.WithTimeout(ctx, gatewayPatience)
		defer cancel()
		a, _ = exchange(ctx, s.Cluster.AskLeader, method, c)
	}
	return a
}

func (s *Service) ownGateways(group string) (list []api.Gateway) {
	groups := s.Groups.Groups()
	if group != "" {
		groups = []*watch.Group{s.Groups.Group(group)}
	}
	for _, g := range groups {
		if g != nil {
			list = append(list, g.Gateways()...)
		}
	}
	return list
}
