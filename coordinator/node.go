// Package coordinator runs one Regent node: it gathers observations, asks the failover package what to
// do, commits that to Raft, acts on Redis, and serves the result to applications and operators.
//
// This package only wires the node's parts together. Each has a file here, and a package under internal.
package coordinator

import (
	"context"
	"fmt"
	"log/slog"
	"sync"

	"regent/coordinator/internal/cluster"
	"regent/coordinator/internal/discovery"
	"regent/coordinator/internal/fleet"
	"regent/coordinator/internal/frontends"
	"regent/coordinator/internal/guard"
	"regent/coordinator/internal/locality"
	"regent/coordinator/internal/operations"
	"regent/coordinator/internal/status"
	"regent/coordinator/internal/view"
)

// Node is a running coordinator.
type Node struct {
	config Config

	published *view.View
	machines  locality.Machines
	groups    *fleet.Fleet
	discovery *discovery.Discovery
	frontends *frontends.Frontends
	// These may be used once started is closed. The cluster's handlers are called from before that.
	cluster       *cluster.Cluster
	clusterStatus *status.Cluster
	operations    *operations.Service
	started       chan struct{}

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	failed  chan error
	closing sync.Once
}

// Start opens the data directory and the ports, and runs the node until Close. It does not wait for a
// cluster to form.
func Start(config Config) (*Node, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	if config.Logger == nil {
		config.Logger = slog.Default()
	}
	secret, err := guard.Secret(config.Secret).Read()
	if err != nil {
		return nil, fmt.Errorf("reading the cluster secret: %w", err)
	}
	n := &Node{config: config, published: view.New(config.AlwaysAnswer), started: make(chan struct{}), failed: make(chan error, 1)}
	n.openGroups()
	if err := n.openDiscovery(secret); err != nil {
		return nil, err
	}
	if err := n.openFrontends(); err != nil {
		return nil, err
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	if err := n.startCluster(secret); err != nil {
		n.cancel()
		n.frontends.Close()
		return nil, err
	}
	n.startDiscovery()
	n.startGroups()
	n.startOperations()
	close(n.started)
	n.startFrontends()
	return n, nil
}

// Failed delivers a fault after which the node must be closed.
func (n *Node) Failed() <-chan error { return n.failed }

// Close hands leadership over, if the node has it, and stops the node.
func (n *Node) Close() (err error) {
	n.closing.Do(func() {
		err = n.cluster.Close()
		n.cancel()
		n.running.Wait()
	})
	return err
}

// run runs a part of the node, which must return when its context ends.
func (n *Node) run(part func(context.Context)) { n.running.Go(func() { part(n.ctx) }) }

func (n *Node) fail(err error) {
	select {
	case n.failed <- err:
	default:
	}
}

// ready waits until Start has made all the parts, and reports whether the node is running.
func (n *Node) ready() bool {
	select {
	case <-n.started:
		return true
	case <-n.ctx.Done():
		return false
	}
}
