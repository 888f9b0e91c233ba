package relay

import (
	"strings"

	"regent/gateway/internal/command"
	"regent/gateway/internal/resp"
)

// confirmation is what WAIT has to know of a session's writes. Redis's WAIT covers only those of its own connection, and on
// a new one it succeeds at once.
type confirmation struct {
	// wroteElsewhere means that some were not made on the present own link. WAIT then runs on a side link, after a PUBLISH.
	wroteOnOwn, wroteElsewhere bool
	// unconfirmed means that there are writes since the last WAIT that found enough replicas, the first of them in that era.
	unconfirmed bool
	era         int
	// waitWorks means that Redis has accepted a WAIT under the present login.
	waitWorks bool
}

// waitsElsewhere reports whether a request is a WAIT that needs the side link. Redis refuses one with too few words anywhere.
func (s *session) waitsElsewhere(r *request) bool {
	return r.info.Kind == command.Wait && s.tx == nil && s.wroteElsewhere && r.words >= 3
}

// mayWait reports whether Redis would take a WAIT from the client itself. The gateway's login gives it no right that it lacks.
func (s *session) mayWait() bool {
	return s.waitWorks && (s.state.resp3 || s.state.subscriptions == 0)
}

// askToWait tries a WAIT for nothing on the session's own link. If Redis refuses that, the request gets the refusal.
func (s *session) askToWait(r *request, l *link) {
	words := []string{"WAIT", "0", "0"}
	if command.Equal(word(r, 0), "waitaof") {
		words = []string{string(word(r, 0)), "0", "0", "0"}
	}
	l.call(func(reply []byte) {
		if s.waitWorks = !resp.Failed(reply); !s.waitWorks {
			code, text, _ := strings.Cut(strings.TrimSuffix(string(reply[1:]), "\r\n"), " ")
			r.failure = &failure{code: code, text: text}
		}
	}, words...)
}

func (s *session) wrote(l *link) {
	if l.use == own {
		s.wroteOnOwn = true
	} else {
		s.wroteElsewhere = true
	}
	if !s.unconfirmed && !s.relay.Durable {
		s.unconfirmed, s.era = true, l.server.era
	}
}

// waited takes the reply to WAIT or WAITAOF, whose last number counts replicas. Fewer than it asked for, or than min-acks,
// leave the writes at risk, and the client is likely to ask again.
func (s *session) waited(r *request, reply []byte) {
	var replicas []byte
	for c := resp.Cursor(reply); len(c) > 0; {
		replicas = c.Text()
	}
	enough := max(resp.Number(word(r, r.words-2)), int64(s.relay.route.MinAcks), 1)
	s.unconfirmed = s.unconfirmed && resp.Number(replicas) < enough
}

// publishFor moves a side link's offset beyond all of the session's writes.
func (s *session) publishFor(r *request, l *link) {
	l.callRaw(publishBarrier, 1, func(reply []byte) {
		if r.block.published = l; resp.Failed(reply) {
			r.failure = &failure{code: codeNotRun, text: "this command did not run: Redis answers the gateway's own PUBLISH with " +
				errorCode(reply) + ", and WAIT would mean nothing without it; the gateway's user needs " + ownRules}
		}
	})
}

// confirmedByNone is the reply for a client whose writes may have been lost with a master.
func confirmedByNone(r *request) []byte {
	if command.Equal(word(r, 0), "waitaof") {
		return []byte("*2\r\n:0\r\n:0\r\n")
	}
	return []byte(":0\r\n")
}
