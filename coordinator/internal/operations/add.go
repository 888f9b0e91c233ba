package operations

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/redislink"
	"regent/coordinator/internal/settings"
	"regent/coordinator/internal/watch"
	"regent/failover"
	"regent/internal/address"
	"regent/internal/poll"
	"regent/raftstore"
)

const (
	seedLimit = 2 * time.Second
	// membersLimit is how long the reply waits for a new group's members to be found.
	membersLimit = 500 * time.Millisecond
	// maxHops bounds the climb from a seed through a chain, or round a ring.
	maxHops = 8
)

// addGroup creates a group, and waits a moment for its members to be found.
func (s *Service) addGroup(ctx context.Context, t watch.Term, name string, spec api.GroupSpec) (created bool, err error) {
	if existing := s.Groups.Group(name); existing != nil {
		return false, matches(existing, spec)
	}
	access := settings.NewAccess(spec.SettingsPatch)
	if err := settings.CheckAccess(access); err != nil {
		return false, err
	}
	if address.Loopback(spec.Addr) && s.Machines.Update(ctx, s.Cluster.Status()) {
		return false, notForAllNodes(spec.Addr)
	}
	seeds, reached, err := s.climb(ctx, name, spec, access)
	if err != nil {
		return false, err
	}
	g := failover.NewGroup(name, settings.Patch(failover.DefaultSettings(), spec.SettingsPatch), append(seeds, spec.Members...)...)
	g.Paused = spec.Paused
	err = s.create(t, &g, &access)
	if existing := s.Groups.Group(name); existing != nil && errors.Is(err, raftstore.ErrConflict) {
		return false, matches(existing, spec)
	}
	if err == nil && reached {
		poll.Until(ctx, membersLimit, func() bool {
			entry := s.View.Group(name)
			return entry == nil || entry.State == api.StateHealthy
		})
	}
	return err == nil, err
}

// create commits a new group, one at a time so that two cannot claim the same servers.
func (s *Service) create(t watch.Term, g *failover.Group, access *raftstore.Access) error {
	s.creating.Lock()
	defer s.creating.Unlock()
	if owner := s.Groups.Owner(g.Name, g.Master); owner != "" {
		return alreadyOwned(g.Master, owner)
	}
	return t.Commit(raftstore.Update{Name: g.Name, State: g, Access: access})
}

func alreadyOwned(addr, owner string) error {
	return api.Errorf(api.CodeConflict, "%s already belongs to the group %s, and two groups would fight over it", addr, owner)
}

// climb follows the spec's address up to its master, and returns the way back down.
func (s *Service) climb(ctx context.Context, name string, spec api.GroupSpec, access raftstore.Access) (path []string, reached bool, err error) {
	for addr := spec.Addr; len(path) < maxHops && address.Check(addr) == nil && !slices.Contains(path, addr); {
		path = append(path, addr)
		reply := redislink.Inspect(ctx, addr, access, seedLimit)
		switch {
		case redislink.WrongMode(reply):
			return nil, false, api.Errorf(api.CodeRedis, "%s cannot be watched: %s", addr, reply.Detail)
		case reply.Sample == nil && !reached && !spec.AllowUnreachable:
			return nil, false, unreachableSeed(addr, reply)
		case reply.Sample == nil:
			addr = failover.ParkAddr
			continue
		}
		if owner := s.Groups.Owner(name, reply.Sample.RunID); owner != "" {
			return nil, false, alreadyOwned(addr, owner)
		}
		if reached = true; reply.Sample.Master {
			break
		}
		host, _, _ := net.SplitHostPort(addr)
		if addr = reply.Sample.Following; address.Loopback(addr) && s.Machines.Apart() {
			addr = address.OnHost(addr, host)
		}
	}
	slices.Reverse(path)
	return path, reached, nil
}

func unreachableSeed(addr string, reply failover.Reply) error {
	if reply.Status == failover.Local {
		return api.Errorf(api.CodeRedis, "the leader cannot dial %s, for a fault of its own (%s); mend that, or move the leadership", addr, reply.Detail)
	}
	if reply.Status == failover.Denied {
		return api.Errorf(api.CodeRedis, "%s turns the leader away (%s); check the group's user, password and TLS settings", addr, reply.Detail)
	}
	return api.Errorf(api.CodeRedis, "the leader cannot reach Redis at %s (%s); check the address, that the server runs, and whether it needs TLS", addr, reply.Detail)
}

// matches returns nil if adding spec again would ask for nothing that the group does not have.
func matches(group *watch.Group, spec api.GroupSpec) error {
	g := group.Stored()
	if !group.Knows(spec.Addr) {
		return api.Errorf(api.CodeConflict, "the group %s exists, with the master %s, and %s is not among its members; choose another name, or remove that group first",
			g.State.Name, g.State.Master, spec.Addr)
	}
	changes := settings.Changes(g, settings.PatchGroup(g, spec.SettingsPatch))
	if len(changes) > 0 {
		return api.Errorf(api.CodeConflict, "the group %s exists with other settings than %s; to change them, run: regent group set %[1]s", g.State.Name, strings.Join(changes, ", "))
	}
	if spec.Paused && !g.State.Paused {
		return api.Errorf(api.CodeConflict, "the group %s exists, and is not paused; to pause it, run: regent group pause %[1]s", g.State.Name)
	}
	return nil
}
