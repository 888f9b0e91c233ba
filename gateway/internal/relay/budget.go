package relay

import "sync/atomic"

const (
	// largeBuffer is how much of a command or a reply is buffered. What is larger is streamed, and never sent again.
	largeBuffer = 1 << 20
	// smallBuffer takes the place of every allowance while the Budget is spent.
	smallBuffer = 64 << 10
	// requestCost is what a queued request takes beside its bytes.
	requestCost = 256
	// maxQueued bounds a session's queue, and maxShared what it may have in flight on a shared link. The replies to those
	// have to be read for the others' sake, whether or not the client takes them.
	maxQueued = 512
	maxShared = 32
)

// Budget bounds the memory that the clients of all relays hold. While it is spent, each has only a small allowance.
type Budget struct {
	// Client is how many bytes may wait for one client in each direction, and Total for all of them.
	Client, Total int
	used          atomic.Int64
}

func (r *Relay) buffered() int { return r.holding + r.loop.Unsent() }

func (r *Relay) publishUse() {
	now := r.buffered()
	r.Budget.used.Add(int64(now - r.published))
	r.published = now
}

// allowance returns usual, unless the budget is spent.
func (r *Relay) allowance(usual int) int {
	if int(r.Budget.used.Load())-r.published+r.buffered() > r.Budget.Total {
		return smallBuffer
	}
	return usual
}

// charge is what one session or link has added to Relay.holding.
type charge int

func (c *charge) set(r *Relay, bytes int) {
	r.holding += bytes - int(*c)
	*c = charge(bytes)
}
