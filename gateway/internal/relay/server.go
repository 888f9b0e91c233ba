package relay

import (
	"time"

	"regent/coordinator/api"
	"regent/gateway/internal/command"
)

const (
	// leastPatience is the shortest time for which a server may owe an answer before it is sent nothing more.
	leastPatience = 25 * time.Millisecond
	// maxOpening bounds the links that are being set up at one server, whose queue of connections is short.
	maxOpening = 256
)

// server is one Redis process in one role, with one history. If any of those changes, it is retired.
type server struct {
	relay   *Relay
	process api.Process
	master  bool
	tag     uint64
	// era differs between two masters if the later may lack writes of the earlier.
	era int

	// The gateway has two links of its own here, since WAIT blocks the one that it is sent on. connected means that both
	// are verified, and generation counts the times that they have been.
	prober, waiter *link
	connected      bool
	generation     int
	connectedAt    time.Duration
	retries        int
	retry          *time.Timer
	problem        string
	version        string
	// locked means that it asks for a password, and warming that it opens after the next barrier.
	locked, warming bool
	scriptRefused   bool
	// open means that clients' commands may be sent.
	open, retired bool
	// unproven means that the nodes name its address, and no process there.
	unproven bool
	// handingOver holds from the start of a hold until a master opens, which may vouch for the replies that are held here.
	handingOver bool

	links  map[*link]struct{}
	shared map[string]*link
	// opening counts the links that are being set up, and toOpen has those that wait for their turn.
	opening int
	toOpen  []*link
	// No shared link is dialled before redialAt, and none is used before unsharedUntil.
	redialAt, unsharedUntil time.Duration

	probes, barriers round
	probeDue         bool
	barrierFailing   bool
	history          history
	// owedSince is when the first command was sent since the server was last heard, or 0.
	owedSince time.Duration
	// turnedAway means that sessions wait for it to be heard.
	turnedAway bool
	roundTrip  time.Duration
}

func (r *Relay) newServer(p api.Process, master bool) *server {
	sv := &server{relay: r, process: p, master: master, tag: command.Tag(p.RunID), links: map[*link]struct{}{}, shared: map[string]*link{}}
	r.servers[sv] = struct{}{}
	sv.connect()
	return sv
}

// retire stops using the server. What arrives on its links within grace is still read.
func (sv *server) retire(grace time.Duration) {
	if sv.retired {
		return
	}
	if sv.retired, sv.open = true, false; grace > 0 {
		sv.relay.loop.After(grace, sv.abandon)
	} else {
		sv.abandon()
	}
}

func (sv *server) abandon() {
	sv.disconnect()
	for l := range sv.links {
		l.cut()
	}
}

func (sv *server) silence() time.Duration {
	if sv.owedSince == 0 {
		return 0
	}
	return sv.relay.now() - sv.owedSince
}

func (sv *server) patience() time.Duration { return max(leastPatience, 3*sv.roundTrip) }

func (sv *server) owe() {
	if sv.owedSince == 0 {
		sv.owedSince = sv.relay.now()
	}
}

// takes reports whether an open server may be sent the request now. One that has gone quiet is not, so that later commands
// wait here, where they are known not to have run, and not in a dead socket.
func (sv *server) takes(r *request) bool {
	if sv.silence() > sv.patience() {
		sv.turnedAway = true
		sv.probe()
		return false
	}
	if sv.relay.Durable && !r.info.Is(command.Dataless) && sv.unconfirming() {
		sv.turnedAway = true
		return false
	}
	return !r.writes() || !sv.relay.gated()
}

// letIn wakes the sessions that were turned away.
func (sv *server) letIn() {
	if sv.turnedAway && (!sv.relay.Durable || !sv.unconfirming()) {
		sv.turnedAway = false
		sv.relay.wake()
	}
}

func (sv *server) tick() {
	if sv.retired && len(sv.links) == 0 {
		sv.disconnect()
		delete(sv.relay.servers, sv)
		return
	}
	if sv.probes.busy {
		sv.owe()
	} else if sv.relay.now()-sv.probes.sent >= heartbeat-tickEvery/2 {
		sv.probe()
	}
	sv.nextBarrier()
	for l := range sv.links {
		l.tick()
	}
}

// openMore dials the links whose turn has come.
func (sv *server) openMore() {
	for sv.opening < maxOpening && len(sv.toOpen) > 0 {
		l := sv.toOpen[0]
		if sv.toOpen[0], sv.toOpen = nil, sv.toOpen[1:]; !l.closed {
			sv.opening++
			l.counted = true
			l.dial()
		}
	}
}
