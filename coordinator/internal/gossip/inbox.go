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
	// expiredSeq is the highest sequence number that has expired. Nothing up to it counts any more.
	expiredSeq uint64

	// sum is that of groups, and claimed the one in the latest message, which is seq and came at heardAt.
	sum, claimed, seq uint64
	heardAt           time.Time
	// confirmedAt is the last heardAt for which the sums agreed. While they differ, requestAt is set.
	confirmedAt, requestAt time.Time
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
		old, held := s.groups[v.group]
		if m.seq <= max(old.seq, s.expiredSeq) || !held && len(s.groups) >= maxVerdicts {
			continue
		}
		s.groups[v.group] = received{v.Verdict, m.seq, now}
		if v.Verdict != old.Verdict {
			s.sum += checksum(v.group, v.Verdict) - checksum(v.group, old.Verdict)
			in.report(name, v.group, v.Verdict)
		}
	}
	if m.seq > s.seq {
		s.claimed, s.seq, s.heardAt = m.sum, m.seq, now
	}
	if s.sum == s.claimed {
		s.confirmedAt, s.requestAt = s.heardAt, time.Time{}
	} else if s.requestAt.IsZero() {
		// The packets that are missing may only have been overtaken.
		s.requestAt = now.Add(2 * resendAfter)
	}
	signal(in.wake)
}

func (in *inbox) drop(name string, s *sender, which func(received) bool) {
	for group, r := range s.groups {
		if !which(r) {
			continue
		}
		delete(s.groups, group)
		s.expiredSeq = max(s.expiredSeq, r.seq)
		s.sum -= checksum(group, r.Verdict)
		if r.Verdict != (failover.Verdict{}) {
			in.report(name, group, failover.Verdict{})
		}
	}
}

// sweep ends the verdicts that have not been confirmed. It returns the senders that are due to be asked for
// all theirs, and whether another sweep is needed.
func (in *inbox) sweep(now time.Time) (request []string, again bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for name, s := range in.senders {
		confirmed := now.Sub(s.confirmedAt) <= verdictLifetime
		in.drop(name, s, func(r received) bool {
			return now.Sub(r.at) > verdictLifetime && (!confirmed || r.Verdict == failover.Verdict{})
		})
		differs := !s.requestAt.IsZero() && now.Sub(s.heardAt) <= verdictLifetime
		if differs && !now.Before(s.requestAt) {
			request, s.requestAt = append(request, s.id), now.Add(repeatEvery/2)
		}
		again = again || differs || len(s.groups) > 0
	}
	return request, again
}

func (in *inbox) sweepUntil(ctx context.Context, request func(id string)) {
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
			due, again := in.sweep(time.Now())
			for _, id := range due {
				request(id)
			}
			if sweep = nil; again {
				sweep = time.After(sweepEvery)
			}
		}
	}
}
