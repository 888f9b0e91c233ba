package relay

import (
	"net"
	"time"

	"regent/gateway/internal/command"
	"regent/gateway/internal/wire"
)

// lingerLimit is how long a client that is being closed may take none of its last replies.
const lingerLimit = 10 * time.Second

// session is one client.
type session struct {
	relay  *Relay
	socket *wire.Socket
	gone   func()
	peer   net.Addr
	// number spreads the sessions over the replicas.
	number int

	input
	// queue has the requests that are not yet answered. The first sent of them are in flight on the link on.
	queue  queue
	queued int
	sent   int
	on     *link
	// fenced means that nothing may follow the request in flight.
	fenced bool

	own, side *link
	redialAt  time.Duration
	// admitted means that Redis has accepted a command under the present login. Until then the session shares no link,
	// since one that is logged in already would spare it the check.
	admitted bool
	// pinned keeps it on its own link, and hasShared means that it has been on a shared one.
	pinned, hasShared bool

	state state
	tx    *transaction
	watch
	tracking
	confirmation
	// multiWorks means that Redis has accepted a MULTI under the present login.
	multiWorks bool
	// These are CLIENT REPLY, which Redis is never told of, so that every request has a reply.
	replyOff, skip, skipNext bool

	// waitingSince is when it began to wait for a server, or 0. listed means that it is in Relay.waiting.
	waitingSince time.Duration
	listed       bool
	// took is when the client last took some of its replies.
	took                     time.Duration
	advancing, again, closed bool
	charge                   charge
}

func (r *Relay) newSession(conn net.Conn, gone func()) *session {
	s := &session{relay: r, gone: gone, peer: conn.RemoteAddr(), number: r.accepted, took: r.now()}
	var err error
	if s.socket, err = r.loop.Attach(conn, s); err != nil {
		r.Log.Warn("a client could not be taken on", "error", err)
		return nil
	}
	r.accepted++
	r.sessions[s] = struct{}{}
	s.advance()
	return s
}

// Sent implements wire.Handler.
func (s *session) Sent() {
	s.took = s.relay.now()
	for _, l := range [...]*link{s.own, s.on} {
		if l != nil && l.throttledBy == s {
			l.pace()
		}
	}
	if s.sent < s.queue.size || s.backlog.Len() > 0 {
		s.advance()
	}
}

// full reports whether the client must take some replies before it is given more.
func (s *session) full() bool {
	backlog := s.socket.Backlog()
	return backlog >= smallBuffer && backlog >= s.relay.allowance(s.relay.Budget.Client)
}

// advance does all that the session can do now. Anything that may have made that more calls it.
func (s *session) advance() {
	if s.advancing {
		s.again = true
		return
	}
	s.advancing, s.again = true, true
	for s.again && !s.closed {
		s.again = false
		for !s.closed && (s.sent < s.queue.size && s.dispatch() || s.backlog.Len() > 0 && s.parseBacklog()) {
		}
		if !s.closed && s.own == nil && s.standing() {
			s.stand()
		}
		if !s.closed && (s.ended || s.relay.stopping) {
			s.leave()
		}
	}
	if s.advancing = false; !s.closed {
		s.pace()
	}
}

// leave closes a session that is to send no more, once it has its replies.
func (s *session) leave() {
	unfinished := s.reading != nil && len(s.reading.raw) > 0 || s.streaming != nil || s.tx != nil
	switch head := s.queue.head(); {
	case head == nil && (s.ended || !unfinished), head != nil && head.partial && s.ended && s.backlog.Len() == 0:
		s.close()
	case s.sent > 0 && s.ended && s.on.server.silence() > s.relay.DoubtAfter:
		// It has given up, and may have sent again what waits behind the reads that the server owes it.
		s.close()
	case s.sent > 0 && head.blocks() && s.on.use == side && s.ended:
		s.close()
	case s.sent > 0 && head.blocks() && s.on.use == own:
		// Redis then ends the command, unless it has just served it.
		s.on.socket.CloseWrite()
	}
}

// complete removes the first request, which has been answered.
func (s *session) complete() {
	r := s.queue.head()
	s.queue.pop()
	s.queued -= r.size()
	s.skip, s.skipNext, s.fenced = s.skipNext, false, s.fenced && s.sent > 0
	s.relay.counts.Commands++
	if r.failure != nil && r.failure.closes || r.info.Kind == command.Quit {
		s.close()
	}
	s.relay.recycle(r)
}

func (s *session) muted() bool { return s.replyOff || s.skip && !s.queue.head().afterEmpty }

// answer completes the first request, which is not in flight, with a reply of the gateway's own.
func (s *session) answer(reply []byte) {
	if !s.muted() {
		s.socket.Write(reply)
	}
	s.complete()
}

func (s *session) sweep() {
	r := s.relay
	// One that has only stopped reading is left alone for as long as nobody else needs the room.
	stuck := s.paused || s.state.subscriptions > 0 || r.allowance(largeBuffer) < largeBuffer
	if stuck && s.full() && r.now()-s.took > r.MaxWait {
		s.drop("it takes no replies; read them as they come, or raise client-buffer and total-buffer")
		return
	}
	if s.sent == 0 && s.side != nil && s.side.idle() {
		s.side.close()
		s.side = nil
	}
	if s.queue.size == 0 {
		if s.queue = (queue{}); s.own != nil && s.own.idle() && s.shareable() {
			s.dropOwn()
		}
	}
	s.advance()
}

// drop closes a client that has broken a limit, without the replies that wait for it.
func (s *session) drop(why string) {
	s.relay.counts.Dropped++
	s.relay.Log.Warn("closed a client", "client", s.peer.String(), "cause", why)
	s.socket.Reset()
	s.close()
}

func (s *session) close() {
	if s.closed {
		return
	}
	r := s.relay
	s.closed = true
	s.socket.Finish(lingerLimit)
	for req := range s.queue.all {
		req.session = nil
	}
	for _, l := range [...]*link{s.own, s.side} {
		if l != nil {
			l.close()
		}
	}
	if l := s.on; l != nil && l.throttledBy == s {
		l.pace()
	}
	s.queue, s.sent, s.input, s.tx = queue{}, 0, input{}, nil
	s.charge.set(r, 0)
	s.forgetIDs()
	s.redirectTo(nil)
	delete(r.sessions, s)
	s.gone()
	r.restored(s)
}
