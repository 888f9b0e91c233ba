package failover_test

import (
	"encoding/json"
	"fmt"
	"regexp"
	"time"

	"regent/failover"
)

// This file models the coordinators around the real Watcher: a Raft log with one leader a term, verdicts
// that travel and expire, and jobs that take time, go unanswered, or arrive late behind a fence.

type node struct {
	w          *world
	name       string
	up, frozen bool
	// life changes with each start, which voids what the last one had scheduled.
	life    int
	watcher *failover.Watcher
	applied int
	// term is the term in which it believes that it leads, or 0.
	term       int
	committing bool
	reviewAt   time.Time
	verdicts   map[*node]heard
	conns      map[lane]*connection
	// visits has the latest visit to each address, stamps aside.
	visits map[string]*call
	// exhausted makes each of its visits fail on its own side.
	exhausted bool
	// deferred is what fell due while it was frozen.
	deferred []func()
}

type heard struct {
	failover.Verdict
	at time.Time
}

// lane tells a node's two connections to a server apart.
type lane struct {
	server *server
	stamps bool
}

type connection struct {
	lane
	run string
	// term is the term for which it is fenced, or 0.
	term   int
	closed bool
}

func (n *node) running() bool { return n.up && !n.frozen }

func (n *node) start() {
	n.up, n.term, n.committing, n.reviewAt = true, 0, false, time.Time{}
	n.life++
	n.verdicts, n.conns, n.visits = map[*node]heard{}, map[lane]*connection{}, map[string]*call{}
	n.applied = len(n.w.log)
	n.watcher = failover.NewWatcher(n.w.group(), n.w.origin, n.w.now)
}

func (n *node) kill() { n.up, n.frozen, n.deferred = false, false, nil }

func (n *node) thaw() {
	n.frozen = false
	for _, f := range n.deferred {
		n.after(n.w.latency(), f)
	}
	n.deferred = nil
}

// after runs f on the node, unless it has died by then.
func (n *node) after(delay time.Duration, f func()) {
	life := n.life
	n.w.after(delay, func() {
		switch {
		case !n.up || n.life != life:
		case n.frozen:
			n.deferred = append(n.deferred, f)
		default:
			f()
		}
	})
}

func (n *node) leads() bool {
	return n.term > 0 && n.w.leader == n && n.term == n.w.term && n.w.majority()
}

func (n *node) tick() {
	if n.term > 0 && !n.leads() {
		n.term = 0
		n.watcher.Lead(false, n.w.now)
	}
	n.catchUp()
	due := n.watcher.Due(n.w.load.OutOfTouch, n.w.now)
	review := due.Review != failover.Need{}
	// The queue of a busy node is taken at its worst: it gives a turn only when that can wait no longer.
	busy := n.w.load.Behind
	for _, need := range due.Visits {
		if need != (failover.Need{}) && (!busy || !n.w.now.Before(need.By)) {
			_, again := n.takeTurn(need.Priority)
			review = review || again
		}
	}
	if !busy && n.w.load.Groups <= 1 {
		if visited, _ := n.takeTurn(failover.Routine); visited {
			n.w.violate("%s had visits to make, and asked for no turn", n.name)
		}
	}
	n.await(due.Await)
	if review && busy && due.Review.By.After(n.w.now) {
		n.wake(due.Review.By)
	} else if review {
		n.review()
	}
}

func (n *node) takeTurn(priority failover.Priority) (visited, review bool) {
	jobs, review := n.watcher.ProbesAt(priority, n.w.load, n.w.now)
	redials := n.watcher.Dials(n.w.now).Redial
	n.dispatch(jobs)
	n.redial(redials)
	return n.stamp() || len(jobs)+len(redials) > 0, review
}

func (n *node) catchUp() {
	for n.applied < len(n.w.log) {
		n.watcher.Committed(n.w.log[n.applied], n.w.now)
		n.applied++
		n.wake(n.w.now)
	}
}

func (n *node) wake(at time.Time) {
	if at.IsZero() || n.reviewAt.After(n.w.now) && !at.Before(n.reviewAt) {
		return
	}
	n.reviewAt = at
	n.after(at.Sub(n.w.now), n.review)
}

func (n *node) circumstances() failover.Circumstances {
	c := failover.Circumstances{Voters: len(n.w.nodes), GatewaysBusy: n.w.gatewaysBusy, Owner: func(key string) string { return n.w.owners[key] }}
	for _, peer := range n.w.nodes {
		if h, ok := n.verdicts[peer]; ok && n.w.now.Sub(h.at) < 1500*time.Millisecond {
			c.Verdicts = append(c.Verdicts, h.Verdict)
		}
	}
	return c
}

func (n *node) assess() failover.Assessment { return n.watcher.Assess(n.circumstances(), n.w.now) }

func (n *node) review() {
	now := n.w.now
	verdict := n.watcher.Verdict(now)
	for _, peer := range n.w.nodes {
		if old := peer.verdicts[n]; peer != n && peer.running() {
			peer.verdicts[n] = heard{verdict, now}
			if old.Verdict != verdict {
				peer.wake(now.Add(n.w.latency()))
			}
		}
	}
	n.wake(n.watcher.Deadline(now))
	if n.term > 0 && !n.committing && (!n.w.repointingWaits || n.watcher.Urgency(now) != failover.Repoint) {
		n.carryOut(n.watcher.Decide(n.circumstances(), now))
		n.assess()
	}
	n.dispatch(n.watcher.Nudged(now))
	n.stamp()
}

