// Package operations carries out what operators ask for. Any node takes any request: it inspects a group itself, and
// forwards a change to the leader.
package operations

import (
	"context"
	"log/slog"
	"slices"
	"sync"

	"regent/coordinator/api"
	"regent/coordinator/internal/cluster"
	"regent/coordinator/internal/fleet"
	"regent/coordinator/internal/locality"
	"regent/coordinator/internal/status"
	"regent/coordinator/internal/view"
)

// Service is a node's view.Operations, which documents the methods. All its exported fields must be set.
type Service struct {
	// Name and Host are this node's, as the others know it.
	Name, Host    string
	Cluster       *cluster.Cluster
	ClusterStatus *status.Cluster
	Groups        *fleet.Fleet
	View          *view.View
	Machines      *locality.Machines
	Log           *slog.Logger

	// creating is held while a new group is committed.
	creating sync.Mutex
}

func (s *Service) AddGroup(ctx context.Context, name string, spec api.GroupSpec) (bool, error) {
	if err := spec.Validate(name); err != nil {
		return false, err
	}
	if err := s.leaderTakes(ctx, spec.SettingsPatch); err != nil {
		return false, err
	}
	spec, err := s.forAllNodes(ctx, spec)
	if err != nil {
		return false, err
	}
	a, err := s.forward(ctx, "add", call{Group: name, Spec: &spec})
	if g := s.Groups.Group(name); a.Created && g != nil {
		// This node reads the group for itself, so that the reply describes it.
		g.Inspect(ctx)
	}
	return a.Created, err
}

func (s *Service) SetGroup(ctx context.Context, name string, patch api.SettingsPatch) error {
	if err := patch.Validate(); err != nil {
		return err
	}
	if err := s.leaderTakes(ctx, patch); err != nil {
		return err
	}
	return s.change(ctx, "set", call{Group: name, Patch: &patch})
}

func (s *Service) RemoveGroup(ctx context.Context, name string) error {
	return s.change(ctx, "remove", call{Group: name})
}

func (s *Service) PauseGroup(ctx context.Context, name string, paused bool) error {
	if paused {
		return s.change(ctx, "pause", call{Group: name})
	}
	return s.change(ctx, "resume", call{Group: name})
}

func (s *Service) ResetGroup(ctx context.Context, name string) error {
	return s.change(ctx, "reset", call{Group: name})
}

func (s *Service) ChangeInstance(ctx context.Context, name, addr, verb string) error {
	return s.change(ctx, "instance", call{Group: name, Addr: addr, Verb: verb})
}

func (s *Service) Failover(ctx context.Context, name string, req api.FailoverRequest) (api.Failover, error) {
	a, err := s.forward(ctx, "failover", call{Group: name, Failover: &req})
	if err != nil {
		return api.Failover{}, err
	}
	f := *a.Failover
	for !req.DryRun && !req.NoWait {
		entry, updated := s.View.Follow(name)
		if entry == nil {
			return f, view.NoGroup(name)
		}
		if i := slices.IndexFunc(entry.History, func(h api.Failover) bool { return h.ID == f.ID }); i >= 0 {
			f = entry.History[i]
		}
		if f.Outcome != api.OutcomeRunning || f.Detail != "" && f.Phase != "promote" {
			break
		}
		if !s.View.InTouch() {
			return f, api.Errorf(api.CodeOutcomeUnknown, "the failover has begun, but this node has lost touch with the leader; follow it on another with: regent history %s", name)
		}
		select {
		case <-updated:
		case <-ctx.Done():
			return f, api.Errorf(api.CodeOutcomeUnknown, "the failover is still under way; follow it with: regent history %s", name)
		}
	}
	return f, nil
}

func (s *Service) Sync(ctx context.Context) error { return s.Cluster.Sync(ctx) }

func (s *Service) RemoveNode(ctx context.Context, name string) error {
	defer s.ClusterStatus.Publish()
	return s.Cluster.RemoveNode(ctx, name)
}

func (s *Service) TransferLeadership(ctx context.Context, to string) error {
	defer s.ClusterStatus.Publish()
	return s.Cluster.TransferLeadership(ctx, to)
}

func (s *Service) Backup(ctx context.Context) ([]byte, error) { return s.Cluster.Backup(ctx) }

func (s *Service) Restore(ctx context.Context, backup []byte) ([]string, error) {
	return s.Cluster.Restore(ctx, backup)
}
