package admission

import (
	"cmp"
	"slices"
	"time"
)

const (
	// firstChance is how long a new connection is safe from being closed for its place.
	firstChance = 100 * time.Millisecond
	// stalledAfter is how long a Busy connection is safe under a limit that the operator has lowered.
	stalledAfter = time.Second
	// One part in batch of a limit is freed at a time, since choosing looks at every client.
	batch = 64
	// favour is how many times as much the listeners, and the operators, may hold as each other class.
	favour = 4
)

// What can run short, as the log names it.
const (
	shortOfMemory = "the memory for clients, which grows with max-clients up to a third of GOMEMLIMIT"
	shortOfFiles  = "the limit on open files"
	shortOfPlaces = "max-clients"
)

// shortage is so many bytes, or so many connections, too many.
type shortage struct {
	what   string
	excess int64
	// port, if set, is the only one whose clients are closed.
	port *Listener
	// patient spares the new connections that may not have been served yet.
	patient bool
}

// class is the clients of one port in one state.
type class struct {
	port  *Listener
	state State
}

type candidate struct {
	*Client
	// share is what closing it frees, and rank is highest for the first to go.
	share int64
	rank  float64
}

// shed closes clients until the shortage is over, each time from the class that holds the most. It needs mu.
func (p *Pool) shed(s shortage) {
	if s.excess <= 0 {
		return
	}
	queues, held := map[class][]candidate{}, map[class]int64{}
	now := time.Now()
	for c := range p.clients {
		if s.port != nil && c.port != s.port {
			continue
		}
		state, since, charge := c.usage()
		k, share := class{c.port, state}, int64(1)
		if s.what == shortOfMemory {
			share = charge
		}
		held[k] += share
		// Of those that are waited for, the oldest and largest go. A listener is old by nature, so there the newest do.
		rank := float64(charge) * (now.Sub(since) + firstChance).Seconds()
		if state == Listening {
			rank = float64(charge>>12) + 1/(1+now.Sub(since).Seconds())
		}
		if !s.patient || state == Listening || now.Sub(c.opened) >= firstChance {
			queues[k] = append(queues[k], candidate{c, share, rank})
		}
	}
	for _, queue := range queues {
		slices.SortFunc(queue, func(a, b candidate) int { return cmp.Compare(b.rank, a.rank) })
	}
	closed := 0
	for ; s.excess > 0; closed++ {
		k := largest(held)
		if len(queues[k]) == 0 {
			break
		}
		next := queues[k][0]
		queues[k] = queues[k][1:]
		held[k] -= next.share
		s.excess -= next.share
		p.remove(next.Client)
	}
	if closed > 0 {
		p.complain.Do(func() {
			p.log.Warn("closing clients to make room; find what opens so many, or raise the limit", "limit", s.what,
				"clients", len(p.clients), "memory_mib", p.charged.Load()>>20)
		})
	}
}

func largest(held map[class]int64) (found class) {
	var most int64
	for k, amount := range held {
		if k.state == Busy || k.state == Idle {
			amount *= favour
		}
		if amount > most {
			found, most = k, amount
		}
	}
	return found
}

// shedStalled closes a port's connections that have long been Busy. It needs mu.
func (p *Pool) shedStalled(port *Listener) {
	for c := range p.clients {
		if state, since, _ := c.usage(); c.port == port && state == Busy && time.Since(since) > stalledAfter {
			p.remove(c)
		}
	}
}
