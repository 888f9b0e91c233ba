package status

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

// Cluster keeps the view's entry for the nodes current. It is safe for concurrent use.
type Cluster struct {
	published *view.View
	read      func() api.Cluster

	// mu orders the entries and the events that go with them.
	mu sync.Mutex
	// peersDown has the nodes for which +sdown stands.
	peersDown []string
}

// NewCluster publishes what read returns, with no events.
func NewCluster(published *view.View, read func() api.Cluster) *Cluster {
	published.SetCluster(read())
	return &Cluster{published: published, read: read}
}

// Follow calls Publish on each signal of changed, until ctx ends.
func (c *Cluster) Follow(ctx context.Context, changed <-chan struct{}) {
	// The log indexes move without notice.
	refresh := time.NewTicker(time.Second)
	defer refresh.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-refresh.C:
		}
		c.Publish()
	}
}

// Publish shows how the nodes stand now, and then tells what has changed.
func (c *Cluster) Publish() {
	c.mu.Lock()
	defer c.mu.Unlock()
	old, current := c.published.Cluster(), c.read()
	c.published.SetCluster(current)
	c.published.Events.Publish(c.events(old, current)...)
}

func (c *Cluster) events(old, current api.Cluster) []api.Event {
	var events []api.Event
	if current.Leader != old.Leader && current.Leader != "" {
		events = append(events, api.Event{Type: "+leader", Message: fmt.Sprintf("%s leads in term %d", current.Leader, current.Term)})
	}
	for _, node := range current.Nodes {
		i := slices.IndexFunc(old.Nodes, func(o api.Node) bool { return o.Name == node.Name })
		wasAlive := i >= 0 && old.Nodes[i].Alive
		switch {
		case node.Name == current.Node || node.Alive == wasAlive:
		case !node.Alive:
			message := "the node " + node.Name + " is " + cmp.Or(node.State, api.NodeDown)
			if node.Problem != "" && node.State != api.NodeDown {
				message += ": " + node.Problem
			}
			events = append(events, api.Event{Type: "-node", Message: message})
			events = append(events, c.peerEvents("+sdown", old.Nodes[i], "is down")...)
			c.peersDown = append(c.peersDown, node.Name)
		default:
			events = append(events, api.Event{Type: "+node", Message: "the node " + node.Name + " is up"})
			if at := slices.Index(c.peersDown, node.Name); at >= 0 {
				c.peersDown = slices.Delete(c.peersDown, at, at+1)
				events = append(events, c.peerEvents("-sdown", node, "is back")...)
			}
			events = append(events, c.peerEvents("+sentinel", node, "watches the group")...)
		}
	}
	return events
}

// peerEvents tells of another node as Sentinel does: once for each group.
func (c *Cluster) peerEvents(kind string, peer api.Node, what string) (events []api.Event) {
	if peer.SentinelAddr == "" {
		return nil
	}
	for _, g := range c.published.Groups() {
		events = append(events, api.Event{
			Type: kind, Group: g.Name, Epoch: g.Epoch, Message: "the node " + peer.Name + " " + what,
			Payload: strings.Join([]string{"sentinel", peer.ID, hostAndPort(peer.SentinelAddr), "@", g.Name, hostAndPort(g.Master)}, " "),
		})
	}
	return events
}
