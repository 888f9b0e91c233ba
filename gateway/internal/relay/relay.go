// Package relay carries the commands of one listener's clients to the right Redis server, through any change of master.
//
// A session is a client, a link is a connection to Redis, and a server is one verified Redis process. A session's requests
// stay in its queue until they are answered, so when a link is lost each can be sent again or given a truthful error.
// A session has requests in flight on one link at a time, which keeps their order.
//
// All of it runs in one wire.Loop. Only the exported methods of Relay may be called from outside that.
package relay

import (
	"context"
	"log/slog"
	"net"
	"time"

	"regent/coordinator/api"
	"regent/gateway/internal/command"
	"regent/gateway/internal/wire"
)

const (
	tickEvery  = 50 * time.Millisecond
	sweepEvery = time.Second
	// ownStall is a pause of this process after which sockets are read before anything is found overdue.
	ownStall = 500 * time.Millisecond
)

// Options are a Relay's settings. Its functions may be called from any goroutine, and only Dial and Login may wait.
type Options struct {
	// Reads sends the clients to the replicas. Durable excludes it.
	Reads, Durable      bool
	DoubtAfter, MaxWait time.Duration
	Budget              *Budget
	// NeedPassword refuses a server that lets anyone in.
	NeedPassword bool
	// Dial connects to a server. A watchful connection fails soon if the network does.
	Dial func(ctx context.Context, addr string, secure, watchful bool) (net.Conn, error)
	// Login returns the gateway's own AUTH command, or nothing.
	Login func() ([]string, error)
	// Changed tells that Status has a new Held or Ready.
	Changed func()
	// Unfit tells that the first master will never serve with these settings.
	Unfit func(error)
	Log   *slog.Logger
}

// Status is how a Relay stands.
type Status struct {
	Ready bool
	// Problem says why it is not ready.
	Problem string
	Master  string
	// Held is the hold for which nothing is left in flight, or 0.
	Held                              uint64
	Clients, Waiting, Links, Buffered int
	Counts
}

// Counts only grow.
type Counts struct {
	Commands, InDoubt, NotRun, Resent, Dropped, Barriers uint64
}

// Relay serves one listener.
type Relay struct {
	Options
	loop   *wire.Loop
	ctx    context.Context
	cancel context.CancelFunc

	routing
	hold     hold
	commands command.Table
	// learnt is the version of Redis whose commands have been added to the table.
	learnt  string
	scripts scripts

	sessions map[*session]struct{}
	accepted int
	// waiting has the sessions that cannot go on until something changes at a server.
	waiting []*session
	// byID has the sessions by the client ids that they have been told.
	byID    map[int64]*session
	spare   []*request
	scratch []byte

	// holding is the bytes that sessions and links hold outside their sockets. published is this relay's part of the Budget.
	holding, published int
	counts             Counts
	ticked, swept      time.Duration
	stopping           bool
}

// New returns a Relay that keeps its clients waiting until SetRoute.
func New(o Options) (*Relay, error) {
	loop, err := wire.NewLoop()
	if err != nil {
		return nil, err
	}
	r := &Relay{Options: o, loop: loop, commands: command.NewTable(), sessions: map[*session]struct{}{}, byID: map[int64]*session{}}
	r.servers = map[*server]struct{}{}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	loop.After(tickEvery, r.tick)
	return r, nil
}

// Serve takes over a client's connection, and calls gone when it has finished with that.
func (r *Relay) Serve(conn net.Conn, gone func()) {
	var s *session
	r.loop.Do(func() { s = r.newSession(conn, gone) })
	if s == nil {
		conn.Close()
		gone()
	}
}

// Status returns the zero Status after Close.
func (r *Relay) Status() (s Status) {
	r.loop.Do(func() {
		s = Status{
			Problem: r.problem(), Master: r.route.Master.Addr, Held: r.hold.drained,
			Clients: len(r.sessions), Buffered: r.buffered(), Counts: r.counts,
		}
		s.Ready = s.Problem == ""
		for sv := range r.servers {
			s.Links += len(sv.links)
		}
		for _, waiter := range r.waiting {
			if waiter.waitingSince != 0 && !waiter.closed {
				s.Waiting++
			}
		}
	})
	return s
}

// SetRoute takes the latest that the nodes have said.
func (r *Relay) SetRoute(route api.Route) {
	r.loop.Do(func() {
		r.route = route
		r.follow()
		r.followHold()
	})
}

// Shutdown closes each client once what it has sent is answered, and returns when all are closed or ctx ends.
func (r *Relay) Shutdown(ctx context.Context) {
	r.loop.Do(func() {
		r.stopping = true
		for s := range r.sessions {
			s.advance()
		}
	})
	for done := false; !done && ctx.Err() == nil; time.Sleep(tickEvery / 10) {
		done = true
		r.loop.Do(func() { done = len(r.sessions) == 0 && r.loop.Unsent() == 0 })
	}
}

// Close closes every connection.
func (r *Relay) Close() {
	r.cancel()
	r.loop.Close()
}

func (r *Relay) now() time.Duration { return r.loop.Now() }

// wake gives each waiting session another try.
func (r *Relay) wake() {
	waiting := r.waiting
	r.waiting = nil
	for _, s := range waiting {
		s.listed = false
		s.advance()
	}
}

func (r *Relay) tick() {
	r.loop.After(tickEvery, r.tick)
	stalled := r.now()-r.ticked > ownStall
	if r.ticked = r.now(); stalled {
		return
	}
	r.publishUse()
	for sv := range r.servers {
		sv.tick()
	}
	r.chooseReadable()
	r.wake()
	if r.now()-r.swept >= sweepEvery {
		r.swept = r.now()
		r.sweep()
	}
}

// sweep closes the links that nobody needs, and the clients that can never go on.
func (r *Relay) sweep() {
	logins := map[string]bool{}
	for s := range r.sessions {
		s.sweep()
		logins[s.state.key()] = true
	}
	for sv := range r.servers {
		for l := range sv.links {
			if l.use == shared && l.idle() && (!l.pooled || !logins[l.key]) {
				l.close()
			}
		}
	}
}
