package operations

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/settings"
	"regent/coordinator/internal/status"
	"regent/coordinator/internal/takeover"
	"regent/coordinator/internal/view"
	"regent/coordinator/internal/watch"
	"regent/failover"
	"regent/internal/poll"
	"regent/raftstore"
)

// Serve carries out a change on the leader.
func (s *Service) Serve(ctx context.Context, method string, body []byte) ([]byte, error) {
	var c call
	if err := json.Unmarshal(body, &c); err != nil {
		return nil, api.Errorf(api.CodeInvalid, "reading a forwarded call: %v", err)
	}
	var t watch.Term
	if !poll.Until(ctx, time.Second, func() bool { t = s.Groups.Term(); return t != nil }) {
		return nil, api.Errorf(api.CodeUnavailable, "the leader is changing, and nothing was done; try again")
	}
	a := answer{KnowsBounds: true}
	var err error
	switch g := s.Groups.Group(c.Group); {
	case method == "add" && c.Spec != nil:
		a.Created, err = s.addGroup(ctx, t, c.Group, *c.Spec)
	case method == methodUnreached:
		a.Unreached = takeover.Unreached(s.View)
	case method == methodGateways:
		a.Gateways = s.ownGateways(c.Group)
	case g == nil:
		err = view.NoGroup(c.Group)
	case method == methodGateway && c.Gateway != nil:
		err = g.TakeGateway(*c.Gateway)
	case method == "set" && c.Patch != nil:
		err = set(g, t, *c.Patch)
	case method == "remove":
		err = s.remove(g, t)
	case method == "pause" || method == "resume":
		err = pause(g, t, method == "pause")
	case method == "failover" && c.Failover != nil:
		a.Failover, err = failOver(ctx, g, t, c.Group, *c.Failover)
	case method == "instance":
		err = g.Plan(ctx, t, func(w *failover.Watcher, in failover.Circumstances, now time.Time) (failover.Plan, error) {
			return w.Amend(in, c.Verb, c.Addr, now)
		})
	case method == "reset":
		err = g.Plan(ctx, t, func(w *failover.Watcher, in failover.Circumstances, now time.Time) (failover.Plan, error) {
			return w.Reset(in, now), nil
		})
	default:
		err = api.Errorf(api.CodeInvalid, "the leader does not know the operation %q; finish upgrading the nodes", method)
	}
	if err != nil {
		return nil, publicError(err)
	}
	return json.Marshal(a)
}

func publicError(err error) error {
	var public *api.Error
	if errors.As(err, &public) {
		return public
	}
	for kind, code := range map[error]string{
		failover.ErrUnknownInstance: api.CodeNotFound,
		failover.ErrInProgress:      api.CodeInProgress,
		failover.ErrNoCandidate:     api.CodeNoCandidate,
		failover.ErrUnsafe:          api.CodeRefused,
		raftstore.ErrConflict:       api.CodeConflict,
	} {
		if errors.Is(err, kind) {
			return api.Errorf(code, "%v", err)
		}
	}
	return api.Errorf(api.CodeOutcomeUnknown, "the change may or may not have been made (%v); check with: regent status", err)
}

func failOver(ctx context.Context, g *watch.Group, t watch.Term, name string, req api.FailoverRequest) (*api.Failover, error) {
	var result api.Failover
	err := g.Plan(ctx, t, func(w *failover.Watcher, in failover.Circumstances, now time.Time) (failover.Plan, error) {
		plan, record, err := w.Failover(in, failover.Request{To: req.To, Force: req.Force}, now)
		if result = status.Failover(name, record); req.DryRun {
			result.ID, result.Outcome, result.Steps = 0, api.OutcomeDryRun, []api.Step{}
			return failover.Plan{}, err
		}
		return plan, err
	})
	return &result, err
}

func set(g *watch.Group, t watch.Term, p api.SettingsPatch) error {
	return g.Edit(t, func(stored *raftstore.Group) (*raftstore.Update, error) {
		next := settings.PatchGroup(stored, p)
		if len(settings.Changes(stored, next)) == 0 {
			return nil, nil
		}
		if next.State.Settings.RewriteConfig != stored.State.Settings.RewriteConfig {
			// Roles that have gone unsaved so far may be saved now.
			next.State = next.State.Clone()
			for i := range next.State.Members {
				next.State.Members[i].Unsaved = true
			}
		}
		return &raftstore.Update{State: &next.State, Access: &next.Access}, settings.CheckAccess(next.Access)
	})
}

func pause(g *watch.Group, t watch.Term, paused bool) error {
	return g.Edit(t, func(stored *raftstore.Group) (*raftstore.Update, error) {
		state := stored.State
		switch {
		case state.Paused == paused:
			return nil, nil
		case state.Restored:
			return nil, api.Errorf(api.CodeRefused, "%s was restored, and its master has not been confirmed yet; for what is missing, run: regent status %[1]s. "+
				"If its servers were on hosts that are lost, go on with those that are left: regent failover %[1]s --force", stored.State.Name)
		}
		state.Paused = paused
		return &raftstore.Update{State: &state}, nil
	})
}

func (s *Service) remove(g *watch.Group, t watch.Term) error {
	return g.Edit(t, func(stored *raftstore.Group) (*raftstore.Update, error) {
		// A failover that waits may wait for ever, and must not keep a dead group from being removed.
		c, entry := stored.State.Change, s.View.Group(stored.State.Name)
		if entry == nil {
			return nil, view.NoGroup(stored.State.Name)
		}
		instances := entry.Instances
		parked := slices.IndexFunc(instances, func(in api.Instance) bool { return in.State == "parked" })
		switch {
		case c == nil || c.Epoch != 0:
		case c.Detail == "":
			return nil, api.Errorf(api.CodeInProgress, "a failover of %s is under way, and removing the group would leave its servers parked; try again in a moment", stored.State.Name)
		case parked >= 0 && !stored.State.Paused:
			return nil, api.Errorf(api.CodeInProgress, "a failover of %s is waiting, and removing the group would leave %s parked; "+
				"end it with `regent failover %[1]s --force`, or accept that with `regent group pause %[1]s` first", stored.State.Name, instances[parked].Addr)
		}
		return &raftstore.Update{}, nil
	})
}
