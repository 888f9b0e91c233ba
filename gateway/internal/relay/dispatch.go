package relay

import (
	"time"

	"regent/gateway/internal/command"
	"regent/gateway/internal/resp"
)

// departedPatience is how long a server may be quiet before what a departed client left unsent is dropped.
const departedPatience = 100 * time.Millisecond

var (
	replyOK = []byte("+OK\r\n")
	replyOn = resp.AppendCommand(nil, "CLIENT", "REPLY", "ON")
)

// dispatch sends or answers the first request that is not in flight, and reports whether it could.
func (s *session) dispatch() bool {
	r := s.queue.at(s.sent)
	local := s.isLocal(r)
	alone := local || r.streamed || r.info.Is(command.Alone) || r.info.Kind == command.Multi && (!s.multiWorks || r.words != 1)
	switch {
	case s.sent > 0 && (alone || s.fenced), s.full():
		s.waitingSince = 0
		return false
	case local:
		// A large message may be on its way to the client.
		if s.own != nil && s.own.large {
			return s.wait(r)
		}
		s.answerLocally(r)
		return true
	}
	sv := s.relay.serverFor(s)
	if sv == nil {
		return s.wait(r)
	}
	if sv = s.check(r, sv); sv == nil {
		return true
	}
	if !sv.takes(r) {
		return s.wait(r)
	}
	l := s.linkFor(r, sv)
	if l == nil || !s.prepare(r, l) {
		return r.failure != nil || s.wait(r)
	}
	if r.rewritten != nil {
		l.send(r, r.rewritten)
	} else {
		l.send(r, r.raw)
	}
	if r.blocks() {
		sv.probeSoon()
	} else if !r.partial {
		sv.owe()
	}
	s.on, s.sent, s.fenced, s.waitingSince = l, s.sent+1, alone, 0
	return true
}

// isLocal reports whether the gateway answers a request itself.
func (s *session) isLocal(r *request) bool {
	switch kind := r.info.Kind; {
	case r.failure != nil || kind == command.Quit || kind == command.Refused || kind == command.Hostile:
		return true
	case s.tx != nil && s.tx.outcome != nil:
		return kind != command.Reset
	default:
		return kind == command.Multi && s.watchBroken && r.words == 1
	}
}

func (s *session) answerLocally(r *request) {
	switch r.info.Kind {
	case command.Quit:
		s.answer(replyOK)
		return
	case command.Hostile:
		s.close()
		return
	case command.Refused:
		r.failure = noReplication
	}
	if !s.answerInTransaction(r) {
		s.answer(s.relay.count(r.failure))
	}
}

// count returns a failure's reply, and counts it.
func (r *Relay) count(f *failure) []byte {
	switch f.code {
	case codeInDoubt:
		r.counts.InDoubt++
	case codeNotRun:
		r.counts.NotRun++
	}
	return f.reply()
}

// check returns the server for a request whose session belongs on sv, or nil if it has settled the request's fate.
func (s *session) check(r *request, sv *server) *server {
	r.rewritten = nil
	switch r.info.Kind {
	case command.Scan:
		raw, tag := command.Untag(r.raw)
		if tag == 0 {
			break
		}
		// A pool's connections are spread over the replicas, and the next call may come on any of them.
		if r.rewritten = raw; tag != sv.tag && s.shareable() {
			sv = s.relay.serverWithTag(tag)
		}
		if sv == nil || tag != sv.tag {
			r.failure = foreignCursor
		}
	case command.Blocking:
		s.checkPop(r, sv)
	case command.Wait:
		if s.tx == nil && s.unconfirmed && s.era != sv.era {
			s.unconfirmed = false
			s.answer(confirmedByNone(r))
			return nil
		}
	}
	if s.relay.Reads && r.failure == nil && sv.master && r.info.Is(command.Write) {
		r.failure = onlyReads
	}
	if r.failure != nil {
		return nil
	}
	return sv
}

