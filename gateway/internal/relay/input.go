package relay

import (
	"regent/gateway/internal/command"
	"regent/gateway/internal/resp"
	"regent/gateway/internal/wire"
)

// These are Redis's limits on a client that has not logged in.
const (
	strangerWords  = 10
	strangerLength = 16 << 10
)

// input is what a client has sent that is not yet in its queue.
type input struct {
	scanner resp.Requests
	// reading is the request that is being received. One that outgrows its buffer joins the queue early, as streaming.
	reading, streaming *request
	// backlog is what the queue has no room for.
	backlog wire.Buffer
	// ended means that the client will send no more, and deaf that no more of it is read.
	ended, deaf, paused bool
}

// Received implements wire.Handler.
func (s *session) Received(data []byte) {
	if s.backlog.Len() == 0 {
		data = data[s.parse(data):]
	}
	if !s.deaf {
		s.backlog.Write(data)
	}
	s.advance()
}

// Ended implements wire.Handler.
func (s *session) Ended(error) {
	s.ended = true
	s.advance()
}

func (s *session) parseBacklog() bool {
	used := s.parse(s.backlog.Peek())
	if s.backlog.Discard(used); s.deaf {
		s.backlog = wire.Buffer{}
	}
	return used > 0
}

// parse queues the requests in data for which there is room, and returns how many bytes it has used.
func (s *session) parse(data []byte) (used int) {
	limit := s.relay.allowance(largeBuffer)
	for used < len(data) && !s.deaf {
		var n int
		switch {
		case s.streaming != nil:
			n = s.stream(data[used:])
		case s.reading != nil:
			n = s.read(data[used:], limit)
		case s.queue.size >= maxQueued || s.queued >= limit:
		case s.relay.stopping && (s.tx == nil || s.queue.size > 0):
		default:
			s.reading = s.relay.newRequest(s)
			n = s.read(data[used:], limit)
		}
		if n == 0 {
			break
		}
		used += n
	}
	return used
}

func (s *session) read(data []byte, limit int) int {
	r := s.reading
	raw, used, whole, err := s.scanner.Scan(r.raw, data)
	r.raw, r.words = raw, s.scanner.Count
	switch {
	case err != nil:
		r.raw = nil
		s.refuseInput(r, err)
	case whole:
		r.info = s.relay.commands.Classify(raw, true)
	case len(raw) == 0 || len(raw) <= limit && s.scanner.Longest <= int64(limit) && !s.overstepsAsStranger():
		return used
	default:
		r.info = s.relay.commands.Classify(raw, false)
		r.streamed, r.partial, s.streaming = true, true, r
	}
	r.afterEmpty, s.scanner.Empty = s.scanner.Empty > 0, 0
	s.reading, s.queued, r.since = nil, s.queued+r.size(), s.relay.now()
	s.queue.push(r)
	return max(used, 1)
}

// overstepsAsStranger reports whether Redis would refuse the request being read, for want of a login. It is then streamed,
// so that Redis does, and the gateway holds none of it.
func (s *session) overstepsAsStranger() bool {
	sv := s.relay.master
	return !s.admitted && s.queue.size == 0 && sv != nil && sv.locked && (s.scanner.Count > strangerWords || s.scanner.Longest > strangerLength)
}

// refuseInput makes r the session's last request, and has it fail as it would in Redis.
func (s *session) refuseInput(r *request, err error) {
	r.info, r.failure, r.quiet, r.partial = command.Info{Traits: command.Read}, &failure{code: "ERR", text: err.Error(), closes: true}, false, false
	s.deaf, s.streaming = true, nil
}

// stream passes on more of a large request as fast as its link takes it, or discards the rest of one that has failed.
func (s *session) stream(data []byte) int {
	r := s.streaming
	queued := s.queue.size > 0 && s.queue.at(s.queue.size-1) == r
	inFlight := queued && s.sent == s.queue.size
	if queued && (!inFlight || s.on.socket.Backlog() >= smallBuffer) {
		return 0
	}
	raw, used, whole, err := s.scanner.Scan(s.relay.scratch[:0], data)
	s.relay.scratch = raw
	switch {
	case err != nil && inFlight:
		s.sent = 0
		s.dropOwn()
		s.refuseInput(r, err)
	case err != nil:
		s.deaf, s.ended = true, true
	case inFlight:
		s.on.socket.Write(raw)
		r.end, r.since = s.on.socket.Written(), s.relay.now()
	}
	if whole {
		r.partial, s.streaming = false, nil
	}
	return max(used, 1)
}

// pace stops reading while there is no room. A client may send a whole pipeline before it reads a reply, so it gets more
// room while its replies are what it waits for.
func (s *session) pace() {
	size := s.backlog.Len()
	s.paused = size >= smallBuffer && (!s.full() || size >= s.relay.allowance(s.relay.Budget.Client))
	s.socket.Pause(s.paused)
	if size += s.queued + s.state.size + s.scanner.Held(); s.reading != nil {
		size += cap(s.reading.raw)
	}
	if s.tx != nil {
		size += s.tx.size()
	}
	s.charge.set(s.relay, size)
}