func (n *node) carryOut(plan failover.Plan) {
	n.dispatch(plan.Jobs)
	n.wake(plan.Wake)
	if plan.Next == nil {
		return
	}
	n.committing = true
	term, version := n.term, n.applied
	// The entry may commit although the node dies or freezes before it learns so.
	n.w.after(2*n.w.latency(), func() {
		if term == n.w.term && n.w.majority() && version == len(n.w.log) {
			n.w.commit(stored(*plan.Next), plan)
		}
		n.after(0, func() {
			n.committing = false
			n.catchUp()
			n.wake(n.w.now.Add(time.Millisecond))
		})
	})
}

// stored returns g as the log gives it back.
func stored(g failover.Group) (out failover.Group) {
	text, err := json.Marshal(g)
	if err == nil {
		err = json.Unmarshal(text, &out)
	}
	if err != nil {
		panic(err)
	}
	return out
}

func (n *node) dispatch(jobs []failover.Job) {
	for _, job := range jobs {
		n.watcher.Sent(job.Addr, n.w.now)
		n.visits[job.Addr] = n.visit(job)
	}
}

func (n *node) visit(job failover.Job) *call {
	v := &call{node: n, job: job, term: n.term, deadline: n.w.now.Add(max(n.w.group().Settings.DownAfter, time.Second))}
	v.lane = lane{n.w.server(job.Addr), job.Stamp.ID != ""}
	// A node that freezes now wakes up with the command in hand.
	n.after(n.w.latency(), v.arrive)
	return v
}

func (n *node) stamp() bool {
	job, due := n.watcher.StampJob(n.w.now)
	if due {
		n.visit(job)
	}
	return due
}

func (n *node) redial(addrs []string) {
	for _, addr := range addrs {
		if v := n.visits[addr]; v.lost && !v.server.dark && !v.server.frozen && !n.w.isCut(n.name, addr) {
			v.lost = false
		}
	}
}

func (n *node) await(addrs []string) {
	for _, addr := range addrs {
		if s := n.w.server(addr); s != nil {
			s.awaitedBy, s.awaitedUntil = n, n.w.now.Add(failover.Tick)
		}
	}
}

// nudge has addr probed in a moment.
func (n *node) nudge(addr string) {
	n.after(n.w.latency(), func() {
		n.watcher.Nudge(addr)
		n.dispatch(n.watcher.Nudged(n.w.now))
	})
}

type call struct {
	*node
	job failover.Job
	lane
	term          int
	deadline      time.Time
	life          int
	conn          *connection
	replied, lost bool
}

func (v *call) arrive() {
	w, s := v.w, v.server
	if v.life == 0 {
		v.life, v.conn = v.node.life, v.conns[v.lane]
	}
	switch {
	case v.exhausted:
		v.reply(failover.Reply{Status: failover.Local, Detail: "too many open files"})
	case s != nil && (w.isCut(v.name, s.addr) || s.frozen || s.dark || v.lost || v.stamps && s.up && w.now.Before(s.pausedUntil)):
		// What was sent to a host that is off is not sent again before the visit gives up.
		v.lost = v.lost || s.dark
		// It times out, but a command that has reached a frozen server still runs when that thaws.
		if !v.replied && !w.now.Before(v.deadline) {
			v.reply(failover.Reply{Status: failover.Silent})
		}
		if !v.replied || s.frozen && v.job.RunID != "" {
			w.after(20*time.Millisecond, v.arrive)
		}
	case s == nil || !s.up:
		v.reply(failover.Reply{Status: failover.Refused})
	default:
		v.serve()
	}
}

var zeroFields = regexp.MustCompile(`\w+:(false|0|0s|\{ID: Offset:0\}|)[ }]`)

func (v *call) serve() {
	s, c := v.server, v.conn
	if c == nil || c.closed || c.run != s.run {
		if v.replied || v.life != v.node.life {
			return
		}
		if c != nil {
			v.job.Commands = failover.Commands{}
		}
		c = &connection{lane: v.lane, run: s.run}
		v.conns[v.lane], v.job.Info = c, true
	}
	if v.job.Fence && c.term != v.term && v.term == v.node.term && v.leads() && !v.replied && v.running() {
		for _, other := range v.w.fenced {
			other.closed = other.closed || other.server == s && (other.term < v.term || other.lane == v.lane)
		}
		c.term, c.closed = v.term, false
		v.w.fenced = append(v.w.fenced, c)
	}
	r := failover.Reply{Status: failover.Answered, Fenced: v.term > 0 && c.term == v.term}
	if r.Fenced && v.job.RunID == s.run {
		if v.w.verbose {
			v.w.logf("%s tells %s %s", v.name, s.addr, zeroFields.ReplaceAllString(fmt.Sprintf("%+v ", v.job.Commands), ""))
		}
		r.Refusals, r.Done = s.obey(v.job.Commands)
	}
	if v.job.Info {
		v.w.read(v.node, s)
		r.Sample = s.info(v.job)
	}
	v.reply(r)
}

func (v *call) reply(r failover.Reply) {
	if v.replied || v.life != v.node.life {
		return
	}
	v.replied = true
	if r.Status != failover.Answered {
		delete(v.conns, v.lane)
	}
	v.after(v.w.latency(), func() {
		r.Fenced = r.Fenced && v.term == v.node.term
		if v.stamps && v.watcher.Stamped(r, v.w.now) || !v.stamps && v.watcher.Observe(v.job.Addr, r, v.w.now) {
			v.review()
		}
	})
}
