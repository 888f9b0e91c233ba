package relay

import "time"

// A probe and a barrier are each a question to the server whose answer vouches for all that had arrived on some links
// before it was asked. One of each is out at a time, for all the links that wanted one meanwhile.

// mark is how far a link is vouched for, as a count of what it has received.
type mark struct {
	passed, covering int64
	wanted           bool
}

func probed(l *link) *mark    { return &l.probed }
func confirmed(l *link) *mark { return &l.confirmed }

// round is a server's probes, or its barriers.
type round struct {
	busy bool
	sent time.Duration
	// covered are the links for which the question that is out was asked, and waiting those that want the next.
	covered, waiting []*link
}

func (q *round) want(l *link, m *mark) {
	if !m.wanted && m.covering < l.received {
		m.wanted, q.waiting = true, append(q.waiting, l)
	}
}

func (q *round) begin(now time.Duration, of func(*link) *mark) {
	q.busy, q.sent, q.covered, q.waiting = true, now, q.waiting, nil
	for _, l := range q.covered {
		of(l).covering, of(l).wanted = l.received, false
	}
}

// pass stays busy until the links have gone on, so that the next question covers all that they still hold.
func (q *round) pass(of func(*link) *mark) {
	for _, l := range q.covered {
		of(l).passed = max(of(l).passed, of(l).covering)
		l.review()
	}
	q.busy, q.covered = false, nil
}

// fail leaves the links to the next question.
func (q *round) fail(of func(*link) *mark) {
	for _, l := range q.covered {
		if of(l).covering = of(l).passed; !l.closed {
			q.want(l, of(l))
		}
	}
	q.busy, q.covered = false, nil
}
