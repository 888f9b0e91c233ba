//go:build chaos && linux

package chaos

import (
	"context"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"time"

	"regent/coordinator/api"
)

// A fault is something that has been done to the world and will be undone.
type fault struct {
	what string
	// endings has one entry for each process or cut that must be brought back.
	endings []ending
}

type ending struct {
	what  string
	after time.Duration
	do    func()
	// ready, if set, puts it off for as long as it is false.
	ready func() bool
}

func lasting(what string, lasts time.Duration, end func()) *fault {
	return &fault{what, []ending{{what: what, after: lasts, do: end}}}
}

// together is the faults as one. It leaves out those that were not possible.
func together(faults ...*fault) *fault {
	var whats []string
	var endings []ending
	for _, f := range faults {
		if f != nil {
			whats, endings = append(whats, f.what), append(endings, f.endings...)
		}
	}
	if whats == nil {
		return nil
	}
	return &fault{strings.Join(whats, "; "), endings}
}

// A draw is the dice and the group for one fault.
type draw struct {
	*schedule
	*rand.Rand
	g *group
}

type kind struct {
	name   string
	weight int
	// inject returns nil if the fault is not possible just now.
	inject func(draw) *fault
}

// kinds is the mix.
var kinds = []kind{
	{"server killed", 3, draw.killServer},
	{"server stopped", 1, draw.stopServer},
	{"server's power cut", 1, draw.cutPower},
	{"server's host reset", 2, draw.resetHost},
	{"master restarted at once", 2, draw.bounceMaster},
	{"several servers restarted", 2, draw.restartServers},
	{"several nodes restarted", 1, draw.restartNodes},
	{"servers and nodes restarted", 1, draw.blackout},
	{"server frozen", 3, draw.freezeServer},
	{"node killed", 2, draw.killNode},
	{"node stopped", 1, draw.stopNode},
	{"node frozen", 2, draw.freezeNode},
	{"server isolated", 3, draw.isolateServer},
	{"node isolated", 1, draw.isolateNode},
	{"master cut off with a node and the clients", 1, draw.strandMaster},
	{"random partition", 1, draw.partition},
	{"master hidden from the nodes", 1, draw.hideMaster},
	{"replication link cut", 2, draw.cutLink},
	{"one-way cut", 3, draw.cutOneWay},
	{"switchover", 4, draw.switchover},
}

func pick[T any](d draw, from []T) T { return from[d.IntN(len(from))] }

// duration is mostly near down-after, and sometimes long enough for a cut-off master to stop by itself.
func (d draw) duration() time.Duration {
	longest := pick(d, []time.Duration{downAfter, 3 * downAfter, 3 * downAfter, 6 * downAfter, 10 * downAfter})
	return 100*time.Millisecond + time.Duration(d.Int64N(int64(longest)))
}

// server is the master half of the time, and node is the leader as often.
func (d draw) server() *server {
	master := d.master(d.g)
	return pick(d, []*server{master, pick(d, d.g.except(master))})
}

func (d draw) node() *node {
	leader := max(0, slices.IndexFunc(d.nodes, func(n *node) bool { return n.Name == d.lastLeader() }))
	return d.nodes[(leader+pick(d, []int{0, 0, 1, 2}))%len(d.nodes)]
}

func (d draw) freezeServer() *fault {
	s := d.server()
	if !s.Awake() {
		return nil
	}
	s.steady.Lock()
	defer s.steady.Unlock()
	d.g.read(s)
	s.Freeze()
	return lasting("freeze "+s.host.name, d.duration(), s.Thaw)
}

func (d draw) killNode() *fault {
	return d.downNode("kill ", d.node(), (*node).Kill, (*node).Start)
}

func (d draw) stopNode() *fault {
	return d.downNode("stop ", d.node(), func(n *node) { n.Signal(syscall.SIGTERM) }, (*node).Restart)
}

func (d draw) freezeNode() *fault {
	return d.downNode("freeze ", d.node(), (*node).Freeze, (*node).Thaw)
}

func (d draw) downNode(verb string, n *node, down, up func(*node)) *fault {
	return d.downProcess(verb, n.host, func() { down(n) }, func() { up(n) })
}

func (d draw) downProcess(verb string, on *host, down, up func()) *fault {
	if d.downed[on] {
		return nil
	}
	d.downed[on] = true
	down()
	return lasting(verb+on.name, d.duration(), func() {
		up()
		delete(d.downed, on)
	})
}

func (d draw) cut(what string, routes []route) *fault {
	return lasting(what, d.duration(), d.net.cut(routes))
}

func (d draw) isolate(side ...*host) *fault {
	var names []string
	for _, h := range side {
		names = append(names, h.name)
	}
	return d.cut("cut "+strings.Join(names, "+")+" off", d.net.around(side...))
}

func (d draw) isolateServer() *fault { return d.isolate(d.server().host) }
func (d draw) isolateNode() *fault   { return d.isolate(d.node().host) }
func (d draw) strandMaster() *fault  { return d.isolate(d.master(d.g).host, d.node().host, d.office) }

func (d draw) partition() *fault {
	hosts := slices.Concat(d.g.hosts(), d.nodeHosts())
	d.Shuffle(len(hosts), func(i, j int) { hosts[i], hosts[j] = hosts[j], hosts[i] })
	side := hosts[:2+d.IntN(2)]
	if d.gateways != nil {
		side = append(side, d.gateway().host)
	}
	return d.isolate(side...)
}

func (d draw) hideMaster() *fault {
	master := d.master(d.g).host
	return d.cut("cut "+master.name+" from the nodes", between([]*host{master}, d.nodeHosts()))
}

func (d draw) cutLink() *fault {
	master := d.master(d.g)
	replica := pick(d, d.g.except(master))
	return d.cut("cut "+master.host.name+" from "+replica.host.name, between([]*host{master.host}, []*host{replica.host}))
}

func (d draw) cutOneWay() *fault {
	ends := []*host{d.server().host, d.node().host}
	return d.dropOneOf(between([]*host{pick(d, ends)}, slices.Concat(d.g.hosts(), d.nodeHosts())))
}

func (d draw) dropOneOf(routes []route) *fault {
	r := pick(d, routes)
	return d.cut("drop what "+r.from.name+" sends to "+r.to.name, []route{r})
}

// switchover does not wait for the outcome, so that later faults can fall into it.
func (d draw) switchover() *fault {
	n, request := d.node(), api.FailoverRequest{}
	if d.downed[n.host] {
		return nil
	}
	what := "ask " + n.Name + " to switch " + d.g.name + " over"
	if d.IntN(2) == 0 {
		request.To = pick(d, d.g.except(d.master(d.g))).Addr
		what += " to " + request.To
	}
	d.requests.Go(func() {
		ctx, cancel := context.WithTimeout(d.t.Context(), 10*time.Second)
		defer cancel()
		if result, err := n.Client.Failover(ctx, d.g.name, request); err != nil {
			d.note("    the switchover of %s: %v", d.g.name, err)
		} else {
			d.note("    the switchover of %s is %s %s", d.g.name, result.Outcome, result.Detail)
		}
	})
	return &fault{what: what}
}
