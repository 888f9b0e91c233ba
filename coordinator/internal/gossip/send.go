package gossip

import (
	"math"
	"net"
	"slices"
	"time"

	"github.com/hashicorp/memberlist"

	"regent/coordinator/internal/peer"
)

const (
	// A change is sent at once, and again after resendAfter in case that packet was lost. From then on the sum
	// of all the verdicts confirms it every repeatEvery, so a thousand cost as little to keep up as one.
	// A verdict that is not confirmed ends after verdictLifetime.
	resendAfter     = 25 * time.Millisecond
	repeatEvery     = 350 * time.Millisecond
	verdictLifetime = 1500 * time.Millisecond
	// A node that holds many verdicts pauses this long for each between two packets, up to resendAfter. Their
	// changes then share packets, where each would have one to itself.
	pausePerVerdict = 25 * time.Microsecond
)

// sendVerdicts is the only sender, so a later sequence number always carries a later state. Changes
// made while it sends go out together in the next round. With no verdict it sets no timer.
func (g *Gossip) sendVerdicts() {
	var resend, repeat <-chan time.Time
	for seq := uint64(1); ; seq++ {
		var age time.Duration
		var overTCP []peer.Node
		select {
		case <-g.ctx.Done():
			return
		case <-g.outbox.wake:
			if resend == nil {
				resend = time.After(resendAfter)
			}
		case <-resend:
			age, resend = 2*resendAfter, nil
		case <-g.outbox.requested:
			age = everything
		case <-repeat:
			repeat = nil
			if g.outbox.prune(); g.outbox.size() == 0 {
				continue
			}
			overTCP = slices.DeleteFunc(slices.Clone(g.cfg.Peers()), func(p peer.Node) bool { return g.answersUDP(p.Addr) })
		}
		if repeat == nil {
			repeat = time.After(repeatEvery)
		}
		if g.muted.Load() {
			continue
		}
		m := g.newMessage(kindVerdicts)
		m.seq = seq
		m.verdicts, m.sum = g.outbox.take(age)
		// It goes to every member, whatever gossip thinks of its health.
		g.send(m, g.cfg.Peers()...)
		if len(overTCP) > 0 {
			// Without this, a firewall that passes only TCP would prevent every failover.
			seq++
			m.seq = seq
			m.verdicts, m.sum = g.outbox.all()
			g.sendReliably(m, overTCP)
		}
		if pause := time.Duration(g.outbox.size()) * pausePerVerdict; pause >= time.Millisecond {
			time.Sleep(min(pause, resendAfter))
		}
	}
}

func (g *Gossip) newMessage(kind byte) message {
	self := g.cfg.Self()
	return message{kind: kind, cluster: self.Cluster, from: self.ID, boot: self.Boot}
}

// request asks the member with this Raft id for all its verdicts.
func (g *Gossip) request(id string) {
	for _, p := range g.cfg.Peers() {
		if p.ID == id {
			g.send(g.newMessage(kindRequest), p)
		}
	}
}

func (g *Gossip) send(m message, peers ...peer.Node) {
	packets := m.encode(packetSize)
	for _, p := range peers {
		for _, packet := range packets {
			_ = g.list.SendToAddress(addressAt(p.Addr), packet)
		}
	}
}

func (g *Gossip) sendReliably(m message, peers []peer.Node) {
	for _, p := range peers {
		g.background("verdicts "+p.Addr, func() {
			_ = g.list.SendReliable(&memberlist.Node{Name: addressAt(p.Addr).Name, Addr: net.IPv4zero}, m.encode(math.MaxInt)[0])
		})
	}
}

// answersUDP allows for the two rounds of probes that may pass between two probes of one node.
func (g *Gossip) answersUDP(addr string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return time.Since(g.heard[addr]) < 2*time.Duration(len(g.alive))*probeEvery
}
