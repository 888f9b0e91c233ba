// Package gossip tells nodes of each other, through memberlist: who is there, at which address, and
// which masters each finds down. Nothing here decides who may vote.
package gossip

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"regent/coordinator/internal/peer"
	"regent/failover"
)

const (
	probeEvery = 500 * time.Millisecond
	leaveWait  = 300 * time.Millisecond
	// maxNodes bounds the runs of nodes that are known at once.
	maxNodes = 256
)

// Config is what gossip needs. None of the functions may block.
type Config struct {
	Endpoint *peer.Endpoint
	// Self returns this node as it is now.
	Self func() peer.Node
	// Peers returns the other members of the cluster, alive or not. Verdicts go to them.
	Peers func() []peer.Node
	// Member reports whether a Raft id belongs to the cluster. Verdicts from others are ignored.
	Member func(id string) bool
	// Changed reports a node that came, went or changed.
	Changed func(peer.Node)
	// Verdict reports a peer's verdict that changed, was retracted or expired.
	Verdict func(node, group string, v failover.Verdict)
	Logger  *slog.Logger
}

// Gossip is one node's part in the gossip.
type Gossip struct {
	cfg    Config
	list   *memberlist.Memberlist
	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup

	outbox outbox
	inbox  inbox
	sent   atomic.Uint64
	muted  atomic.Bool

	mu sync.Mutex
	// alive is keyed by memberlist's name, so a node that restarted is here twice for a while.
	alive map[string]peer.Node
	// heard holds when each address last answered over UDP.
	heard map[string]time.Time
	// busy holds the background jobs under way.
	busy map[string]bool
}

// Start begins to gossip, alone until Join is called or a peer calls.
func Start(cfg Config) (*Gossip, error) {
	g := &Gossip{
		cfg:    cfg,
		outbox: newOutbox(),
		inbox:  inbox{senders: map[string]*sender{}, report: cfg.Verdict, wake: make(chan struct{}, 1)},
		alive:  map[string]peer.Node{}, heard: map[string]time.Time{}, busy: map[string]bool{},
	}
	d := delegate{g}
	// Memberlist panics on metadata over its limit, and a cluster id is still to be added.
	if len(d.NodeMeta(0)) > memberlist.MetaMaxSize-64 {
		return nil, errors.New("the node's name is too long: choose a shorter --name")
	}
	keys := cfg.Endpoint.GossipKeys()
	keyring, err := memberlist.NewKeyring(keys, keys[0])
	if err != nil {
		return nil, fmt.Errorf("gossip keys: %w", err)
	}
	g.ctx, g.cancel = context.WithCancel(context.Background())
	t := &transport{ctx: g.ctx, endpoint: cfg.Endpoint, sent: &g.sent, log: cfg.Logger, packets: make(chan *memberlist.Packet)}

	c := memberlist.DefaultLANConfig()
	c.Name, c.Transport, c.RequireNodeNames = memberName(cfg.Self()), t, true
	c.Label, c.Keyring = "regent", keyring
	c.Delegate, c.Events, c.Alive, c.Ping = d, d, d, d
	c.Logger = log.New(libraryLog{cfg.Logger}, "", 0)
	c.ProbeInterval, c.ProbeTimeout, c.TCPTimeout = probeEvery, probeEvery/2, 2*time.Second
	c.SuspicionMult, c.SuspicionMaxTimeoutMult, c.AwarenessMaxMultiplier = 3, 2, 3
	c.GossipInterval, c.GossipToTheDeadTime = probeEvery, 5*time.Second
	c.EnableCompression = false // It costs an allocation of 64 KiB a packet.
	c.HandoffQueueDepth = 4096
	if g.list, err = memberlist.Create(c); err != nil {
		g.cancel()
		return nil, fmt.Errorf("start gossip: %w", err)
	}
	go t.receive()
	g.wg.Go(g.sendVerdicts)
	g.wg.Go(func() { g.inbox.sweepUntil(g.ctx, g.request) })
	return g, nil
}

// Sent returns how many bytes this node has sent in gossip packets.
func (g *Gossip) Sent() uint64 { return g.sent.Load() }

