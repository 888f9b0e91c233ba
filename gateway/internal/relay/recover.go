package relay

import (
	"regent/gateway/internal/command"
	"regent/gateway/internal/resp"
)

// fail gives a link up, and settles each request that was in flight on it.
func (l *link) fail() {
	if l.closed {
		return
	}
	r := l.server.relay
	l.close()
	if !l.ready && !l.server.retired && l.use == shared {
		l.server.redialAt = r.now() + redialPause
	} else if !l.ready && !l.server.retired {
		l.owner.redialAt = r.now() + redialPause
	}
	l.markRefused()
	var affected []*session
	for req := range l.flight.all {
		if s := req.session; s != nil && s.sent > 0 {
			s.recover(l)
			affected = append(affected, s)
		}
	}
	if s := l.owner; s != nil && !s.closed {
		if affected = append(affected, s); l.use == side {
			s.side = nil
		} else {
			s.lostOwn(l)
		}
	}
	for _, s := range affected {
		s.advance()
	}
}

// markRefused looks through the replies that were held for those which show that their command did not run. It goes only as
// far as each frame is sure to answer one request.
func (l *link) markRefused() {
	if l.consuming || l.large || l.unfolding != nil {
		return
	}
	rest := l.in
	for r := range l.flight.all {
		var frame []byte
		for frame == nil || l.use == own && l.owner.isMessage(frame, r) {
			var scanner resp.Replies
			n, whole, _ := scanner.Scan(rest)
			if !whole {
				return
			}
			frame, rest = rest[:n], rest[n:]
		}
		r.refused = !r.info.Is(command.Script) && (isRefusal(frame) || r.info.Kind == command.Exec && resp.FailedWith(frame, "EXECABORT"))
		if r.then != nil || r.info.Kind == command.Exec && !r.refused || r.info.Is(command.Alone) {
			return
		}
	}
}

// recover decides what becomes of the session's requests that were in flight on l. If none can have taken effect, they are
// all sent again. Otherwise none is, nor any behind them, since a client counts on the order of its pipeline.
func (s *session) recover(l *link) {
	if l.large && l.sink == s || l.unfolding != nil || s.queue.head().replies > 0 {
		s.giveUp("the master was lost in the middle of a reply")
		return
	}
	sent, failed := s.sent, false
	s.sent, s.fenced = 0, false
	inTx, txWrites := s.tx != nil, s.tx != nil && s.tx.writes
	for i := range sent {
		r := s.queue.at(i)
		effect := r.writes()
		switch kind := r.info.Kind; {
		case kind == command.Exec:
			effect, inTx, txWrites = inTx && txWrites, false, false
		case kind == command.Discard || kind == command.Reset:
			inTx, txWrites = false, false
		case inTx:
			effect, txWrites = false, txWrites || effect
		case kind == command.Multi && r.words == 1:
			inTx = true
		}
		effect = effect && l.server.master && !r.refused && !r.partial && (!l.closed || r.end <= l.socket.Passed())
		switch r.refused = false; {
		case effect && r.blocks() && !r.streamed:
			r.failure = r.block.lost(l, r)
		case effect:
			r.failure = inDoubt
		case r.streamed:
			r.failure = tooLarge
			r.quiet = inTx
		}
		failed = failed || r.failure != nil
		// Redis may be closing the link over this very request, such as for a reply beyond its limit.
		if l.use == shared {
			s.pinned, r.resent = s.pinned || r.resent, true
		}
	}
	if failed {
		s.failPipeline(nil, nil)
	} else {
		s.relay.counts.Resent += uint64(sent)
	}
}

// failPipeline fails r with f, if r is not nil, and all else in the queue but what the connection's state depends on.
func (s *session) failPipeline(r *request, f *failure) {
	if r != nil {
		r.failure = f
	}
	for other := range s.queue.all {
		if other.failure == nil && !setsState(other.info.Kind) {
			other.failure, other.quiet = besideDoubt, true
		}
	}
}
