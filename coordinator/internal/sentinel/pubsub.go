package sentinel

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"regent/coordinator/api"
)

// These bound the memory of one subscriber and the work of matching an event against it.
const (
	maxSubscriptions = 128
	maxChannelBytes  = 256
	// Subscribers with more bytes of patterns than this are served apart, so that they hold up only each other.
	costlyPatterns = 128
)

const (
	// stalledAfter is how long one subscriber's write may hold up the others.
	stalledAfter = 2 * time.Millisecond
	// With more than manySubscribers clients, events wait up to batchFor to share a pass with a switch.
	manySubscribers = 200
	batchFor        = 50 * time.Millisecond
)

// broadcast tells the selected subscribers of new events. They are served one after another, because thousands
// of runnable goroutines would stand in the way of the failover that they report. Each subscriber has
// only a place in the node's stream, and no queue of its own.
func (s *server) broadcast(ctx context.Context, selects func(*conn) bool) {
	var seen uint64
	for {
		events, more := s.batchEvents(seen)
		if len(events) > 0 {
			seen = events[len(events)-1].ID
			round := &deliveryPass{server: s, subscribers: s.selected(selects), done: make(chan struct{})}
			round.deliverRest()
			<-round.done
		}
		select {
		case <-more:
		case <-ctx.Done():
			return
		}
	}
}

// batchEvents returns the events after seen. The steps of a failover would each cost a pass over many
// subscribers while the failover needs the processor, so they are held for a moment, until its end.
func (s *server) batchEvents(seen uint64) ([]api.Event, <-chan struct{}) {
	for due := time.Now().Add(batchFor); ; {
		events, more, _ := s.View.Events.After(seen)
		switched := slices.ContainsFunc(events, func(e api.Event) bool { return e.Type == "+switch-master" })
		if len(events) == 0 || switched || s.clients() <= manySubscribers || time.Now().After(due) {
			return events, more
		}
		select {
		case <-more:
		case <-time.After(time.Until(due)):
		}
	}
}

// deliveryPass is one pass over the subscribers.
type deliveryPass struct {
	*server
	subscribers []*conn
	next        atomic.Int64
	done        chan struct{}
}

// deliverRest serves the rest of the subscribers on a new goroutine. When a write stalls, that goroutine stays
// with it and another takes over, so exactly one reaches the end.
func (r *deliveryPass) deliverRest() {
	r.workers.Go(func() {
		takeOver := time.AfterFunc(time.Hour, r.deliverRest)
		for takeOver.Stop() {
			i := int(r.next.Add(1)) - 1
			if i >= len(r.subscribers) {
				close(r.done)
				return
			}
			takeOver.Reset(stalledAfter)
			r.subscribers[i].behind.Store(true)
			r.subscribers[i].deliver()
		}
	})
}

func (c *conn) subscribed() bool { return c.channelCount.Load()+c.patternCount.Load() > 0 }

// deliver writes the events that the connection is behind on. If another goroutine holds mu, it is left
// to that one: every holder calls deliver after letting go.
func (c *conn) deliver() {
	for c.behind.Load() && c.mu.TryLock() {
		c.behind.Store(false)
		loan := c.borrowOutput()
		c.catchUp()
		c.finishOutput(loan)
		c.mu.Unlock()
	}
}

// catchUp adds the events after the cursor to the output. A subscriber that has missed some is
// dropped, so that it asks again.
func (c *conn) catchUp() {
	if !c.subscribed() {
		return
	}
	events, _, missed := c.View.Events.After(c.cursor)
	if missed {
		c.abandon()
	}
	for i := 0; i < len(events) && !c.closing; i++ {
		c.cursor = events[i].ID
		if events[i].Payload != "" {
			c.writeEvent(&events[i])
			c.flushIfFull()
		}
	}
}

func (c *conn) writeEvent(e *api.Event) {
	if slices.Contains(c.channels, e.Type) {
		c.out.push(3)
		c.out.bulk("message", e.Type, e.Payload)
	}
	for _, pattern := range c.patterns {
		if matchGlob(pattern, e.Type) {
			c.out.push(4)
			c.out.bulk("pmessage", pattern, e.Type, e.Payload)
			c.flushIfFull()
		}
	}
}

func (c *conn) subscribe(args [][]byte)    { c.addSubscriptions("subscribe", &c.channels, args) }
func (c *conn) psubscribe(args [][]byte)   { c.addSubscriptions("psubscribe", &c.patterns, args) }
func (c *conn) unsubscribe(args [][]byte)  { c.removeSubscriptions("unsubscribe", &c.channels, args) }
func (c *conn) punsubscribe(args [][]byte) { c.removeSubscriptions("punsubscribe", &c.patterns, args) }

func (c *conn) addSubscriptions(kind string, names *[]string, args [][]byte) {
	// A subscriber takes silence to mean that no master has changed.
	if !c.awaitServing() {
		c.refuseAndClose()
		return
	}
	total := len(c.channels) + len(c.patterns)
	for _, arg := range args {
		if !slices.Contains(*names, string(arg)) {
			total++
		}
		if total > maxSubscriptions || len(arg) > maxChannelBytes {
			c.out.fail("ERR a connection may have %d subscriptions of up to %d bytes each; use a pattern", maxSubscriptions, maxChannelBytes)
			return
		}
	}
	// What was published before this command belongs to the subscriptions that there were.
	if c.subscribed() {
		c.catchUp()
	} else {
		c.cursor = c.View.Events.Last()
	}
	for _, name := range texts(args) {
		if !slices.Contains(*names, name) {
			*names = append(*names, name)
		}
		c.confirm(kind, name)
	}
	// A round that began just now may have left this connection out.
	c.behind.Store(true)
}

func (c *conn) removeSubscriptions(kind string, names *[]string, args [][]byte) {
	c.catchUp()
	unwanted := texts(args)
	if len(args) == 0 {
		unwanted = slices.Clone(*names)
	}
	for _, name := range unwanted {
		*names = slices.DeleteFunc(*names, func(n string) bool { return n == name })
		c.confirm(kind, name)
	}
	if len(unwanted) == 0 {
		c.out.push(3)
		c.out.bulk(kind)
		c.out.nullBulk()
		c.out.integer(int64(len(c.channels) + len(c.patterns)))
	}
}

func (c *conn) confirm(kind, name string) {
	c.channelCount.Store(int32(len(c.channels)))
	c.patternCount.Store(int32(len(c.patterns)))
	size := 0
	for _, pattern := range c.patterns {
		size += len(pattern)
	}
	// A connection that moves from one broadcast to the other may be missed by a pass of each.
	if costly := size > costlyPatterns; c.costly.Swap(costly) != costly {
		c.behind.Store(true)
	}
	c.out.push(3)
	c.out.bulk(kind, name)
	c.out.integer(int64(len(c.channels) + len(c.patterns)))
}
