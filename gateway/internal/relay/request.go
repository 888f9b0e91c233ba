package relay

import (
	"time"

	"regent/gateway/internal/command"
)

// request is a command on its way to Redis: a client's, or one of the gateway's own.
type request struct {
	// raw is the command, or the start of one that is streamed. rewritten, if set, is what was sent in its place.
	raw, rewritten []byte
	info           command.Info
	words          int
	// session is nil for the gateway's own, and for one whose reply nobody wants any more.
	session *session
	// then is given each reply to one of the gateway's own, or the start of a large one.
	then func(reply []byte)
	// replies is how many more are to come, where that is not just one.
	replies int

	// since is when it was queued, or last sent. end is the link's count of bytes after its last.
	since time.Duration
	end   int64
	// streamed is too large to keep, and partial has not all been received yet.
	streamed, partial bool
	// refused has a reply, not passed on, which shows that it did not run.
	refused bool
	// resent has been in flight on a shared link that was lost.
	resent bool
	// afterEmpty follows an empty request, which uses up a CLIENT REPLY SKIP.
	afterEmpty bool

	// failure, if set, is the error that it gets in place of being sent. In a transaction a quiet one shows only at EXEC.
	failure *failure
	quiet   bool
	// block is set once a command that may block has been taken up.
	block *block

	small [80]byte
}

func (r *request) writes() bool { return !r.info.Is(command.Read) }

func (r *request) size() int { return requestCost + len(r.raw) }

// newRequest and recycle keep the usual request from costing an allocation.
func (r *Relay) newRequest(s *session) *request {
	var req *request
	if last := len(r.spare) - 1; last >= 0 {
		req, r.spare = r.spare[last], r.spare[:last]
	} else {
		req = new(request)
	}
	if req.session = s; req.raw == nil {
		req.raw = req.small[:0]
	}
	return req
}

func (r *Relay) recycle(req *request) {
	if req.info.Kind == command.Plain && !req.streamed && cap(req.raw) <= 2<<10 && len(r.spare) < 4<<10 {
		*req = request{raw: req.raw[:0]}
		r.spare = append(r.spare, req)
	}
}

// queue is a ring of requests.
type queue struct {
	ring        []*request
	first, size int
}

func (q *queue) slot(i int) **request { return &q.ring[(q.first+i)&(len(q.ring)-1)] }

func (q *queue) at(i int) *request { return *q.slot(i) }

// head returns nil for an empty queue.
func (q *queue) head() *request {
	if q.size == 0 {
		return nil
	}
	return q.at(0)
}

func (q *queue) push(r *request) {
	if q.size == len(q.ring) {
		ring := make([]*request, max(2, 2*q.size))
		for i := range q.size {
			ring[i] = q.at(i)
		}
		q.ring, q.first = ring, 0
	}
	*q.slot(q.size) = r
	q.size++
}

func (q *queue) pop() {
	*q.slot(0) = nil
	q.first, q.size = (q.first+1)&(len(q.ring)-1), q.size-1
}

func (q *queue) all(yield func(*request) bool) {
	for i := 0; i < q.size && yield(q.at(i)); i++ {
	}
}
