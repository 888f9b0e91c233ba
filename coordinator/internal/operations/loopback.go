package operations

import (
	"context"
	"slices"

	"regent/coordinator/api"
	"regent/coordinator/internal/redislink"
	"regent/coordinator/internal/settings"
	"regent/internal/address"
)

// forAllNodes returns spec with this node's host in place of any loopback address, if the nodes are on several
// machines. Unless the spec allows for a server that does not answer, the same one must answer at both.
func (s *Service) forAllNodes(ctx context.Context, spec api.GroupSpec) (api.GroupSpec, error) {
	addrs := append([]string{spec.Addr}, spec.Members...)
	if !slices.ContainsFunc(addrs, address.Loopback) || !s.Machines.Update(ctx, s.Cluster.Status()) {
		return spec, nil
	}
	for i, addr := range addrs {
		if address.Loopback(addr) {
			addrs[i] = address.OnHost(addr, s.Host)
		}
	}
	if addrs[0] != spec.Addr && !spec.AllowUnreachable {
		access := settings.NewAccess(spec.SettingsPatch)
		local, shared := redislink.Inspect(ctx, spec.Addr, access, seedLimit), redislink.Inspect(ctx, addrs[0], access, seedLimit)
		if local.Sample == nil || shared.Sample == nil || local.Sample.RunID != shared.Sample.RunID {
			return spec, api.Errorf(api.CodeInvalid, "%v. It was taken to mean %s's own machine, but one server does not answer both there and at %s",
				notForAllNodes(spec.Addr), s.Name, addrs[0])
		}
	}
	spec.Addr, spec.Members = addrs[0], addrs[1:]
	return spec, nil
}

func notForAllNodes(addr string) error {
	return api.Errorf(api.CodeInvalid, "the nodes are on several machines, so %s is another server on each; give an address that all of them can reach, "+
		"and have Redis bind it", addr)
}
