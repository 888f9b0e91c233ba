package relay

import (
	"time"

	"regent/gateway/internal/command"
	"regent/gateway/internal/resp"
)

// maxOwnReply bounds a reply on a control link. That to COMMAND is the largest.
const maxOwnReply = 16 << 20

// replies is a link's input. A frame that may not be passed on yet is not even interpreted, so if the link is lost it is
// as if the frame had never come. That is all there is to holding replies in durable mode.
type replies struct {
	// in has what is not yet passed on. position is the link's count of received bytes at its start.
	in       []byte
	position int64
	// scanned is how much of the first frame the scanner has seen, and whole that this is all of it.
	scanner resp.Replies
	scanned int
	whole   bool
	// held means that the first frame awaits a barrier or a probe.
	held      bool
	heldSince time.Duration
	consuming bool

	// large means that a frame's start has been passed on, and the rest goes to sink as it comes.
	large bool
	sink  *session
	// last means that the frame ends the reply to the request that it answers.
	last bool
	// unfolding is set while the reply to an EXEC is read as the replies to the commands that it ran.
	unfolding *transaction
}

// Received implements wire.Handler.
func (l *link) Received(data []byte) {
	l.server.owedSince = 0
	l.received += int64(len(data))
	if len(l.in) == 0 {
		l.in = append(l.in, data[l.consume(data):]...)
		l.pace()
	} else {
		l.in = append(l.in, data...)
		l.drain()
	}
	if l.held && l.cutShort {
		l.review()
	}
	l.server.letIn()
}

func (l *link) drain() {
	if used := l.consume(l.in); used > 0 {
		l.in = l.in[:copy(l.in, l.in[used:])]
	}
	l.pace()
}

// pace stops reading while there is no room for more.
func (l *link) pace() {
	if l.closed {
		return
	}
	if len(l.in) == 0 && (l.use == own || cap(l.in) > 2*smallBuffer) {
		l.in = nil
	}
	l.charge.set(l.server.relay, cap(l.in))
	if s := l.throttledBy; s != nil && (s.closed || !s.full()) {
		l.throttledBy, l.progressed = nil, l.server.relay.now()
	}
	l.socket.Pause(l.throttledBy != nil || l.held && len(l.in) >= l.frameLimit())
}

func (l *link) frameLimit() int {
	switch l.use {
	case control:
		return maxOwnReply
	case own:
		return l.server.relay.allowance(largeBuffer)
	}
	return largeBuffer
}

// consume passes on the frames at the start of data that may be, and returns how many bytes that was.
func (l *link) consume(data []byte) (used int) {
	l.consuming = true
	for used < len(data) && !l.closed {
		n := l.step(data[used:])
		if n == 0 {
			break
		}
		used, l.position = used+n, l.position+int64(n)
	}
	l.consuming = false
	return used
}

func (l *link) step(data []byte) (used int) {
	if !l.whole {
		n, whole, err := l.scanner.Scan(data[l.scanned:])
		if l.scanned, l.whole = l.scanned+n, whole; err != nil {
			l.broken(err)
			return 0
		}
	}
	frame, whole := data[:l.scanned], l.whole
	if l.large {
		l.pass(frame)
	} else {
		if !whole && len(frame) < l.frameLimit() {
			return 0
		}
		message, wasHeld := l.use == own && l.owner.isMessage(frame, l.expected()), l.held
		if l.held = !l.releasable(frame, message); l.held {
			if !wasHeld {
				l.heldSince = l.server.relay.now()
			}
			return 0
		}
		if header := l.deliver(frame, message); header > 0 {
			// What follows the header has been confirmed along with it.
			l.confirmed.passed = max(l.confirmed.passed, l.position+int64(len(frame)))
			l.scanner, l.scanned, l.whole = resp.Replies{}, 0, false
			return header
		}
	}
	if l.scanned, l.whole, l.large = 0, false, !whole; whole && !l.closed {
		l.endFrame()
	}
	return len(frame)
}

func (l *link) broken(err error) {
	if l.use == control {
		l.server.lost(err)
	} else {
		l.fail()
	}
}

// expected returns the request that the next reply answers, or nil.
func (l *link) expected() *request {
	if l.unfolding != nil {
		return l.unfolding.next()
	}
	return l.flight.head()
}

// isRefusal reports whether a reply is one that a change of master may be the cause of.
func isRefusal(frame []byte) bool {
	return resp.FailedWith(frame, "READONLY", "NOREPLICAS", "LOADING", "UNBLOCKED", "MASTERDOWN")
}

// releasable reports whether a frame may be passed on now, and otherwise asks for what it has to wait for.
func (l *link) releasable(frame []byte, message bool) bool {
	sv, r := l.server, l.expected()
	switch {
	case l.use == control:
		return true
	case message:
		if frame[0] == '+' || isBarrier(frame) {
			return true
		}
	case r == nil || r.unblockedBy(frame):
		return true
	case l.unfolding == nil && r.then == nil && isRefusal(frame) && (l.position >= l.probed.passed || sv.handingOver):
		sv.vouch(l)
		return false
	case r.info.Is(command.Dataless) && l.unfolding == nil:
		return true
	case !r.info.Is(command.Script) && resp.FailedWith(frame, "BUSY ", "NOAUTH", "NOPERM"):
		return true
	}
	if !sv.relay.Durable || l.position < l.confirmed.passed {
		return true
	}
	sv.confirm(l)
	return false
}

// deliver takes a frame, or the start of a large one. If it has used only the frame's header, it returns the length of that.
func (l *link) deliver(frame []byte, message bool) (header int) {
	r := l.expected()
	l.sink, l.last = nil, false
	switch {
	case message && isBarrier(frame):
	case message || r == nil && l.use == own:
		l.sink = l.owner
		l.pass(frame)
	case r == nil && l.use == control:
		l.server.lost(resp.ErrReply)
	case r == nil, !l.ready && l.use != control && turnsAway(frame):
		l.fail()
	case r.then != nil:
		r.replies--
		l.last = r.replies == 0
		r.then(frame)
	case r.unblockedBy(frame):
		r.session.takeBack(l)
		l.last = true
	default:
		if s := r.session; s != nil && l.use == shared && (!l.whole || s.full() || s.socket.Backlog() > largeBuffer) {
			s.leaveShared(l)
		}
		s := l.flight.head().session
		if l.last = true; s != nil {
			return s.take(l, r, frame)
		}
	}
	return 0
}

// pass writes to the session that the frame is for, if any.
func (l *link) pass(data []byte) {
	l.progressed = l.server.relay.now()
	if s := l.sink; s != nil && !s.closed {
		if s.socket.Write(data); s.full() {
			l.throttledBy = s
		}
	}
}

func (l *link) endFrame() {
	if s := l.sink; s != nil && s.invalidationDue {
		s.invalidate()
	}
	if l.sink, l.progressed = nil, l.server.relay.now(); !l.last {
		return
	}
	if l.unfolding != nil && l.unfolding.advance() {
		return
	}
	r := l.flight.head()
	l.unfolding = nil
	l.flight.pop()
	switch s := r.session; {
	case s != nil:
		s.sent--
		s.complete()
		s.advance()
	case r.then != nil:
		if l.internal--; l.internal == 0 && l.ready && l.owner != nil {
			l.owner.advance()
		}
		l.checkReady()
	}
}
