// Package rendezvous lets nodes that share a secret and a master find each other through that master.
//
// They use Sentinel's hello channel, which is all that an ACL written for Sentinel allows. A PUBLISH is
// replicated like a write, so only a node that is looking for others publishes unasked.
package rendezvous

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"regent/coordinator/internal/redislink"
	"regent/internal/address"
	"regent/raftstore"
)

const (
	channel = "__sentinel__:hello"
	// exchangeLimit bounds each exchange with Redis.
	exchangeLimit = 2 * time.Second
	// announcementLifetime is how long an announcement counts, which outlasts three questions at the slow pace.
	announcementLifetime = 7 * time.Second
	// maxNodes bounds the nodes that are remembered, and maxAnswers the masters being answered on.
	maxNodes   = 64
	maxAnswers = 2 * MaxGroups
	// answerEvery is the least pause between two answers on one master, however many questions come.
	answerEvery = 200 * time.Millisecond
)

// Rendezvous is one node's part in the announcements.
type Rendezvous struct {
	sealer sealer
	// open means that there is no secret, so that anyone who may publish can make an announcement.
	open bool
	self func() Announcement
	// clusterHeard has room for one signal.
	clusterHeard chan struct{}

	mu    sync.Mutex
	nodes map[string]heard
	// foreign is when a line last came that is not under this secret.
	foreign time.Time
	// answering has the masters on which an answer is under way or has just been given.
	answering map[string]bool
	searches  []*Search
}

type heard struct {
	Announcement
	at time.Time
}

// New returns a Rendezvous for the node that self describes. It contacts nothing.
func New(secret string, self func() Announcement) (*Rendezvous, error) {
	s, err := newSealer(secret)
	if err != nil {
		return nil, err
	}
	return &Rendezvous{
		sealer: s, open: secret == "", self: self, clusterHeard: make(chan struct{}, 1), nodes: map[string]heard{}, answering: map[string]bool{},
	}, nil
}

// ClusterHeard signals that Findings has a member of a cluster other than this node's.
func (r *Rendezvous) ClusterHeard() <-chan struct{} { return r.clusterHeard }

// Findings is what a node has learnt through Redis.
type Findings struct {
	// Nodes are those lately heard, other than this one and the members of its cluster, by address.
	Nodes []Announcement
	// Listening means that it is too early to say that there are no others.
	Listening bool
	// HeardOut means that all who watch one of the masters have had time to answer.
	HeardOut bool
	// Problems say what may keep others from being heard.
	Problems []string
}

// Findings never blocks.
func (r *Rendezvous) Findings() Findings {
	r.mu.Lock()
	defer r.mu.Unlock()
	var f Findings
	r.forgetOld()
	for _, h := range r.nodes {
		f.Nodes = append(f.Nodes, h.Announcement)
	}
	slices.SortFunc(f.Nodes, func(a, b Announcement) int { return cmp.Or(cmp.Compare(a.Addr, b.Addr), cmp.Compare(a.Token, b.Token)) })

	// One master that has been heard out is enough, so that another that hangs holds nothing up.
	var untried bool
	for _, s := range r.searches {
		f.HeardOut = f.HeardOut || s.state == heardOut
		if s.delay == 0 {
			f.Listening, untried = f.Listening || s.state == listening, untried || s.state == starting
		}
		if s.problem != "" && len(f.Problems) < 3 {
			f.Problems = append(f.Problems, s.problem)
		}
	}
	f.Listening = f.Listening || untried && !f.HeardOut
	if time.Since(r.foreign) < announcementLifetime {
		f.Problems = append(f.Problems, "a node with a different cluster secret announces itself through Redis: give every node the same --secret-file or REGENT_SECRET")
	}
	return f
}

func (r *Rendezvous) forgetOld() {
	maps.DeleteFunc(r.nodes, func(_ string, h heard) bool { return time.Since(h.at) > announcementLifetime })
}

// Hear takes a line that came from the master at addr, and answers there if it is a question. It never
// blocks, and reports whether the line is this node's own.
func (r *Rendezvous) Hear(ctx context.Context, line, addr string, access raftstore.Access) (own bool) {
	a, ok := r.sealer.open(line)
	var self Announcement
	if ok {
		self = r.self()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case !ok:
		r.foreign = time.Now()
		return false
	case a.Token == self.Token:
		return true
	case r.open && !address.LoopbackHost(address.Host(a.Addr)):
		// A node with no secret is on loopback. To dial elsewhere would let Redis's clients choose its cluster.
		return false
	case a.Cluster != "" && a.Cluster == self.Cluster:
		delete(r.nodes, a.Token)
		return false
	}
	// A node that was wiped has a new token at its old address, which loopback alone does not identify.
	maps.DeleteFunc(r.nodes, func(_ string, h heard) bool { return h.Addr == a.Addr && !address.LoopbackHost(address.Host(a.Addr)) })
	r.forgetOld()
	if _, known := r.nodes[a.Token]; known || len(r.nodes) < maxNodes {
		r.nodes[a.Token] = heard{a, time.Now()}
	}
	if a.Cluster != "" {
		select {
		case r.clusterHeard <- struct{}{}:
		default:
		}
	}
	if a.asks && !r.answering[addr] && len(r.answering) < maxAnswers {
		r.answering[addr] = true
		go r.answer(ctx, addr, access)
	}
	return false
}

// answer does not repeat a failure: the asker asks again.
func (r *Rendezvous) answer(ctx context.Context, addr string, access raftstore.Access) {
	_ = r.publish(ctx, addr, access, false)
	pause(ctx, answerEvery)
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.answering, addr)
}

func (r *Rendezvous) publish(ctx context.Context, addr string, access raftstore.Access, asks bool) error {
	client := redislink.Client(addr, access, 0, exchangeLimit)
	defer client.Close()
	self := r.self()
	self.asks = asks
	return client.Publish(ctx, channel, r.sealer.seal(self)).Err()
}

// pause reports whether ctx is still live after d.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
