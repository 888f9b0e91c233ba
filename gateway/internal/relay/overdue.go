package relay

import (
	"time"

	"regent/gateway/internal/command"
)

const (
	// stuckAfter is how long a shared link may be passed over before it gets no new commands.
	stuckAfter = 50 * time.Millisecond
	// sharedGrace is how long a client that takes nothing may hold up a shared link.
	sharedGrace = 200 * time.Millisecond
)

// passedOver returns for how long the server has answered probes while the link has had no reply to pass on. That happens
// to a write during a pause, to a reply without its barrier, and on a connection that has died alone.
func (l *link) passedOver() time.Duration {
	head := l.flight.head()
	if head == nil || !l.ready {
		return 0
	}
	return l.server.history.asked - max(l.progressed, head.since)
}

func (l *link) stuck() bool { return l.passedOver() > stuckAfter }

// tick gives up what has gone unanswered for too long. A write must be given up before its client times out and sends it
// again. A read may simply be slow, and would be no faster a second time, so it stays for as long as the server is silent.
func (l *link) tick() {
	r, head := l.server.relay, l.flight.head()
	switch s := l.throttledBy; {
	case s != nil && l.use == shared && r.now()-max(s.took, l.progressed) > sharedGrace:
		s.drop("it takes no replies, and holds up other clients")
	case s != nil:
		l.pace()
	case head == nil || head.partial:
	case head.blocks():
		// Its client is patient, and giving up a reply that has arrived could lose an element.
		if l.held && r.now()-l.heldSince > r.MaxWait {
			l.fail()
		}
	case l.passedOver() > r.DoubtAfter && (l.use == shared || l.held && r.now()-l.heldSince > r.DoubtAfter):
		l.fail()
	case r.now()-max(l.progressed, head.since) >= r.DoubtAfter-tickEvery:
		l.giveUpWrites()
	}
}

func (l *link) giveUpWrites() {
	var writers []*session
	for r := range l.flight.all {
		if r.session != nil && r.writes() {
			writers = append(writers, r.session)
		}
	}
	if len(writers) == 0 {
		return
	}
	if l.use != shared {
		l.fail()
		return
	}
	l.leavePool()
	l.markRefused()
	for _, s := range writers {
		if s.sent > 0 && s.on == l {
			l.disown(s)
			s.recover(l)
			s.advance()
		}
	}
}

// disown leaves the places of a session's requests to replies that nobody wants.
func (l *link) disown(s *session) {
	for i := range l.flight.size {
		if slot := l.flight.slot(i); (*slot).session == s {
			*slot = &request{info: command.Info{Traits: command.Read | command.Dataless}, since: (*slot).since}
		}
	}
}
