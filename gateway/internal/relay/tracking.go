package relay

import (
	"cmp"
	"slices"
	"strconv"

	"regent/gateway/internal/command"
	"regent/gateway/internal/resp"
)

const (
	invalidationChannel = "__redis__:invalidate"
	// maxIDs is how many of the ids that it has been told a session can be named by. The first is never forgotten.
	maxIDs = 4
)

// tracking is a session's part in client-side caching.
type tracking struct {
	// trackingCommands are those that have turned it on, since each may add prefixes.
	trackingCommands [][][]byte
	// redirect gets this session's invalidations, and followers send it theirs.
	redirect  *session
	followers map[*session]struct{}
	// ids are the client ids that the client has been told, by which another may name it.
	ids []int64
	// askedID means that it has sent CLIENT ID, and so is more likely to be named than one that has only said HELLO.
	askedID, invalidationDue bool
}

func (s *session) told(l *link, id int64) {
	if id <= 0 {
		return
	}
	// Each master counts for itself, so another session may have been told the same by an earlier one.
	if other := s.relay.byID[id]; other == nil || s.askedID || !other.askedID && !other.standing() {
		s.relay.byID[id] = s
	}
	if l.id = id; slices.Contains(s.ids, id) {
		return
	}
	if len(s.ids) == maxIDs {
		s.forgetID(s.ids[1])
		s.ids = slices.Delete(s.ids, 1, 2)
	}
	s.ids = append(s.ids, id)
}

func (s *session) forgetID(id int64) {
	if s.relay.byID[id] == s {
		delete(s.relay.byID, id)
	}
}

func (s *session) forgetIDs() {
	for _, id := range s.ids {
		s.forgetID(id)
	}
	s.tellFollowers()
}

// redirectAt returns where CLIENT TRACKING has the id of its REDIRECT, or 0.
func redirectAt(words [][]byte) int {
	for i := 3; i < len(words)-1; i++ {
		if command.Equal(words[i], "redirect") {
			return i + 1
		} else if command.Equal(words[i], "prefix") {
			i++
		}
	}
	return 0
}

func withRedirect(words [][]byte, id int64) []byte {
	if at := redirectAt(words); at > 0 {
		words = slices.Clone(words)
		words[at] = strconv.AppendInt(nil, id, 10)
	}
	return resp.AppendCommand(nil, words...)
}

// named returns the session that CLIENT TRACKING redirects to, if that is one of this relay's.
func (s *session) named(words [][]byte) *session {
	if at := redirectAt(words); at > 0 {
		return s.relay.byID[resp.Number(words[at])]
	}
	return nil
}

// idOn returns the session's client id on a server, or 0 if it has none there yet.
func (s *session) idOn(sv *server) int64 {
	if s.own == nil || s.own.server != sv || s.own.ended {
		return 0
	}
	return s.own.id
}

// prepareTracking gives REDIRECT the id that the named session has now, and reports whether it has one.
func (s *session) prepareTracking(r *request, l *link) bool {
	words := resp.Words(r.raw)
	target := s.named(words)
	if target == nil || !s.admitted && l.server.locked {
		return true
	}
	if id := target.idOn(l.server); id != 0 {
		r.rewritten, target.pinned = withRedirect(words, id), true
		return true
	}
	if s.trackingCommands == nil {
		s.redirectTo(target)
	}
	target.advance()
	return false
}

func (s *session) track(words [][]byte) {
	for _, old := range s.trackingCommands {
		if slices.EqualFunc(old, words, slices.Equal) {
			s.redirectTo(s.named(words))
			return
		}
	}
	if !command.Equal(words[2], "on") {
		s.trackingCommands = nil
		s.redirectTo(nil)
		return
	}
	s.redirectTo(s.named(words))
	if s.state.opaque = s.state.opaque || len(s.trackingCommands) == maxSettings; !s.state.opaque {
		s.trackingCommands = append(s.trackingCommands, words)
	}
}

func (s *session) redirectTo(target *session) {
	if s.redirect != nil {
		delete(s.redirect.followers, s)
	}
	if s.redirect = target; target != nil {
		if target.followers == nil {
			target.followers = map[*session]struct{}{}
		}
		target.followers[s] = struct{}{}
	}
}

// restoreTracking reports false if the link has to wait, or the session has been closed.
func (s *session) restoreTracking(l *link) bool {
	if len(s.trackingCommands) == 0 {
		return true
	}
	var id int64
	if s.redirect != nil && !s.redirect.closed {
		if id = s.redirect.idOn(l.server); id == 0 {
			return false
		}
	} else if redirectAt(s.trackingCommands[len(s.trackingCommands)-1]) > 0 {
		s.giveUp("its invalidations go to a client that is closed, or is not this gateway's")
		return false
	}
	for _, words := range s.trackingCommands {
		if at := redirectAt(words); at > 0 && id == 0 {
			words = slices.Delete(slices.Clone(words), at-1, at+1)
		}
		l.callRaw(withRedirect(words, id), 1, l.restoring)
	}
	return true
}

// tellFollowers is for when the session has a new id, or has been closed.
func (s *session) tellFollowers() {
	for f := range s.followers {
		if f.own != nil {
			f.restoreRest(f.own)
		}
		f.advance()
	}
}

// redirectAgain has the followers start afresh, if they still send their invalidations to a link that is gone.
func (s *session) redirectAgain(gone *link) {
	for f := range s.followers {
		if l := f.own; l != nil && l.server == gone.server && l.restored && f.trackingCommands != nil && !l.ended {
			l.cut()
		}
	}
}

func (s *session) recipient() *session { return cmp.Or(s.redirect, s) }

// invalidate tells the client to empty its cache, since the new link tracks none of what that holds.
func (s *session) invalidate() {
	if s.invalidationDue = s.own != nil && (s.own.large || s.own.unfolding != nil); s.invalidationDue {
		return
	}
	if s.state.resp3 {
		s.socket.Write([]byte(">2\r\n$10\r\ninvalidate\r\n_\r\n"))
	} else if s.state.subscriptions > 0 {
		s.socket.Write(append(resp.AppendBulk([]byte("*3\r\n$7\r\nmessage\r\n"), invalidationChannel), "$-1\r\n"...))
	}
}
