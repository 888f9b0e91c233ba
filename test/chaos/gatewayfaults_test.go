//go:build chaos && linux

package chaos

import (
	"syscall"
)

// gatewayKinds is what a run with gateways adds to the mix.
var gatewayKinds = []kind{
	{"split brain: the master and a gateway", 6, draw.splitBrain},
	{"split brain: the master, a gateway and a node", 3, draw.splitBrainWithNode},
	{"split brain: the master, a gateway and a replica", 2, draw.splitBrainWithReplica},
	{"master cut from a replica, and then killed", 3, draw.killAheadOfReplica},
	{"several servers restarted with whole files", 4, draw.restartLoggers},
	{"gateway killed", 1, draw.killGateway},
	{"gateway stopped", 1, draw.stopGateway},
	{"gateway frozen", 2, draw.freezeGateway},
	{"gateway isolated", 1, draw.isolateGateway},
	{"gateway hidden from the nodes", 2, draw.hideGateway},
	{"gateway hidden from the nodes in a switchover", 2, draw.switchBehindGateway},
	{"one-way cut at a gateway", 2, draw.cutGatewayOneWay},
}

func (d draw) gateway() *gateway { return pick(d, d.gateways) }

func (d draw) splitBrain() *fault         { return d.split() }
func (d draw) splitBrainWithNode() *fault { return d.split(d.node().host) }

func (d draw) splitBrainWithReplica() *fault {
	return d.split(pick(d, d.g.except(d.master(d.g))).host)
}

// split lasts long enough for the other side to choose a master and write to it.
func (d draw) split(others ...*host) *fault {
	f := d.isolate(append([]*host{d.master(d.g).host, d.gateway().host}, others...)...)
	f.endings[0].after += 2 * downAfter
	return f
}

// killAheadOfReplica leaves the replicas with different writes, all of them acknowledged.
func (d draw) killAheadOfReplica() *fault {
	c := d.plan(d.g, d.master(d.g), pick(d, manners))
	if d.admit([]crash{c}) == nil {
		return nil
	}
	cut := d.cutLink()
	d.g.rush()
	return together(cut, d.end(c))
}

// restartLoggers goes for the first group, since only there may several servers end at once.
func (d draw) restartLoggers() *fault {
	d.g = d.groups[0]
	return pick(d, []func() *fault{d.restartServers, d.blackout})()
}

func (d draw) killGateway() *fault { return d.downGateway("kill ", (*gateway).Kill, (*gateway).Launch) }

func (d draw) freezeGateway() *fault {
	return d.downGateway("freeze ", (*gateway).Freeze, (*gateway).Thaw)
}

func (d draw) stopGateway() *fault {
	return d.downGateway("stop ", func(gw *gateway) { gw.Signal(syscall.SIGTERM) }, func(gw *gateway) {
		gw.Kill()
		gw.Launch()
	})
}

func (d draw) downGateway(verb string, down, up func(*gateway)) *fault {
	gw := d.gateway()
	if !d.downed[gw.host] && !gw.Running() {
		d.t.Fatalf("%s has exited by itself", gw.Name)
	}
	return d.downProcess(verb, gw.host, func() { down(gw) }, func() { up(gw) })
}

func (d draw) isolateGateway() *fault { return d.isolate(d.gateway().host) }

func (d draw) hideGateway() *fault {
	h := d.gateway().host
	return d.cut("cut "+h.name+" from the nodes", between([]*host{h}, d.nodeHosts()))
}

func (d draw) switchBehindGateway() *fault {
	if len(d.cluster.Awake()) < len(d.nodes) {
		return nil
	}
	return together(d.hideGateway(), d.switchover())
}

// cutGatewayOneWay mostly parts a gateway from the master, whose replies or commands then arrive late.
func (d draw) cutGatewayOneWay() *fault {
	master := d.master(d.g).host
	return d.dropOneOf(between([]*host{d.gateway().host}, []*host{master, master, master, d.office, d.node().host}))
}
