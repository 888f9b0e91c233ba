package relay

import (
	"errors"
	"io"
	"net"
	"time"

	"regent/gateway/internal/command"
	"regent/gateway/internal/resp"
	"regent/gateway/internal/wire"
)

const redialPause = 50 * time.Millisecond

// use is what a link is for.
type use uint8

const (
	// own carries one session's commands, and has its state.
	own use = iota
	// shared carries the plain commands of all the sessions with one login, database and protocol.
	shared
	// side runs one session's WAIT under the gateway's login.
	side
	// control carries the gateway's own commands.
	control
)

// link is a connection to a server.
type link struct {
	server *server
	use    use
	// owner is set for own and side, and key and login for shared.
	owner *session
	key   string
	login [][]byte
	// pooled means that it is in server.shared, and so takes new commands.
	pooled bool
	// socket is nil while the link is being dialled.
	socket *wire.Socket
	// generation is the server's when the link was opened.
	generation int
	// id is the client id that the server knows it by, or 0. identified means that it has been asked.
	id         int64
	identified bool

	// ready means that it has reached the right process and has its state. restored is the latter's last command being sent.
	ready, restored, counted bool
	// ended means that nothing more will arrive. With closedByPeer all that was sent has arrived, and cutShort is our doing.
	ended, closedByPeer, cutShort, closed bool

	// flight has the requests that await a reply. internal of them are the gateway's.
	flight   queue
	internal int
	// progressed is when a reply was last passed on, or a long write last went forward.
	progressed time.Duration
	unblocking bool

	replies
	// received counts the bytes that have arrived, with one more for the connection's start and one for its end.
	received          int64
	probed, confirmed mark
	// throttledBy is the session that has to take some replies before more are read.
	throttledBy *session
	charge      charge
}

func (sv *server) newLink(u use, owner *session) *link {
	l := &link{server: sv, use: u, owner: owner, generation: sv.generation, progressed: sv.relay.now()}
	sv.links[l] = struct{}{}
	sv.toOpen = append(sv.toOpen, l)
	sv.openMore()
	return l
}

func (l *link) dial() {
	r, addr := l.server.relay, l.server.process.Addr
	secure, asGateway, watchful := r.route.TLS, l.use == control || l.use == side, l.use == control
	go func() {
		var login []string
		var conn net.Conn
		var err error
		if asGateway {
			login, err = r.Login()
		}
		if err == nil {
			conn, err = r.Dial(r.ctx, addr, secure, watchful)
		}
		taken := false
		r.loop.Do(func() {
			if taken = !l.closed; taken {
				l.dialled(conn, login, err)
			}
		})
		if !taken && err == nil {
			conn.Close()
		}
	}()
}

func (l *link) dialled(conn net.Conn, login []string, err error) {
	if err == nil {
		l.socket, err = l.server.relay.loop.Attach(conn, l)
	}
	l.received, l.position = 1, 1
	switch {
	case err != nil && l.use == control:
		l.server.lost(err)
	case err != nil:
		l.fail()
	case l.use == control:
		l.server.verify(l, login)
	default:
		// A process that is there after the link was made, and was there before, is the one that the link has reached.
		l.server.vouch(l)
		l.restore(login)
	}
}

// call sends a command of the gateway's own. then is not called if the link is lost first.
func (l *link) call(then func(reply []byte), words ...string) {
	l.callRaw(resp.AppendCommand(nil, words...), 1, then)
}

func (l *link) callRaw(raw []byte, replies int, then func(reply []byte)) *request {
	r := &request{then: then, replies: replies, info: command.Info{Traits: command.Read | command.Dataless}}
	l.internal++
	l.send(r, raw)
	return r
}

func (l *link) send(r *request, raw []byte) {
	l.socket.Write(raw)
	r.since, r.end = l.server.relay.now(), l.socket.Written()
	l.flight.push(r)
}

// usable reports whether a session may send on the link.
func (l *link) usable() bool { return l.ready && l.internal == 0 && !l.ended && !l.cutShort }

func (l *link) idle() bool {
	return l.flight.size == 0 && len(l.in) == 0 && l.server.relay.now()-l.progressed >= sweepEvery
}

// Sent implements wire.Handler.
func (l *link) Sent() {
	if head := l.flight.head(); head != nil && head.streamed && l.owner != nil {
		l.progressed = l.server.relay.now()
		l.owner.advance()
	}
}

// Ended implements wire.Handler.
func (l *link) Ended(err error) {
	if l.use == control {
		if errors.Is(err, io.EOF) {
			err = errors.New("it closed the connection")
		}
		l.server.lost(err)
		return
	}
	l.ended, l.closedByPeer = true, !l.cutShort && errors.Is(err, io.EOF)
	l.received++
	l.leavePool()
	l.server.vouch(l)
	l.review()
}

// cut ends the link after what has already arrived on it.
func (l *link) cut() {
	switch {
	case l.closed:
	case l.socket == nil:
		l.fail()
	default:
		l.cutShort = true
		l.leavePool()
		l.socket.CloseRead()
		l.review()
	}
}

// review passes on what may be, and gives the link up if nothing more can come of it.
func (l *link) review() {
	if l.closed || l.consuming || l.socket == nil {
		return
	}
	if l.drain(); l.closed {
		return
	}
	sv := l.server
	// A server that drops all its clients, the gateway among them, is changing its role and means no harm to any.
	// The end of a link from before that may be read late, but not a heartbeat late.
	apart := l.generation == sv.generation || l.closedByPeer && sv.history.asked-sv.connectedAt > heartbeat
	singledOut := sv.connected && apart && !sv.handingOver && !l.cutShort && l.use == own
	switch {
	case l.held && sv.handingOver:
	case l.held:
		if !sv.connected && (l.ended || l.cutShort) {
			l.fail()
		}
	case !l.ended:
		l.checkReady()
	case !singledOut:
		l.fail()
	case l.probed.passed == l.received:
		l.dropped()
	}
}

// dropped passes on a sound server's closing of a client's own link. Many clients would send a write again after that.
func (l *link) dropped() {
	for r := range l.flight.all {
		if r.session != nil && r.writes() && !r.blocks() && !r.partial && r.end <= l.socket.Passed() && !l.owner.ended {
			l.fail()
			return
		}
	}
	l.owner.close()
}

func (l *link) checkReady() {
	if l.ready || l.closed || l.use == control || !l.restored || l.internal > 0 || l.probed.passed == 0 {
		return
	}
	l.ready, l.progressed = true, l.server.relay.now()
	l.uncount()
	if l.use == shared {
		l.server.relay.wake()
		return
	}
	if l.use == own {
		l.owner.ownReady()
	}
	l.owner.advance()
}

func (l *link) leavePool() {
	if l.pooled {
		l.pooled = false
		delete(l.server.shared, l.key)
	}
}

func (l *link) uncount() {
	if l.counted {
		l.counted = false
		l.server.opening--
		l.server.openMore()
	}
}

// close tells no session.
func (l *link) close() {
	if l.closed {
		return
	}
	if l.closed = true; l.socket != nil {
		l.socket.Reset()
	}
	l.charge.set(l.server.relay, 0)
	l.leavePool()
	l.uncount()
	delete(l.server.links, l)
}
