package relay

import (
	"strconv"
	"time"

	"regent/gateway/internal/command"
	"regent/gateway/internal/resp"
)

// block is what is kept of a command that may block, from one server to the next.
type block struct {
	// sent means that it has been, and deadline is when it then had to end, or 0.
	sent     bool
	deadline time.Duration
	// unblocked means that the gateway has asked for it to be ended, so that it can go on elsewhere.
	unblocked bool
	// unpinnable is an XREAD whose $ could not be replaced with an id.
	unpinnable bool
	// published is the side link on which a WAIT has had its PUBLISH.
	published *link
	// suspect is set for a pop whose link was lost. It had not been served when the master's history was that far.
	suspect *history
	// readToEnd means that it had blocked, and that the server then closed the link with no reply.
	readToEnd bool
}

func (r *request) blocks() bool { return r.block != nil && r.block.sent }

func (r *request) unblockedBy(frame []byte) bool {
	return r.block != nil && r.block.unblocked && r.session != nil && resp.FailedWith(frame, "UNBLOCKED")
}

// prepareBlocking reports whether a command that may block can be sent now.
func (s *session) prepareBlocking(r *request, l *link) bool {
	if r.block == nil {
		r.block = &block{}
	}
	b := r.block
	if l.use == own && s.waitsElsewhere(r) {
		s.askToWait(r, l)
		return false
	}
	if l.id == 0 && !l.identified {
		l.identify()
	}
	if r.streamed {
		b.sent = true
		return true
	}
	words := resp.Words(r.raw)
	if l.use == side && b.published != l {
		s.publishFor(r, l)
		return false
	}
	if b.unpinnable {
		r.failure = notPinned
		return false
	}
	for at, key := range command.Unpinned(words) {
		s.pin(r, l, at, string(key))
	}
	if timeout := command.Timeout(words); timeout > 0 && b.sent {
		r.rewritten = resp.AppendCommand(nil, command.WithTimeout(words, b.deadline-s.relay.now())...)
	} else if timeout > 0 {
		b.deadline = s.relay.now() + timeout
	}
	b.sent, b.unblocked, b.published, b.suspect = true, false, nil, nil
	return true
}

// pin asks for the stream's last id just ahead of the command, and keeps that in place of its $. On the next master, $ would
// skip what was added in between.
func (s *session) pin(r *request, l *link, at int, key string) {
	question := l.callRaw(resp.AppendCommand(nil, "XREVRANGE", key, "+", "-", "COUNT", "1"), 1, func(reply []byte) {
		if s.queue.head() != r {
			return
		}
		if resp.Failed(reply) {
			r.block.unpinnable = true
			return
		}
		words, c := resp.Words(r.raw), resp.Cursor(reply)
		if words[at] = []byte("0-0"); resp.Number(c.Text()) > 0 {
			c.Next()
			words[at] = c.Text()
		}
		s.queued -= r.size()
		r.raw = resp.AppendCommand(nil, words...)
		s.queued += r.size()
	})
	question.info.Traits = command.Read
}

// unblock ends the link's blocked command with an error that the client never sees. It may come before the command has
// blocked, so it is repeated until the link has its reply.
func (l *link) unblock() {
	head, sv := l.flight.head(), l.server
	if !head.blocks() || head.streamed || l.id == 0 || l.unblocking || l.held || !sv.connected {
		return
	}
	head.block.unblocked, l.unblocking = true, true
	sv.prober.call(func([]byte) { l.unblocking = false }, "CLIENT", "UNBLOCK", strconv.FormatInt(l.id, 10), "ERROR")
}

// lost returns the failure of a pop whose link is gone, or nil if it may yet go on.
//
// Redis writes to a blocked client that it has served before it writes to the replicas. So if the pop is known to have blocked,
// and the link was read to the server's own close with no reply, a master that ended there gave the pop to no replica. One that
// goes on may have: CLIENT KILL discards a reply. After any other end, the next master has to show that its history stops before
// anything can have happened.
func (b *block) lost(l *link, r *request) *failure {
	if len(l.in) > 0 {
		return popDoubt
	}
	h := l.server.history
	b.suspect, b.readToEnd = &h, l.closedByPeer && h.asked >= r.since+blockDelay
	return nil
}

// checkPop fails a suspect pop unless sv shows that it was not served.
func (s *session) checkPop(r *request, sv *server) {
	if r.block == nil || r.block.suspect == nil {
		return
	}
	old, now := r.block.suspect, &sv.history
	ended, stoppedBefore := r.block.readToEnd && now.id != old.id, now.parent == old.id && now.fork <= old.settled
	if !ended && !stoppedBefore {
		s.failPipeline(r, popDoubt)
	}
}
