package relay

import (
	"bytes"
	"time"

	"regent/gateway/internal/command"
	"regent/gateway/internal/resp"
)

// isMessage reports whether a frame on the session's own link answers no request. next is the request that is owed a reply.
func (s *session) isMessage(frame []byte, next *request) bool {
	switch frame[0] {
	case '>':
		family, _, _ := parseConfirmation(frame)
		return family < 0 || next == nil || next.then == nil && next.info.Kind != command.Subscribe && next.info.Kind != command.Unsubscribe
	case '*':
		if s.state.resp3 || s.state.subscriptions == 0 {
			return false
		}
		c := resp.Cursor(frame)
		c.Next()
		word := string(c.Text())
		return word == "message" || word == "pmessage" || word == "smessage"
	case '+':
		return s.state.monitor && frame[1] >= '0' && frame[1] <= '9'
	}
	return false
}

// take interprets a reply to r, or the start of a large one, and passes it on. It is link.deliver's last step.
func (s *session) take(l *link, r *request, frame []byte) (header int) {
	kind, failed := r.info.Kind, resp.Failed(frame)
	if !failed {
		s.admitted = true
		s.pinned = s.pinned || r.info.Is(command.Pins) && l.use == own
	} else if resp.FailedWith(frame, "ERR Protocol error") && (r.streamed || !s.admitted && l.server.locked) {
		r.failure = &failure{closes: true}
	}
	always := false
	switch {
	case s.tx != nil && kind != command.Exec && (failed || kind != command.Discard && kind != command.Reset):
		s.tx.record(r, frame, s.relay.allowance(s.relay.Budget.Client))
	case kind == command.Exec:
		if header = s.executed(l, frame); header > 0 {
			frame = frame[:header]
		}
	default:
		if r.writes() && (!failed || r.info.Is(command.Script)) {
			s.wrote(l)
		}
		// CLIENT CACHING before MULTI holds for the whole transaction.
		if kind != command.Multi || failed {
			s.state.caching = nil
		}
		if kind != command.Plain {
			frame, always = s.apply(l, r, frame)
		}
	}
	if always || !s.muted() {
		l.sink = s
		l.pass(frame)
	}
	if s.state.size > s.relay.Budget.Client {
		s.drop("its subscriptions take more than client-buffer")
	} else if s.tx != nil && s.tx.specialSize > s.relay.Budget.Client {
		s.drop("its transaction has more than client-buffer of commands that change the connection")
	}
	return header
}

// apply notes what a command has changed. It returns the reply for the client, and whether CLIENT REPLY has no say over that.
func (s *session) apply(l *link, r *request, frame []byte) (_ []byte, always bool) {
	if resp.Failed(frame) {
		// A script that failed as it ran, or returned an error of its own, has been compiled and kept.
		if r.info.Kind == command.Eval && (bytes.Contains(frame, []byte(" script: ")) || !resp.FailedWith(frame, "ERR ", "NOAUTH", "NOPERM", "BUSY ", "LOADING")) {
			s.relay.rememberScript(l.server, r, 1)
		}
		return frame, false
	}
	switch r.info.Kind {
	case command.Subscribe, command.Unsubscribe:
		s.subscribed(l, r, frame)
		return frame, true
	case command.Scan:
		return command.Tagged(frame, l.server.tag), false
	case command.ReplyMode:
		switch replyMode(r) {
		case "on":
			s.replyOff, s.skip = false, false
		case "off":
			s.replyOff = true
		case "skip":
			s.skip, s.skipNext, r.afterEmpty = true, !s.replyOff, false
		}
	case command.Multi:
		s.tx, s.multiWorks = &transaction{}, true
	case command.Discard, command.Unwatch:
		s.tx, s.watch = nil, watch{}
	case command.Watch:
		s.watching = true
	case command.Wait:
		s.waited(r, frame)
	case command.Eval:
		s.relay.rememberScript(l.server, r, 1)
	case command.ScriptLoad:
		s.relay.rememberScript(l.server, r, 2)
	case command.EvalSHA:
		s.relay.scripts.touch(word(r, 1))
	case command.ScriptFlush:
		s.relay.scripts = scripts{}
	default:
		s.applyToConnection(l, r, frame)
	}
	return frame, false
}

func (s *session) applyToConnection(l *link, r *request, frame []byte) {
	st := &s.state
	switch r.info.Kind {
	case command.Auth:
		st.logIn(resp.Words(r.raw)[1:]...)
		s.multiWorks, s.waitWorks = false, false
	case command.Hello:
		s.hello(resp.Words(r.raw))
		s.told(l, helloID(frame))
	case command.Select:
		st.selectDB(word(r, 1))
	case command.Label, command.Option:
		st.set(resp.Words(r.raw)...)
		st.special = st.special || r.info.Kind == command.Option
	case command.ClientID:
		c := resp.Cursor(frame)
		s.askedID = true
		s.told(l, resp.Number(c.Text()))
	case command.Tracking:
		s.track(resp.Words(r.raw))
	case command.Caching:
		st.caching = r.raw
	case command.Monitor:
		st.monitor, st.opaque = true, true
	case command.Opaque:
		st.opaque = true
	case command.Pause:
		// A paused write would hold up the reads behind it on a shared link.
		l.server.unsharedUntil = s.relay.now() + time.Duration(min(resp.Number(word(r, 2)), 60_000))*time.Millisecond
	case command.Reset:
		s.redirectTo(nil)
		s.state, s.tx, s.watch, s.trackingCommands = state{}, nil, watch{}, nil
		s.admitted, s.multiWorks, s.waitWorks, s.replyOff, s.skip = false, false, false, false, false
	}
}

func (s *session) hello(words [][]byte) {
	if len(words) > 1 {
		s.state.resp3, s.state.knownKey = string(words[1]) == "3", ""
	}
	for i := 2; i < len(words); i++ {
		if command.Equal(words[i], "auth") && i+2 < len(words) {
			s.state.logIn(words[i+1], words[i+2])
			s.multiWorks, s.waitWorks, i = false, false, i+2
		} else if command.Equal(words[i], "setname") && i+1 < len(words) {
			s.state.set([]byte("client"), []byte("setname"), words[i+1])
			i++
		}
	}
}

// subscribed takes one confirmation. There is one for each channel that is named or, with none, for each that is left.
func (s *session) subscribed(l *link, r *request, frame []byte) {
	family, subscribed, rest := parseConfirmation(frame)
	if family < 0 {
		return
	}
	if r.replies == 0 {
		if r.replies = r.words - 1; r.replies == 0 {
			r.replies = max(len(s.state.channels[family]), 1)
		}
	}
	r.replies--
	l.last = r.replies == 0
	switch kind, channel := rest.Next(); kind {
	case 0:
		s.state.opaque = true
	case '$':
		s.state.subscribe(family, channel, subscribed)
	}
}

// word returns one of a request's words, or nil.
func word(r *request, index int) []byte {
	c := resp.Cursor(r.raw)
	for range index + 1 {
		c.Next()
	}
	return c.Text()
}

// replyMode returns what CLIENT REPLY asks for, or "" if Redis would refuse it.
func replyMode(r *request) string {
	for _, mode := range []string{"on", "off", "skip"} {
		if r.words == 3 && command.Equal(word(r, 2), mode) {
			return mode
		}
	}
	return ""
}

// helloID returns the client id in a reply to HELLO, or 0.
func helloID(reply []byte) int64 {
	c := resp.Cursor(reply)
	for c.Next(); len(c) > 0; c.Skip() {
		if string(c.Text()) == "id" {
			return max(resp.Number(c.Text()), 0)
		}
	}
	return 0
}