// Mute stops or resumes the sending of verdicts. The others then let those that they hold expire.
func (g *Gossip) Mute(muted bool) {
	if g.muted.Swap(muted) && !muted {
		signal(g.outbox.requested)
	}
}

// Join exchanges member lists with the node at addr, in the background. Memberlist never redials a
// node that it has given up on, so the caller repeats this for those that it misses.
func (g *Gossip) Join(addr string) {
	g.background("join "+addr, func() {
		to := addressAt(addr)
		_, _ = g.list.Join([]string{to.Name + "/" + to.Addr})
	})
}

// Announce tells the others that Self has changed.
func (g *Gossip) Announce() {
	g.background("announce", func() { _ = g.list.UpdateNode(time.Second) })
}

// background runs job unless one with that key is still running.
func (g *Gossip) background(key string, job func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.busy[key] || g.ctx.Err() != nil {
		return
	}
	g.busy[key] = true
	go func() {
		job()
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.busy, key)
	}()
}

// Alive returns the nodes that answer, this one included, by Raft id.
func (g *Gossip) Alive() map[string]peer.Node {
	g.mu.Lock()
	defer g.mu.Unlock()
	nodes := map[string]peer.Node{}
	for _, n := range slices.SortedFunc(maps.Values(g.alive), func(a, b peer.Node) int { return cmp.Compare(a.Boot, b.Boot) }) {
		nodes[n.ID] = n
	}
	return nodes
}

// Leave tells the others that this node is going, so that they need not find out by probing.
func (g *Gossip) Leave() { _ = g.list.Leave(leaveWait) }

// Close stops gossiping.
func (g *Gossip) Close() {
	g.cancel()
	g.wg.Wait()
	_ = g.list.Shutdown()
}

// delegate is what memberlist calls, often with its own lock held.
type delegate struct{ *Gossip }

func (d delegate) NodeMeta(int) []byte {
	self := d.cfg.Self()
	self.Addr, self.Former = "", nil // The address is in the name.
	meta, _ := json.Marshal(self)
	return meta
}

func nodeOf(m *memberlist.Node) (n peer.Node, err error) {
	err = json.Unmarshal(m.Meta, &n)
	n.Addr = addrOf(m.Name)
	return n, err
}

// NotifyAlive keeps out what stray packets say about the nodes of another cluster with the same secret.
func (d delegate) NotifyAlive(m *memberlist.Node) error {
	n, err := nodeOf(m)
	if self := d.cfg.Self(); err == nil && n.ID != self.ID && n.Cluster != self.Cluster {
		return errors.New("not in this cluster")
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, known := d.alive[m.Name]; !known && len(d.alive) >= maxNodes {
		return errors.New("too many nodes")
	}
	return err
}

func (d delegate) NotifyJoin(m *memberlist.Node) { d.NotifyUpdate(m) }

func (d delegate) NotifyUpdate(m *memberlist.Node) {
	n, _ := nodeOf(m) // NotifyAlive has passed it.
	d.mu.Lock()
	d.alive[m.Name] = n
	d.mu.Unlock()
	d.cfg.Changed(n)
}

func (d delegate) NotifyLeave(m *memberlist.Node) {
	n, _ := nodeOf(m)
	d.mu.Lock()
	delete(d.alive, m.Name)
	delete(d.heard, n.Addr)
	d.mu.Unlock()
	d.cfg.Changed(n)
}

// NotifyPingComplete follows only those probes that were answered over UDP.
func (d delegate) NotifyPingComplete(m *memberlist.Node, _ time.Duration, _ []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.heard[addrOf(m.Name)] = time.Now()
}

func (d delegate) NotifyMsg(data []byte) {
	switch m, err := decodeMessage(data); {
	case err != nil || m.cluster != d.cfg.Self().Cluster || !d.cfg.Member(m.from):
	case m.kind == kindRequest:
		signal(d.outbox.requested)
	default:
		d.inbox.receive(m, time.Now())
	}
}

func (delegate) AckPayload() []byte              { return nil }
func (delegate) GetBroadcasts(_, _ int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}
