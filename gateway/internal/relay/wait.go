package relay

import (
	"regent/gateway/internal/command"
	"regent/gateway/internal/resp"
)

// confirmation is what WAIT has to know of a session's writes. Redis's WAIT covers only those of its own connection, and on
// a new one it succeeds at once.
type confirmation struct {
	// wroteElsewhere means that some were not made on the present own link. WAIT then runs on a side link, after a PUBLISH.
	wroteOnOwn, wroteElsewhere bool
	// unconfirmed means that there are writes since the last WAIT that found a replica, the first of them in that era.
	unconfirmed bool
	era         int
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

// waited takes the reply to WAIT or WAITAOF, whose last number counts replicas.
func (s *session) waited(reply []byte) {
	var replicas []byte
	for c := resp.Cursor(reply); len(c) > 0; {
		replicas = c.Text()
	}
	s.unconfirmed = s.unconfirmed && resp.Number(replicas) <= 0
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