// prepare puts a request into the form in which it is sent on l. It reports false if that takes a question to the server first.
func (s *session) prepare(r *request, l *link) bool {
	switch r.info.Kind {
	case command.ReplyMode:
		if replyMode(r) != "" {
			r.rewritten = replyOn
		}
	case command.Tracking:
		return s.prepareTracking(r, l)
	case command.Blocking, command.Wait:
		return s.tx != nil || s.prepareBlocking(r, l)
	}
	return true
}

// shareable reports whether the session has no state but what all on a shared link have.
func (s *session) shareable() bool {
	return s.admitted && !s.pinned && s.tx == nil && !s.watching && !s.state.needsOwn() && !s.standing()
}

// linkFor returns the link for a request if that can take it now, and otherwise sees to it that there will be one.
func (s *session) linkFor(r *request, sv *server) *link {
	if s.queue.size > maxShared || s.socket.Backlog() >= smallBuffer {
		s.pinned = true
	}
	wanted := shared
	if s.waitsElsewhere(r) && s.mayWait() {
		wanted = side
	} else if r.info.Is(command.Own) || !s.shareable() || s.relay.now() < sv.unsharedUntil {
		wanted = own
	}
	var l *link
	switch {
	case s.sent > 0:
		if l = s.on; l.use != wanted || l.server != sv || wanted == shared && l.stuck() {
			return nil
		}
	case wanted == shared:
		l = s.sharedLink(sv)
	case wanted == side:
		l = s.privateLink(&s.side, side, sv)
	default:
		// One that came back once is likely to again, and each time would cost a connection.
		s.pinned = s.pinned || s.hasShared && !s.waitsElsewhere(r)
		l = s.privateLink(&s.own, own, sv)
	}
	if l == nil || !l.usable() {
		return nil
	}
	return l
}

func (s *session) privateLink(slot **link, u use, sv *server) *link {
	if l := *slot; l != nil && l.server != sv && !l.cutShort {
		l.cut()
	}
	if *slot == nil && !s.closed && s.relay.now() >= s.redialAt {
		*slot = sv.newLink(u, s)
	}
	return *slot
}

func (s *session) sharedLink(sv *server) *link {
	if s.hasShared = true; s.own != nil {
		s.dropOwn()
	}
	key := s.state.key()
	l := s.on
	if l == nil || l.server != sv || l.key != key || l.use != shared || !l.pooled {
		l = sv.shared[key]
	}
	if l != nil && l.stuck() {
		l.leavePool()
		l = nil
	}
	if l == nil && s.relay.now() >= sv.redialAt {
		l = sv.newLink(shared, nil)
		l.key, l.login, l.pooled, sv.shared[key] = key, s.state.loginCommands(), true, l
	}
	return l
}

// wait lists the session to be tried again. It reports true if it has settled the request's fate instead.
func (s *session) wait(r *request) bool {
	relay := s.relay
	if s.closed {
		return false
	}
	s.list()
	if s.sent > 0 {
		return false
	}
	// A client that has given up may have sent the same again.
	if sv := relay.serverFor(s); s.ended && (sv == nil || sv.silence() > departedPatience || relay.Durable && sv.unconfirming()) {
		s.close()
		return false
	}
	if r.failure != nil || relay.now()-max(r.since, s.waitingSince) < relay.MaxWait {
		return false
	}
	if r.block != nil && r.block.suspect != nil && !r.block.readToEnd {
		s.failPipeline(r, popDoubt)
	} else {
		r.failure = relay.noMaster(r)
	}
	return true
}

func (s *session) list() {
	if s.waitingSince == 0 {
		s.waitingSince = s.relay.now()
	}
	if !s.listed {
		s.listed, s.relay.waiting = true, append(s.relay.waiting, s)
	}
}

// leaveShared keeps a client with large replies from holding up the others. If it has only reads in flight, their replies are
// discarded, and it asks again on a link of its own, where it can take them at its own pace.
func (s *session) leaveShared(l *link) {
	s.pinned = true
	for i := range s.sent {
		if s.queue.at(i).writes() {
			return
		}
	}
	s.takeBack(l)
}

// takeBack returns the requests in flight to the queue.
func (s *session) takeBack(l *link) {
	l.disown(s)
	s.sent, s.fenced = 0, false
	s.advance()
}
