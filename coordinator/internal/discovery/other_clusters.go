package discovery

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/peer"
	"regent/coordinator/internal/rendezvous"
	"regent/coordinator/internal/settings"
	"regent/coordinator/internal/watch"
	"regent/failover"
	"regent/internal/poll"
	"regent/raftstore"
)

const (
	// otherSearchLimit ends the search of a cluster of one that may not use the channel.
	otherSearchLimit = 10 * time.Second
	otherReportEvery = time.Minute
)

// seekOtherClusters has a cluster of one ask, once for each start, who else watches its masters. It may have been
// formed while Redis was down, by a release that did not ask, or by a recovery.
func (d *Discovery) seekOtherClusters(ctx context.Context) {
	if len(d.config.Groups) == 0 || d.rendezvous.Findings().HeardOut {
		return
	}
	for poll.Pause(ctx, 5*failover.Tick) && d.cluster.Size() <= 1 {
		// A PUBLISH moves a master's offset, so one whose standing is in doubt is left alone.
		for _, name := range slices.Sorted(maps.Keys(d.config.Groups)) {
			entry, g := d.config.View.Group(name), d.config.Fleet.Group(name)
			if g == nil || entry == nil || !masterServes(entry.Group) {
				continue
			}
			group := rendezvous.Group{Name: name, Addrs: []string{entry.Master}, Access: g.Stored().Access}
			ctx, cancel := context.WithTimeout(ctx, otherSearchLimit)
			defer cancel()
			d.rendezvous.Search(group, 0).Run(ctx, nil)
			return
		}
	}
}

// mayLeave reports whether this node's cluster could end with nothing lost.
func (d *Discovery) mayLeave() bool {
	return len(d.config.Join) == 0 && d.cluster.Size() == 1 && d.config.View.InTouch() &&
		!slices.ContainsFunc(d.config.Fleet.Groups(), func(g *watch.Group) bool { return !d.madeAgainByFile(g.Stored(), g.Knows) })
}

// madeAgainByFile reports whether a new cluster would get from this node's file all that is stored of the group.
// knows reports whether an address is a member's.
func (d *Discovery) madeAgainByFile(stored *raftstore.Group, knows func(addr string) bool) bool {
	g := &stored.State
	spec, inFile := d.config.Groups[g.Name]
	shown := d.config.View.Group(g.Name)
	if !inFile || shown == nil || !knows(spec.Addr) {
		return false
	}
	fresh := settings.PatchGroup(&raftstore.Group{State: failover.NewGroup(g.Name, failover.DefaultSettings(), spec.Addr)}, spec.SettingsPatch)
	hasHistory := g.Epoch != fresh.State.Epoch || g.Changes > 0 || len(stored.Records) > 0 || g.Restored
	marked := slices.ContainsFunc(g.Members, func(m failover.Member) bool { return m.Quarantine != "" || m.Drained || m.Adopted != "" })
	if hasHistory || marked || g.Paused != spec.Paused || len(settings.Changes(fresh, stored)) > 0 {
		return false
	}
	// What has been learnt of the servers can be learnt again only while the file's address leads to the master.
	return g.Tip == "" || masterServes(shown.Group) && !slices.ContainsFunc(shown.Instances, func(in api.Instance) bool {
		return in.Addr == spec.Addr && in.State != "ok"
	})
}

func masterServes(g *api.Group) bool {
	return g.Failover == nil && (g.State == api.StateHealthy || g.State == api.StateDegraded)
}

// answerOtherClusters acts on each other cluster that is heard through a master. Left alone, the two would undo each
// other's failovers. Of two that may leave, the one with the higher id does.
func (d *Discovery) answerOtherClusters(ctx context.Context) {
	var reported time.Time
	// Whether this node may leave can change, so it looks again for as long as the other's announcement counts.
	for standing := false; ctx.Err() == nil; poll.Pause(ctx, 5*failover.Tick) {
		if !standing {
			select {
			case <-ctx.Done():
				return
			case <-d.rendezvous.ClusterHeard():
			}
		}
		standing = false
		mine := d.cluster.Self().Cluster
		for _, a := range d.rendezvous.Findings().Nodes {
			// Anyone who may publish can repeat an old announcement, so the node has to answer too.
			if mine == "" || a.Cluster == "" || a.Cluster == mine || !errors.Is(d.cluster.Greet(a.Addr), peer.ErrOtherCluster) {
				continue
			}
			standing = true
			switch {
			case (!a.MayLeave || a.Cluster < mine) && d.mayLeave() && d.cluster.Leave():
				return
			case !a.MayLeave && time.Since(reported) > otherReportEvery:
				reported = time.Now()
				d.config.Log.Error("another cluster with this secret watches the same master, and each may undo the other's failovers: "+
					"stop the nodes of one, empty their data directories, and start them again", "cluster", a.Cluster, "peer", a.Addr)
			}
		}
	}
}
