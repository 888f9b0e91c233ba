package relay

import (
	"maps"
	"slices"

	"regent/gateway/internal/resp"
)

// restore gives a new link the state that it is to have. login is the gateway's, for a side link.
func (l *link) restore(login []string) {
	switch l.use {
	case side:
		if len(login) > 0 {
			l.call(l.restoring, login...)
		}
	case shared:
		for _, raw := range l.login {
			l.callRaw(raw, 1, l.restoring)
		}
	default:
		l.owner.restoreLogin(l)
		l.owner.restoreRest(l)
		return
	}
	l.restored = true
}

// turnsAway reports whether a reply on a link that is being set up says nothing of the client, so that a later try may succeed.
func turnsAway(reply []byte) bool {
	return resp.FailedWith(reply, "BUSY", "LOADING", "MASTERDOWN", "READONLY", "ERR max number")
}

// restoring takes the reply to a command that Redis has accepted before.
func (l *link) restoring(reply []byte) {
	if !resp.Failed(reply) {
		return
	}
	switch r := l.server.relay; l.use {
	case side:
		l.fail()
	case own:
		l.owner.giveUp("Redis answers " + errorCode(reply) + " to its login or state")
	default:
		// Each then tries for itself.
		for _, s := range r.waiting {
			s.pinned = s.pinned || s.state.key() == l.key
		}
		l.fail()
		r.wake()
	}
}

// giveUp closes a session whose state cannot be restored, since its commands would run as it does not mean them to.
func (s *session) giveUp(why string) {
	s.relay.counts.Dropped++
	s.relay.Log.Info("closed a client whose connection cannot be restored", "client", s.peer.String(), "cause", why)
	s.close()
}

func (s *session) restoreLogin(l *link) {
	for _, raw := range s.state.loginCommands() {
		l.callRaw(raw, 1, l.restoring)
	}
	for _, setting := range s.state.settings {
		l.callRaw(setting.raw, 1, func(reply []byte) {
			// A name is not worth a connection, and the next master may be too old to know SETINFO.
			if s.state.special {
				l.restoring(reply)
			}
		})
	}
	if s.admitted {
		l.identify()
	}
}

// restoreRest waits, if it must, until the session that gets this one's invalidations has an id on the same server.
func (s *session) restoreRest(l *link) {
	if l.restored || l.closed || l.socket == nil {
		return
	}
	if !s.restoreTracking(l) {
		l.uncount()
		return
	}
	l.restored = true
	for family, channels := range s.state.channels {
		for batch := range slices.Chunk(slices.Sorted(maps.Keys(channels)), 256) {
			l.callRaw(resp.AppendCommand(nil, append([]string{subscribeCommands[family]}, batch...)...), len(batch), l.restoring)
		}
	}
	if s.state.caching != nil {
		l.callRaw(s.state.caching, 1, l.restoring)
	}
	if tx := s.tx; tx != nil && tx.outcome == nil {
		l.callRaw(append(resp.AppendCommand(nil, "MULTI"), tx.commands...), tx.count+1, func(reply []byte) {
			if resp.Failed(reply) {
				tx.abort("the new master answers one of its commands with " + errorCode(reply))
				s.dropOwn()
				s.advance()
			}
		})
	}
	l.checkReady()
}

// identify learns the link's client id from HELLO, which unlike CLIENT ID no user can be denied.
func (l *link) identify() {
	l.identified = true
	l.call(func(reply []byte) {
		if l.id = helloID(reply); l.use == own {
			l.owner.tellFollowers()
		}
	}, "HELLO")
}

// standing reports whether the session needs a link even while it sends nothing.
func (s *session) standing() bool {
	return s.state.subscriptions > 0 || s.trackingCommands != nil || len(s.followers) > 0
}

// stand gets a link for a session that is standing and has none.
func (s *session) stand() {
	if sv := s.relay.serverFor(s); sv == nil || s.privateLink(&s.own, own, sv) == nil {
		s.list()
	}
}

func (s *session) ownReady() {
	if s.queue.size == 0 {
		s.waitingSince = 0
	}
	if s.trackingCommands != nil {
		s.recipient().invalidate()
	}
	s.relay.restored(s)
}

// dropOwn closes the session's own link, on which it has nothing in flight.
func (s *session) dropOwn() {
	if l := s.own; l != nil {
		l.close()
		s.lostOwn(l)
	}
}

func (s *session) lostOwn(l *link) {
	s.own = nil
	if s.state.opaque || l.large && l.sink == s {
		s.giveUp("it was in a state that cannot be repeated, such as MONITOR or the middle of a large reply")
		return
	}
	s.strandTransaction()
	s.wroteElsewhere = s.wroteElsewhere || s.wroteOnOwn
	if l.server.retired {
		// It may not need one again, and thousands of clients dialling at once would draw the failover out.
		s.pinned, s.hasShared = false, false
	}
	s.redirectAgain(l)
}
