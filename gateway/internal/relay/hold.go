package relay

import "time"

const (
	// holdLease ends a hold of which no end is heard.
	holdLease = 3 * time.Second
	// slowReader is how long a client may take nothing before a switchover stops waiting for its replies.
	slowReader = 100 * time.Millisecond
)

// hold keeps commands back while a failover takes the master out of service.
type hold struct {
	// id is the route's, and stays when the lease has ended the hold.
	id     uint64
	active bool
	since  time.Duration
	// drained is id from when nothing is left in flight until the hold ends.
	drained uint64
}

func (r *Relay) followHold() {
	switch id := r.route.Hold; {
	case r.Reads || id == r.hold.id:
	case id == 0:
		r.hold.id = 0
		r.release()
	default:
		r.hold = hold{id: id, active: true, since: r.now()}
		if sv := r.master; sv != nil {
			sv.open, sv.handingOver = false, true
		}
		r.loop.After(holdLease, func() {
			if r.hold.id == id {
				r.release()
			}
		})
		r.drain(id)
	}
}

// drain ends the blocked commands, and looks ever less often whether the others have been answered.
func (r *Relay) drain(id uint64) {
	if r.hold.id != id || !r.hold.active {
		return
	}
	busy := false
	if sv := r.master; sv != nil {
		for l := range sv.links {
			if l.flight.size > l.internal && (l.throttledBy == nil || r.now()-l.throttledBy.took < slowReader) {
				busy = true
				l.unblock()
			}
		}
	}
	if busy {
		if r.Durable && r.master.history.asked < r.hold.since {
			// This shows that the reads in flight came to a master, in case the next has to vouch for their replies.
			r.master.probe()
		}
		r.loop.After(max((r.now()-r.hold.since)/4, 200*time.Microsecond), func() { r.drain(id) })
		return
	}
	r.hold.drained = id
	r.Changed()
}

func (r *Relay) release() {
	if !r.hold.active {
		return
	}
	r.hold.active, r.hold.drained = false, 0
	if sv := r.master; sv != nil && sv.connected {
		sv.prepare()
	} else if sv != nil {
		sv.connect()
	}
}
