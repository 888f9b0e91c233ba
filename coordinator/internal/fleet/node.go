package fleet

import (
	"regent/coordinator/api"
	"regent/coordinator/internal/redislink"
	"regent/coordinator/internal/view"
	"regent/coordinator/internal/watch"
	"regent/failover"
)

// node is the watch.Node of the fleet's groups. It never takes the fleet's lock, under which a group is started.
type node struct {
	fleet *Fleet
	owner func(group, key string) string
}

func newNode(f *Fleet) node { return node{f, f.Owner} }

func (n node) State() watch.NodeState {
	f := n.fleet
	return watch.NodeState{Term: f.Term(), Cluster: f.published.Cluster(), Started: f.started, Live: f.Live(), Apart: f.machines.Apart(), Owner: n.owner}
}

func (n node) ShareVerdict(group string, v failover.Verdict) { n.fleet.cluster.SetVerdict(group, v) }

func (n node) Publish(group string, entry *view.Entry, events []api.Event) {
	published := n.fleet.published
	if entry == nil {
		published.RemoveGroup(group)
	} else {
		published.SetGroup(entry)
	}
	published.Events.Publish(events...)
}

func (n node) Server(addr string) watch.Server {
	return &server{fleet: n.fleet, link: redislink.Link{Addr: addr}}
}
