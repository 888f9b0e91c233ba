package relay

import (
	"bytes"

	"regent/gateway/internal/command"
	"regent/gateway/internal/resp"
)

var (
	replyQueued = []byte("+QUEUED\r\n")
	// plainInTransaction stands for each queued command whose reply needs no interpreting.
	plainInTransaction = request{info: command.Info{Traits: command.Read}}
)

// watch is a session's WATCH. One that was set on a link which is gone is broken, and makes the next EXEC return null.
type watch struct {
	watching, watchBroken bool
}

// transaction is an open MULTI.
type transaction struct {
	// commands has the count commands that Redis has queued, to be queued again on a new link. lost means that they cannot be.
	commands []byte
	count    int
	lost     bool
	// special has those that change state, by their place, and specialSize the memory that they take.
	special     map[int]*request
	specialSize int
	// writes means that one of them may write, and spoilt that Redis has refused one and so will refuse the EXEC.
	writes, spoilt bool
	// outcome, if set, is what EXEC gets. No server knows of the transaction then, and the gateway answers its commands.
	outcome []byte
	// read counts the replies that have been unfolded.
	read int
}

func (tx *transaction) size() int { return cap(tx.commands) + tx.specialSize }

// record takes Redis's answer to a command inside the transaction.
func (tx *transaction) record(r *request, reply []byte, limit int) {
	if !bytes.Equal(reply, replyQueued) {
		harmless := bytes.Contains(reply, []byte("can not be nested")) || bytes.Contains(reply, []byte("WATCH inside MULTI"))
		tx.spoilt = tx.spoilt || !harmless
		return
	}
	kind := r.info.Kind
	// A cursor or a client id is good for one server only.
	bound := r.rewritten != nil && kind != command.ReplyMode
	if tx.lost = tx.lost || r.streamed || bound || tx.size()+len(r.raw) > limit; tx.lost {
		tx.commands = nil
	} else if r.rewritten != nil {
		tx.commands = append(tx.commands, r.rewritten...)
	} else {
		tx.commands = append(tx.commands, r.raw...)
	}
	if optional := kind == command.Eval || kind == command.EvalSHA || kind == command.Blocking; kind != command.Plain && kind != command.Wait && (!optional || !tx.lost) {
		if tx.special == nil {
			tx.special = map[int]*request{}
		}
		tx.special[tx.count], tx.specialSize = r, tx.specialSize+r.size()
	}
	tx.count++
	tx.writes = tx.writes || r.writes()
}

// next returns the command that the next of EXEC's replies belongs to.
func (tx *transaction) next() *request {
	if r := tx.special[tx.read]; r != nil {
		return r
	}
	return &plainInTransaction
}

// advance reports whether there are more replies.
func (tx *transaction) advance() bool {
	tx.read++
	return tx.read < tx.count
}

// executed takes the reply to an EXEC. Its elements are read one by one if any changes state, or if messages may come among
// them, which Redis does not count. It then returns the length of the header.
func (s *session) executed(l *link, frame []byte) (header int) {
	tx := s.tx
	if tx == nil {
		return 0
	}
	s.tx, s.watch, s.state.caching = nil, watch{}, nil
	c := resp.Cursor(frame)
	if kind, count := c.Next(); kind != '*' || resp.Number(count) != int64(tx.count) || tx.count == 0 {
		return 0
	}
	if tx.writes {
		s.wrote(l)
	}
	if len(tx.special) == 0 && !s.standing() && !s.state.monitor {
		return 0
	}
	l.unfolding = tx
	return len(frame) - len(c)
}

// abort makes the gateway answer for the transaction from now on. The caller sees to it that Redis forgets it.
func (tx *transaction) abort(why string) {
	if tx.outcome == nil || tx.outcome[0] != '-' {
		*tx = transaction{outcome: []byte("-EXECABORT Transaction discarded because " + why + "\r\n")}
	}
}

// strandTransaction settles an open transaction whose link is gone, unless it can be queued again.
func (s *session) strandTransaction() {
	s.watch = watch{watchBroken: s.watchBroken || s.watching}
	switch tx := s.tx; {
	case tx == nil || tx.outcome != nil:
	case tx.spoilt:
		tx.abort("of previous errors.")
	case s.watchBroken:
		*tx = transaction{outcome: s.null()}
	case tx.lost:
		tx.abort("the master changed, and the gateway could not keep its commands; run it again")
	}
}

func (s *session) null() []byte {
	if s.state.resp3 {
		return []byte("_\r\n")
	}
	return []byte("*-1\r\n")
}

// answerInTransaction answers a request that is not to be sent, if it has to do with a transaction. Those of a failed pipeline
// get their usual replies, and EXEC tells the truth: it may be in doubt, and then so is each of them.
func (s *session) answerInTransaction(r *request) bool {
	kind, f := r.info.Kind, r.failure
	loud := f != nil && !r.quiet
	if s.tx == nil {
		switch {
		case loud:
			return false
		case kind == command.Multi && r.words == 1:
			if s.tx = (&transaction{outcome: s.null()}); f != nil {
				s.tx.abort(f.text)
			}
		case kind == command.Watch:
			s.watchBroken = true
		case kind == command.Unwatch:
			s.endTransaction()
		default:
			return false
		}
		s.answer(replyOK)
		return true
	}
	if f != nil {
		known := s.tx.outcome == nil
		if s.tx.abort(f.text); known {
			s.dropOwn()
		}
	}
	reply := replyQueued
	switch {
	case s.closed:
		return true
	case kind == command.Exec:
		if reply = s.tx.outcome; loud {
			reply = s.relay.count(f)
		}
		s.endTransaction()
	case kind == command.Discard:
		reply = replyOK
		s.endTransaction()
	case loud:
		return false
	case kind == command.Multi:
		reply = []byte("-ERR MULTI calls can not be nested\r\n")
	case kind == command.Watch:
		reply = []byte("-ERR WATCH inside MULTI is not allowed\r\n")
	}
	if !s.closed {
		s.answer(reply)
	}
	return true
}

// endTransaction also has Redis forget any keys that have been watched since the watch was broken.
func (s *session) endTransaction() {
	if s.tx, s.state.caching = nil, nil; s.watching {
		s.dropOwn()
	}
	s.watch = watch{}
}
