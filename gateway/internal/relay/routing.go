package relay

import (
	"cmp"
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/gateway/internal/command"
)

const (
	// moveGrace is how long a server that is no longer read from may finish what it has been sent.
	moveGrace = time.Second
	// replicaSilence is how long a replica may be quiet before its clients go to another.
	replicaSilence = 500 * time.Millisecond
	// restoreLimit is how long after a change of master writes wait for subscriptions to be restored.
	restoreLimit = 2 * time.Second
)

// routing is which servers a relay uses.
type routing struct {
	route api.Route
	// servers has master, replicas, and the retired ones that still have links.
	servers  map[*server]struct{}
	master   *server
	replicas []*server
	// readable are the replicas that serve now.
	readable []*server
	// served is the last master that was opened.
	served *server
	// restoring has the sessions whose subscriptions or tracking are yet to be restored on that, until restoreBy.
	restoring map[*session]struct{}
	restoreBy time.Duration
}

// follow brings the servers into line with the route.
func (r *Relay) follow() {
	var grace time.Duration
	if r.Reads {
		grace = moveGrace
	}
	switch sv := r.master; {
	case sv == nil || sv.retired:
	case r.route.Master == api.Process{Addr: sv.process.Addr}:
		// It may be the same process, as when the group is added again, so what is in flight is left there.
		sv.open, sv.unproven = false, true
	case r.route.Master != sv.process:
		sv.retire(grace)
	case sv.unproven:
		if sv.unproven = false; sv.connected {
			sv.prepare()
		}
	}
	if r.master == nil || r.master.retired {
		if r.master = nil; r.route.Master.RunID != "" {
			r.master = r.newServer(r.route.Master, true)
		}
	}
	if !r.Reads {
		return
	}
	r.replicas = slices.DeleteFunc(r.replicas, func(sv *server) bool {
		if !slices.Contains(r.route.Replicas, sv.process) {
			sv.retire(grace)
		}
		return sv.retired
	})
	for _, p := range r.route.Replicas {
		if !slices.ContainsFunc(r.replicas, func(sv *server) bool { return sv.process == p }) {
			r.replicas = append(r.replicas, r.newServer(p, false))
		}
	}
	r.chooseReadable()
}

func (r *Relay) chooseReadable() {
	r.readable = r.readable[:0]
	for _, sv := range r.replicas {
		if sv.open && sv.silence() < replicaSilence {
			r.readable = append(r.readable, sv)
		}
	}
}

// serverFor returns where a session belongs, or nil if no server is open.
func (r *Relay) serverFor(s *session) *server {
	if len(r.readable) > 0 {
		// Invalidations can only be redirected within one server.
		return r.readable[cmp.Or(s.redirect, s).number%len(r.readable)]
	}
	if r.master != nil && r.master.open {
		return r.master
	}
	return nil
}

// serverWithTag returns the open server that gave out a cursor, or nil.
func (r *Relay) serverWithTag(tag uint64) *server {
	for sv := range r.servers {
		if sv.open && sv.tag == tag {
			return sv
		}
	}
	return nil
}

// opened lets the clients go to sv.
func (r *Relay) opened(sv *server) {
	if sv.master {
		r.succeed(sv)
	}
	r.chooseReadable()
	r.restoring, r.restoreBy = map[*session]struct{}{}, r.now()+restoreLimit
	for s := range r.sessions {
		if own := s.own; s.standing() && !r.Reads && (own == nil || (own.server != sv || own.ended) && own.throttledBy == nil) {
			r.restoring[s] = struct{}{}
		}
	}
	r.wake()
	r.Changed()
}

// succeed settles what was left open at the last master.
func (r *Relay) succeed(sv *server) {
	old := r.served
	r.served, sv.handingOver = sv, false
	if sv != old && !r.Reads {
		r.Log.Info("sending commands to the master", "master", sv.process.Addr)
	}
	if old == nil {
		return
	}
	whole := sv == old || sv.history.id == old.history.id || sv.history.parent == old.history.id && r.route.Continues == old.history.id
	if sv.era = old.era; !whole {
		sv.era++
	}
	old.handingOver = false
	for l := range old.links {
		// The new master has all that these replies show, and its first barrier has given that to its replicas.
		if whole && sv != old && !sv.barrierFailing && !l.mayBeStale() {
			l.confirmed.passed = l.received
		}
		l.review()
	}
}

// mayBeStale reports whether a read in flight may have been answered after the server stopped being the master, and so may
// miss what the next has acknowledged since. A write would have been refused.
func (l *link) mayBeStale() bool {
	for r := range l.flight.all {
		if !r.info.Is(command.Write|command.Dataless) && r.since > l.server.history.asked {
			return true
		}
	}
	return false
}

// restored notes that a session has its subscriptions back, or needs none.
func (r *Relay) restored(s *session) {
	if _, waited := r.restoring[s]; waited {
		if delete(r.restoring, s); len(r.restoring) == 0 {
			r.wake()
		}
	}
}

// gated reports whether writes wait, so that no subscriber of this relay misses what they publish.
func (r *Relay) gated() bool { return len(r.restoring) > 0 && r.now() < r.restoreBy }

// problem says why commands are kept waiting, or returns "".
func (r *Relay) problem() string {
	sv := r.master
	switch {
	case r.stopping:
		return "the gateway is stopping"
	case len(r.readable) > 0:
		return ""
	case r.route.Master.Addr == "":
		return "no node has named the master yet"
	case r.hold.active:
		return "a failover is under way"
	case sv == nil || sv.unproven:
		return "the nodes have not yet accepted the server at " + r.route.Master.Addr + " as the master"
	case !sv.open:
		return "the master " + sv.process.Addr + " cannot be used: " + cmp.Or(sv.problem, "it is being connected to")
	case sv.silence() > replicaSilence:
		return "the master " + sv.process.Addr + " does not answer"
	case r.Durable && sv.barrierFailing:
		return "writes cannot be made durable: " + sv.problem
	}
	return ""
}
