package gateway

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"regent/coordinator/api"
	"regent/gateway/internal/follow"
	"regent/gateway/internal/relay"
)

// group is one group's ports, with their way to the nodes.
type group struct {
	gateway  *gateway
	name     string
	log      *slog.Logger
	ports    []*port
	follower *follow.Follower
	// routed is set by the first route, and noMinAcks while a durable gateway's group lacks that setting.
	routed    bool
	noMinAcks atomic.Bool
}

// group returns the named group, which it adds if it is new.
func (g *gateway) group(name string) *group {
	for _, known := range g.groups {
		if known.name == name {
			return known
		}
	}
	added := &group{gateway: g, name: name, log: g.Logger.With("group", name)}
	added.follower = follow.New(&follow.Follower{
		Group: name, Nodes: g.nodes, Route: added.setRoute, Report: added.report, Refused: added.refused, Log: added.log,
	})
	g.groups = append(g.groups, added)
	return added
}

func (g *group) listen(addr string, reads bool, secure *tls.Config) error {
	c := g.gateway
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return fmt.Errorf("cannot listen for group %q: %w; give another address, or stop what has this one", g.name, err)
	}
	p := &port{listener: listener, addr: addr, kind: "master", secure: secure, maxClients: c.maxClients()}
	if reads {
		p.kind = "reads"
	}
	p.log = g.log.With("listener", p.kind)
	local := listener.Addr().(*net.TCPAddr).IP.IsLoopback()
	p.relay, err = relay.New(relay.Options{
		Reads: reads, Durable: c.Durable && !reads, DoubtAfter: c.DoubtAfter, MaxWait: c.MaxWait, Budget: c.budget,
		// Redis's protected mode goes by the address that a connection comes from, which is now the gateway's.
		NeedPassword: !local && !c.AllowUnprotected && c.TLS.CAFile == "",
		Dial:         c.access.dial, Login: c.access.login, Changed: g.follower.Changed, Unfit: c.fail, Log: p.log,
	})
	if err != nil {
		listener.Close()
		return err
	}
	g.ports = append(g.ports, p)
	p.log.Info("listening", "addr", listener.Addr().String(), "durable", p.relay.Durable)
	return nil
}

func (g *group) durable() bool { return g.ports[0].relay.Durable }

func (g *group) setRoute(route api.Route) {
	lacking := g.durable() && route.MinAcks == 0
	if lacking && !g.routed {
		g.gateway.fail(fmt.Errorf("--durable needs min-acks, and group %q has none; run: regent group set %[1]s --min-acks 1", g.name))
		return
	}
	if g.routed = true; lacking != g.noMinAcks.Swap(lacking) && lacking {
		g.log.Error(noMinAcks)
	}
	for _, p := range g.ports {
		p.relay.SetRoute(route)
	}
}

const noMinAcks = "min-acks has been turned off, so a failover may lose what a replica confirmed; set it again, or restart the gateway without --durable"

func (g *group) refused(err error) {
	if failure, ok := errors.AsType[*api.Error](err); ok && strings.HasPrefix(failure.Message, "there is no route") {
		err = errors.New("the nodes run a release that has no gateways; upgrade them first")
	}
	time.AfterFunc(refusalGrace, func() {
		if !g.follower.Registered() {
			g.gateway.fail(fmt.Errorf("the nodes refuse the gateway for group %q: %w", g.name, err))
		}
	})
}

func (g *group) report() api.Gateway {
	c := g.gateway
	report := api.Gateway{ID: c.id, Name: c.Name, Group: g.name, Durable: g.durable(), Version: c.Version, State: api.GatewayServing}
	if g.noMinAcks.Load() {
		report.Problem = noMinAcks
	}
	for _, p := range g.ports {
		status := p.relay.Status()
		report.Master, report.Clients, report.InDoubt = status.Master, report.Clients+status.Clients, report.InDoubt+status.InDoubt
		if p.relay.Reads {
			report.ListenReads = p.addr
		} else {
			report.Listen, report.Held = p.addr, status.Held
		}
		if !status.Ready && report.State == api.GatewayServing {
			report.State, report.Problem = api.GatewayWaiting, status.Problem[:min(len(status.Problem), 500)]
		}
	}
	return report
}
