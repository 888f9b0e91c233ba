package gossip

import (
	"math"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"regent/failover"
)

const (
	// A change is sent at once, again after echoAfter in case that packet was lost, and then with all
	// the other verdicts every repeatEvery. A verdict that is not repeated ends after lifetime.
	echoAfter   = 25 * time.Millisecond
	repeatEvery = 350 * time.Millisecond
	lifetime    = 1500 * time.Millisecond
)

// outbox holds this node's verdicts.
type outbox struct {
	mu      sync.Mutex
	held    map[string]held
	changed map[string]struct{}
	wake    chan struct{}
}

// held is a verdict, or a retraction, which is repeated until the verdict would have expired anyway.
type held struct {
	failover.Verdict
	since time.Time
}

// SetVerdict publishes this node's verdict on a group. The zero Verdict retracts it. It never blocks.
func (g *Gossip) SetVerdict(group string, v failover.Verdict) {
	o := &g.outbox
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.held[group].Verdict != v {
		o.held[group], o.changed[group] = held{v, time.Now()}, struct{}{}
		signal(o.wake)
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (o *outbox) takeChanged() (list []groupVerdict) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for group := range o.changed {
		list = append(list, groupVerdict{group, o.held[group].Verdict})
	}
	clear(o.changed)
	return list
}

// setWithin returns the verdicts and retractions that are no older than age.
func (o *outbox) setWithin(age time.Duration) (list []groupVerdict) {
	o.mu.Lock()
	defer o.mu.Unlock()
	now := time.Now()
	for group, h := range o.held {
		switch {
		case h.Verdict == failover.Verdict{} && now.Sub(h.since) > lifetime:
			delete(o.held, group)
		case now.Sub(h.since) <= age:
			list = append(list, groupVerdict{group, h.Verdict})
		}
	}
	return list
}

// sendVerdicts is the only sender, so a later sequence number always carries a later state. Changes
// made while it sends go out together in the next round. With no verdict it sets no timer.
func (g *Gossip) sendVerdicts() {
	var echo, repeat <-chan time.Time
	for seq := uint64(1); ; seq++ {
		var list []groupVerdict
		whole := false
		select {
		case <-g.ctx.Done():
			return
		case <-g.outbox.wake:
			list = g.outbox.takeChanged()
			if echo == nil {
				echo = time.After(echoAfter)
			}
		case <-echo:
			list, echo = g.outbox.setWithin(2*echoAfter), nil
		case <-repeat:
			list, repeat, whole = g.outbox.setWithin(math.MaxInt64), nil, true
		}
		if len(list) == 0 {
			continue
		}
		if repeat == nil {
			repeat = time.After(repeatEvery)
		}
		self := g.cfg.Self()
		g.send(message{cluster: self.Cluster, from: self.ID, boot: self.Boot, seq: seq, verdicts: list}, whole)
	}
}

// send goes to every member, whatever gossip thinks of its health. A repeat also goes over TCP to
// those that UDP does not reach, or a firewall that passes only TCP would prevent every failover.
func (g *Gossip) send(m message, repeat bool) {
	packets := m.encode(packetSize)
	for _, p := range g.cfg.Peers() {
		to := route(p.Addr)
		for _, packet := range packets {
			_ = g.list.SendToAddress(to, packet)
		}
		if repeat && !g.answersUDP(p.Addr) {
			g.background("verdicts "+p.Addr, func() {
				_ = g.list.SendReliable(&memberlist.Node{Name: to.Name, Addr: net.IPv4zero}, m.encode(math.MaxInt)[0])
			})
		}
	}
}

// answersUDP allows for the two rounds of probes that may pass between two probes of one node.
func (g *Gossip) answersUDP(addr string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return time.Since(g.heard[addr]) < 2*time.Duration(len(g.alive))*probeEvery
}
