package wire

import "time"

// Handler is told what happens to a Socket, until that is closed or finished.
type Handler interface {
	// Received must not keep data.
	Received(data []byte)
	// Ended means that nothing more will be received. err is io.EOF if the peer has closed its side.
	Ended(err error)
	// Sent means that the backlog has shrunk.
	Sent()
}

// transport moves a socket's bytes.
type transport interface {
	// send starts on the backlog, and watch heeds a change of paused or ended.
	send()
	watch()
	closeRead()
	closeWrite()
	close(reset bool)
}

// Socket is one connection of a Loop. A write never blocks or fails: what cannot be delivered is dropped, and the
// fault shows as the end of the input.
type Socket struct {
	loop      *Loop
	handler   Handler
	transport transport

	out Buffer
	// written counts the bytes given to Write, and passed those that may have reached the system.
	written, passed int64

	dirty, paused, ended, broken, closed bool
	// shutting means that the writing side is to be closed once the backlog is sent, and shut that it has been.
	shutting, shut bool
	// finish is set once the handler is done with the socket.
	finish *time.Timer
	linger time.Duration
}

// Write queues a copy of data.
func (s *Socket) Write(data []byte) {
	if s.written += int64(len(data)); s.closed || s.broken || s.shutting {
		return
	}
	s.out.Write(data)
	s.loop.unsent += len(data)
	s.markDirty()
}

func (s *Socket) markDirty() {
	if !s.dirty {
		s.dirty, s.loop.dirty = true, append(s.loop.dirty, s)
	}
}

// Backlog is how much of what was written has yet to be sent.
func (s *Socket) Backlog() int { return s.out.Len() }

// Written counts the bytes given to Write. Those beyond Passed have certainly not left this process.
func (s *Socket) Written() int64 { return s.written }

// Passed is final once the socket is closed.
func (s *Socket) Passed() int64 { return s.passed }

// Pause stops or resumes reading. One more piece may still be received.
func (s *Socket) Pause(paused bool) {
	if s.paused != paused && !s.closed {
		s.paused = paused
		s.transport.watch()
	}
}

// CloseRead ends the input after what has already arrived.
func (s *Socket) CloseRead() {
	if !s.closed {
		s.transport.closeRead()
	}
}

// CloseWrite tells the peer that nothing follows the backlog.
func (s *Socket) CloseWrite() {
	s.shutting = true
	s.markDirty()
}

// Finish closes the socket once the peer has all that was written, or takes none for limit. Meanwhile input is discarded, since
// closing on unread input would reset the connection, and the last reply might be lost.
func (s *Socket) Finish(limit time.Duration) {
	if s.closed || s.finish != nil {
		return
	}
	s.handler, s.finish, s.linger = discard{}, s.loop.After(limit, s.Close), limit
	s.Pause(false)
	s.CloseWrite()
}

// Close closes the socket at once, and drops the backlog.
func (s *Socket) Close() { s.close(false) }

// Reset is Close that also has the system drop what it has not sent, and leaves no port waiting.
func (s *Socket) Reset() { s.close(true) }

func (s *Socket) close(reset bool) {
	if s.closed {
		return
	}
	if s.finish != nil {
		s.finish.Stop()
	}
	s.closed, s.handler = true, discard{}
	s.loop.unsent -= s.out.Len()
	s.out = Buffer{}
	delete(s.loop.sockets, s)
	s.transport.close(reset)
}

// sent takes the outcome of a write of the backlog's first bytes, which may have been of none.
func (s *Socket) sent(n int, err error) {
	if err != nil {
		n, s.broken = s.out.Len(), true
	}
	s.out.Discard(n)
	s.loop.unsent -= n
	if s.shutting && !s.shut && s.out.Len() == 0 {
		s.shut = true
		s.transport.closeWrite()
	}
	if n > 0 && s.finish != nil {
		s.finish.Reset(s.linger)
	} else if n > 0 {
		s.handler.Sent()
	}
	s.closeIfFinished()
}

func (s *Socket) end(err error) {
	s.ended = true
	s.transport.watch()
	s.handler.Ended(err)
	s.closeIfFinished()
}

func (s *Socket) closeIfFinished() {
	if s.finish != nil && s.shut && s.ended {
		s.Close()
	}
}

type discard struct{}

func (discard) Received([]byte) {}
func (discard) Ended(error)     {}
func (discard) Sent()           {}
