package gossip

import (
	"context"
	"sync"
	"time"

	"regent/coordinator/internal/peer"
	"regent/failover"
)

const sweepEvery = 100 * time.Millisecond

// inbox holds the other nodes' verdicts. It reports under its lock, which keeps the reports in order.
type inbox struct {
	mu      sync.Mutex
	senders map[string]*sender
	report  func(node, group string, v failover.Verdict)
	wake    chan struct{}
}

// sender is one run of one node.
type sender struct {
	id     string
	boot   uint64
	groups map[string]received
	// floor is the highest sequence number that has expired. Nothing up to it counts any more.
	floor uint64
}

// received is kept for a retraction too, so that a packet which it overtook changes nothing.
type received struct {
	failover.Verdict
	seq uint64
	at  time.Time
}

func (in *inbox) receive(m message, now time.Time) {
	in.mu.Lock()
	defer in.mu.Unlock()
	name := peer.Name(m.from)
	s := in.senders[name]
	if s != nil && s.id == m.from && m.boot < s.boot {
		return
	}
	if s == nil || s.id != m.from || m.boot > s.boot {
		if s != nil {
			in.drop(name, s, func(received) bool { return true })
		}
		s = &sender{id: m.from, boot: m.boot, groups: map[string]received{}}
		in.senders[name] = s
	}
	for _, v := range m.verdicts {
		old := s.groups[v.group]
		if m.seq <= max(old.seq, s.floor) {
			continue
		}
		s.groups[v.group] = received{v.Verdict, m.seq, now}
		if v.Verdict != old.Verdict {
			in.report(name, v.group, v.Verdict)
		}
	}
	signal(in.wake)
}

func (in *inbox) drop(name string, s *sender, which func(received) bool) {
	for group, r := range s.groups {
		if !which(r) {
			continue
		}
		delete(s.groups, group)
		s.floor = max(s.floor, r.seq)
		if r.Verdict != (failover.Verdict{}) {
			in.report(name, group, failover.Verdict{})
		}
	}
}

// expire ends the verdicts that have not been repeated, and reports whether any are left.
func (in *inbox) expire(now time.Time) (left bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for name, s := range in.senders {
		in.drop(name, s, func(r received) bool { return now.Sub(r.at) > lifetime })
		left = left || len(s.groups) > 0
	}
	return left
}

func (in *inbox) expireUntil(ctx context.Context) {
	var sweep <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-in.wake:
			if sweep == nil {
				sweep = time.After(sweepEvery)
			}
		case <-sweep:
			if sweep = nil; in.expire(time.Now()) {
				sweep = time.After(sweepEvery)
			}
		}
	}
}
