package rendezvous

import (
	"context"
	"slices"
	"sync/atomic"

	"regent/coordinator/internal/redislink"
	"regent/failover"
)

// addressMasters knows to which master each of a group's addresses leads. It is kept apart from the search's rounds,
// which a server that hangs would hold up.
type addressMasters struct {
	// masters has a run id for each address that answered, and "" for a replica that leads to no master.
	masters atomic.Pointer[[]string]
}

// onlyTo reports whether every address has been tried, and none is or follows another master.
func (a *addressMasters) onlyTo(runID string) bool {
	masters := a.masters.Load()
	return masters != nil && !slices.ContainsFunc(*masters, func(id string) bool { return id != runID })
}

// follow visits the addresses in turn until ctx ends.
func (a *addressMasters) follow(ctx context.Context, g Group) {
	for ok := true; ok; ok = pause(ctx, 2*round) {
		samples := map[string]*failover.Sample{failover.ParkAddr: nil, "": nil}
		visit := func(addr string) *failover.Sample {
			if _, visited := samples[addr]; !visited {
				samples[addr] = redislink.Inspect(ctx, addr, g.Access, exchangeLimit).Sample
			}
			return samples[addr]
		}
		var masters []string
		for _, addr := range g.Addrs {
			if sample := visit(addr); sample != nil {
				masters = append(masters, masterOf(sample, visit))
			}
		}
		if ctx.Err() == nil {
			a.masters.Store(&masters)
		}
	}
}

// masterOf returns a run id, since one server may go by several addresses.
func masterOf(sample *failover.Sample, visit func(addr string) *failover.Sample) string {
	for hops := 0; sample != nil && hops < maxVisits; hops++ {
		if sample.Master {
			return sample.RunID
		}
		sample = visit(sample.Following)
	}
	return ""
}
