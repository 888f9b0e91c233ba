package lab

import (
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Proxy passes TCP connections on to a target and injects network faults without root.
//
// Each fault takes the peers that it applies to, and applies to everyone if there are none. The proxy
// tells peers apart by the process that owns the other end of a connection, so one address can be
// dark for the coordinators and clear for the replicas, or the other way round:
//
//	g := lab.StartGroup(t, 2, lab.Proxied())
//	g.Master.Proxy.BlackHole(cluster)        // no coordinator reaches the master
//	g.Master.Proxy.BlackHole(cluster.Nodes[0])
//	g.Master.Proxy.Stall(g.Replicas[0])      // one replica falls behind
//	g.Master.Proxy.Heal()
//
// A peer's later fault replaces its earlier one. The methods may be called from any goroutine.
type Proxy struct {
	Addr string

	t      testing.TB
	target string
	wg     sync.WaitGroup
	trap   atomic.Pointer[Trap]

	mu       sync.Mutex
	listener net.Listener
	rules    []rule
	links    map[*link]bool
	// absent means that the target is known to have ended.
	absent, closed bool
}

// A Peer is a *Redis, a *Node, a *Process, or all the processes of a *Cluster or of *Sentinels.
type Peer interface{ processes() []*Process }

func (p *Process) processes() []*Process { return []*Process{p} }

type fault struct {
	cut, drop, stall bool
	delay            time.Duration
}

type rule struct {
	fault
	peers []Peer
}

// StartProxy listens on a free port and passes connections on to target.
func StartProxy(t testing.TB, target string) *Proxy {
	t.Helper()
	return startProxy(t, Addr(t), target)
}

func startProxy(t testing.TB, addr, target string) *Proxy {
	p := &Proxy{Addr: addr, t: t, target: target, links: map[*link]bool{}}
	p.update(func() {})
	t.Cleanup(func() {
		p.update(func() { p.closed = true })
		p.wg.Wait()
	})
	return p
}

// Cut resets the peers' connections, and each new one as soon as it is made. Only a cut for everyone
// makes a dial fail as refused.
func (p *Proxy) Cut(peers ...Peer) { p.inject(fault{cut: true}, peers) }

// BlackHole discards whatever is sent, both ways, and tells neither end. Dials succeed. A connection
// that has lost bytes is reset when the fault ends, so nothing sent meanwhile ever arrives.
func (p *Proxy) BlackHole(peers ...Peer) { p.inject(fault{drop: true}, peers) }

// Stall holds back whatever is sent, both ways, and delivers it when the fault ends.
func (p *Proxy) Stall(peers ...Peer) { p.inject(fault{stall: true}, peers) }

// Delay makes everything arrive that much later, each way.
func (p *Proxy) Delay(delay time.Duration, peers ...Peer) { p.inject(fault{delay: delay}, peers) }

// Heal ends the faults of the peers, or all faults.
func (p *Proxy) Heal(peers ...Peer) { p.inject(fault{}, peers) }

// forget ends all faults, and leaves each connection silent until its client sends on it.
func (p *Proxy) forget() {
	p.update(func() {
		p.rules = nil
		for l := range p.links {
			l.forget()
		}
	})
}

func (p *Proxy) inject(f fault, peers []Peer) {
	p.update(func() {
		if len(peers) == 0 {
			p.rules = nil
		}
		p.rules = append(p.rules, rule{f, peers})
	})
}

// update makes a change and brings the listener and every link into line with it.
func (p *Proxy) update(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
	dark := slices.ContainsFunc(p.rules, func(r rule) bool { return r.drop || r.stall })
	refuse := p.closed || p.absent && !dark || len(p.rules) == 1 && p.rules[0].cut && len(p.rules[0].peers) == 0
	if refuse && p.listener != nil {
		p.listener.Close()
		p.listener = nil
	} else if !refuse && p.listener == nil {
		// A child that was being forked as the last listener closed may hold the port for a moment.
		if err := Poll(Patience, p.listen); err != nil {
			p.t.Errorf("proxy for %s: %v", p.target, err)
		}
	}
	for l := range p.links {
		l.set(p.faultOf(l))
	}
}

func (p *Proxy) listen() error {
	listener, err := net.Listen("tcp", p.Addr)
	if err != nil {
		return err
	}
	p.listener = listener
	p.wg.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			p.wg.Go(func() { p.serve(conn.(*net.TCPConn)) })
		}
	})
	return nil
}

func (p *Proxy) serve(conn *net.TCPConn) {
	l := newLink(conn)
	p.mu.Lock()
	p.links[l] = true
	l.set(p.faultOf(l))
	p.mu.Unlock()

	l.run(p.target, func(data []byte) { p.screen(l, data) })

	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.links, l)
}

func (p *Proxy) faultOf(l *link) fault {
	if p.closed {
		return fault{cut: true}
	}
	for _, r := range slices.Backward(p.rules) {
		if len(r.peers) == 0 || slices.ContainsFunc(r.peers, l.from) {
			return r.fault
		}
	}
	return fault{}
}
