package gossip

import (
	"iter"
	"maps"
	"math"
	"sync"
	"time"

	"regent/failover"
)

// outbox holds this node's verdicts.
type outbox struct {
	mu      sync.Mutex
	held    map[string]ownVerdict
	changed map[string]struct{}
	sum     uint64
	// requested is signalled when a peer has found that what it holds does not give the sum.
	wake, requested chan struct{}
}

func newOutbox() outbox {
	return outbox{held: map[string]ownVerdict{}, changed: map[string]struct{}{}, wake: make(chan struct{}, 1), requested: make(chan struct{}, 1)}
}

// ownVerdict is a verdict, or a retraction, which is kept until the verdict would have expired anyway.
type ownVerdict struct {
	failover.Verdict
	since time.Time
}

// SetVerdict publishes this node's verdict on a group. The zero Verdict retracts it. It never blocks.
func (g *Gossip) SetVerdict(group string, v failover.Verdict) {
	o := &g.outbox
	o.mu.Lock()
	defer o.mu.Unlock()
	if old := o.held[group].Verdict; old != v {
		o.sum += checksum(group, v) - checksum(group, old)
		o.held[group], o.changed[group] = ownVerdict{v, time.Now()}, struct{}{}
		signal(o.wake)
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// everything is an age that no verdict has.
const everything = time.Duration(math.MaxInt64)

// take returns the verdicts and retractions that have not been sent yet or are younger than age, with the
// sum that a peer will have once it has taken them.
func (o *outbox) take(age time.Duration) (list []groupVerdict, sum uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if age > 0 {
		now := time.Now()
		for group, h := range o.held {
			if now.Sub(h.since) < age {
				o.changed[group] = struct{}{}
			}
		}
	}
	list = o.verdictsOn(maps.Keys(o.changed))
	clear(o.changed)
	return list, o.sum
}

// all returns every verdict and retraction with their sum, and leaves the unsent ones unsent.
func (o *outbox) all() (list []groupVerdict, sum uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.verdictsOn(maps.Keys(o.held)), o.sum
}

// verdictsOn returns what is held for each of the groups. The caller holds mu.
func (o *outbox) verdictsOn(groups iter.Seq[string]) (list []groupVerdict) {
	for group := range groups {
		list = append(list, groupVerdict{group, o.held[group].Verdict})
	}
	return list
}

func (o *outbox) size() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.held)
}

// prune forgets the old retractions.
func (o *outbox) prune() {
	o.mu.Lock()
	defer o.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(o.held, func(_ string, h ownVerdict) bool {
		return h.Verdict == failover.Verdict{} && now.Sub(h.since) > verdictLifetime
	})
}
