// Package discovery is how a node uses the masters of the groups in its file. Through them it finds the other nodes,
// and any other cluster that watches them. Until it has a cluster, it answers look-ups with them.
package discovery

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/cluster"
	"regent/coordinator/internal/rendezvous"
	"regent/coordinator/internal/settings"
	"regent/coordinator/internal/view"
	"regent/coordinator/internal/watch"
	"regent/failover"
	"regent/internal/poll"
	"regent/raftstore"
)

const (
	// searchOverlap is how long a node's searches go on once it is up to date with a leader, so that it
	// hears newcomers until its groups are listening.
	searchOverlap = 5 * time.Second
	// joinPatience is how long a node looks only at the addresses in join.
	joinPatience = 3 * time.Second
)

// Fleet is the groups that the node watches as a member of a cluster.
type Fleet interface {
	Group(name string) *watch.Group
	Groups() []*watch.Group
	IfUnwatched(name string, f func())
	Live() bool
}

// Config is what discovery needs of the node.
type Config struct {
	Secret string
	// Join and Groups are those of the node's file. Quorum is the highest of any group there, and QuorumGroup that group.
	Join        []string
	Groups      map[string]api.GroupSpec
	Quorum      int
	QuorumGroup string

	Fleet Fleet
	View  *view.View
	Log   *slog.Logger
}

// Discovery is one node's searches.
type Discovery struct {
	config     Config
	cluster    *cluster.Cluster
	rendezvous *rendezvous.Rendezvous
	searches   map[string]*rendezvous.Search
}

// New sends nothing yet.
func New(config Config) (_ *Discovery, err error) {
	d := &Discovery{config: config, searches: map[string]*rendezvous.Search{}}
	if d.rendezvous, err = rendezvous.New(config.Secret, d.announcement); err != nil {
		return nil, err
	}
	// A file of Sentinel's always has a quorum, and may list Sentinels that are gone or have moved.
	var delay time.Duration
	if len(config.Join) > 0 {
		if delay = rendezvous.Never; config.Quorum > 0 {
			delay = joinPatience
		}
	}
	names := slices.Sorted(maps.Keys(config.Groups))
	for _, name := range names[:min(len(names), rendezvous.MaxGroups)] {
		spec := config.Groups[name]
		d.searches[name] = d.rendezvous.Search(rendezvous.Group{
			Name: name, Addrs: append([]string{spec.Addr}, spec.Members...), Access: settings.NewAccess(spec.SettingsPatch),
		}, delay)
	}
	return d, nil
}

// ForCluster returns what the node's cluster needs in order to form.
func (d *Discovery) ForCluster() cluster.Discovery {
	return cluster.Discovery{Findings: d.rendezvous.Findings, Quorum: d.config.Quorum, Group: d.config.QuorumGroup}
}

// Attach gives d the node's cluster. It must come before Run and Hear.
func (d *Discovery) Attach(c *cluster.Cluster) { d.cluster = c }

// Hear takes another node's announcement, which came from the master of g.
func (d *Discovery) Hear(ctx context.Context, line string, g *raftstore.Group) {
	d.rendezvous.Hear(ctx, line, g.State.Master, g.Access)
}

func (d *Discovery) announcement() rendezvous.Announcement {
	self := d.cluster.Self()
	return rendezvous.Announcement{Token: rendezvous.Token(self.ID), Addr: self.Addr, Cluster: self.Cluster, MayLeave: d.mayLeave()}
}

// Run finds the nodes that watch this one's masters, until ctx ends.
func (d *Discovery) Run(ctx context.Context) {
	var answering sync.WaitGroup
	defer answering.Wait()
	answering.Go(func() { d.answerOtherClusters(ctx) })
	if d.cluster.Self().Cluster == "" {
		d.seekCluster(ctx)
	}
	d.seekOtherClusters(ctx)
}

// seekCluster runs the searches until the node is in a cluster, and its groups have taken over.
func (d *Discovery) seekCluster(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	var searching sync.WaitGroup
	for name, search := range d.searches {
		searching.Go(func() {
			var named string
			search.Run(ctx, func(master string, sample *failover.Sample) {
				d.showProvisional(name, master, sample)
				named = d.tellProvisionalSwitch(name, named)
			})
		})
	}
	for !d.config.Fleet.Live() && poll.Pause(ctx, failover.Tick) {
	}
	poll.Pause(ctx, searchOverlap)
	cancel()
	searching.Wait()
	for name := range d.searches {
		d.config.Fleet.IfUnwatched(name, func() { d.config.View.RemoveGroup(name) })
	}
}
