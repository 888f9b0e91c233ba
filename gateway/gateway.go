// Package gateway offers a group as one Redis address that is always the master. Clients keep their connections, and what
// they have set on those, through a failover. docs/gateway.md says what is and is not promised.
//
// It knows the cluster only through coordinator/api.
package gateway

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"sync"
	"time"

	"regent/coordinator/api"
	"regent/gateway/internal/relay"
	"regent/internal/inputfile"
)

// refusalGrace is how long after one node's refusal the others get to accept the gateway. That one may be of an older release,
// or a moment behind.
const refusalGrace = 500 * time.Millisecond

// gateway is one running process's worth of groups.
type gateway struct {
	Config
	id     string
	nodes  []*api.Client
	access *redisAccess
	budget *relay.Budget
	groups []*group
	// fail ends Run with an error.
	fail context.CancelCauseFunc
}

// fault marks the cause with which fail has ended the context.
type fault struct{ error }

// Run serves until ctx ends. It then stops accepting, answers what is in flight, and returns nil.
//
// It waits for as long as no node or master answers. It returns an error if the settings cannot work, which for some shows
// only at the first contact.
func Run(ctx context.Context, config Config) error {
	if err := config.Validate(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	g := &gateway{Config: config.withDefaults(), id: rand.Text(), fail: func(err error) { cancel(fault{err}) }}
	defer g.close()
	if err := g.open(); err != nil {
		return err
	}
	web, err := g.serveHTTP()
	if err != nil {
		return err
	}
	defer web.Close()

	// The route is followed to the last, so that a failover during the shutdown is still no client's concern.
	following, stopFollowing := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	for _, group := range g.groups {
		running.Go(func() { group.follower.Run(following) })
		for _, p := range group.ports {
			running.Go(func() { p.accept(ctx) })
		}
	}
	<-ctx.Done()
	failure, failed := errors.AsType[fault](context.Cause(ctx))
	if !failed {
		g.Logger.Info("stopping", "cause", context.Cause(ctx))
	}
	g.shutDown(failed)
	stopFollowing()
	running.Wait()
	return failure.error
}

func (g *gateway) open() (err error) {
	if g.Name == "" {
		if g.Name, err = os.Hostname(); err != nil {
			return errors.New("the host name is unknown; give --name")
		}
	}
	if _, err := api.NewClient(g.Cluster); err != nil {
		return err
	}
	for _, addr := range g.Cluster.Addrs {
		one := g.Cluster
		one.Addrs = []string{addr}
		client, _ := api.NewClient(one)
		g.nodes = append(g.nodes, client)
	}
	if g.access, err = newRedisAccess(g.Redis); err != nil {
		return err
	}
	secure, err := inputfile.ServerTLS(g.TLS.CertFile, g.TLS.KeyFile, g.TLS.CAFile)
	if err != nil {
		return err
	}
	g.budget = &relay.Budget{Client: int(g.ClientBuffer), Total: int(g.TotalBuffer)}
	for i, listeners := range [][]Listener{g.Listen, g.ListenReads} {
		for _, l := range listeners {
			if err := g.group(l.Group).listen(l.Addr, i == 1, secure); err != nil {
				return err
			}
		}
	}
	return nil
}

func (g *gateway) ports(yield func(*group, *port) bool) {
	for _, group := range g.groups {
		for _, p := range group.ports {
			if !yield(group, p) {
				return
			}
		}
	}
}

func (g *gateway) shutDown(atOnce bool) {
	ctx, cancel := context.WithTimeout(context.Background(), g.MaxWait+g.DoubtAfter)
	defer cancel()
	var closing sync.WaitGroup
	for _, p := range g.ports {
		if p.listener.Close(); !atOnce {
			closing.Go(func() { p.relay.Shutdown(ctx) })
		}
	}
	closing.Wait()
}

func (g *gateway) close() {
	for _, p := range g.ports {
		p.listener.Close()
		p.relay.Close()
	}
}
