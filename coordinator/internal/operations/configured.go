package operations

import (
	"context"
	"errors"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"regent/coordinator/api"
	"regent/failover"
	"regent/internal/poll"
)

// concurrentAdds is how many groups from the config file are created at a time.
const concurrentAdds = 16

// AddConfigured creates those of the config file's groups that the cluster lacks. It waits for a leader until ctx ends.
func (s *Service) AddConfigured(ctx context.Context, groups map[string]api.GroupSpec) {
	var adding errgroup.Group
	adding.SetLimit(concurrentAdds)
	for _, name := range slices.Sorted(maps.Keys(groups)) {
		adding.Go(func() error {
			for !s.addConfigured(ctx, name, groups[name]) && poll.Pause(ctx, failover.Tick) {
			}
			return nil
		})
	}
	_ = adding.Wait()
}

// addConfigured reports whether it is done with the group, as opposed to having to wait for a leader.
func (s *Service) addConfigured(ctx context.Context, name string, spec api.GroupSpec) bool {
	if !s.View.InTouch() {
		return false
	}
	spec.AllowUnreachable = true
	spec, err := s.forAllNodes(ctx, spec)
	if existing := s.Groups.Group(name); existing != nil && err == nil {
		err = matches(existing, spec)
	} else if err == nil {
		_, err = s.AddGroup(ctx, name, spec)
	}
	var refusal *api.Error
	switch {
	case err == nil:
	case !errors.As(err, &refusal) || refusal.Code == api.CodeUnavailable || refusal.Code == api.CodeOutcomeUnknown:
		return false
	case s.Groups.Group(name) != nil:
		s.Log.Warn("the config file differs from the cluster's state, which holds", "group", name, "difference", err)
	default:
		s.Log.Error("a group in the config file cannot be created", "group", name, "error", err)
	}
	return true
}
