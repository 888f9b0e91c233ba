// Package locality knows whether some node runs on another machine than this one. A loopback address then means
// another server on each.
package locality

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"regent/coordinator/api"
	"regent/internal/poll"
)

// Machines is what is known of where the nodes run. Its zero value has them all on this machine.
type Machines struct {
	apart atomic.Bool
	// mu guards elsewhere, which has the answer for each node's host that has been resolved.
	mu        sync.Mutex
	elsewhere map[string]bool
}

// Apart reports whether the nodes were on several machines at the last Update.
func (m *Machines) Apart() bool { return m.apart.Load() }

// Follow keeps the answer current until ctx ends. Names are resolved here, where no failover waits for that.
func (m *Machines) Follow(ctx context.Context, nodes func() api.Cluster) {
	for m.Update(ctx, nodes()); poll.Pause(ctx, time.Second); {
		m.Update(ctx, nodes())
	}
}

// Update finds out where the nodes of c run, and returns Apart.
func (m *Machines) Update(ctx context.Context, c api.Cluster) (apart bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	known := m.elsewhere
	m.elsewhere = map[string]bool{}
	for _, node := range c.Nodes {
		host, _, err := net.SplitHostPort(node.PeerAddr)
		if err != nil || node.Name == c.Node {
			continue
		}
		elsewhere, ok := known[host]
		if !ok {
			if elsewhere, err = onAnotherMachine(ctx, host); err != nil {
				continue
			}
		}
		m.elsewhere[host], apart = elsewhere, apart || elsewhere
	}
	m.apart.Store(apart)
	return apart
}

func onAnotherMachine(ctx context.Context, host string) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return false, err
	}
	own, err := net.InterfaceAddrs()
	here := func(ip netip.Addr) bool {
		return ip.IsLoopback() || slices.ContainsFunc(own, func(a net.Addr) bool {
			prefix, _ := netip.ParsePrefix(a.String())
			return prefix.Addr() == ip.Unmap().WithZone("")
		})
	}
	return !slices.ContainsFunc(ips, here), err
}
