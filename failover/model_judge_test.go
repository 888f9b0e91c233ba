package failover_test

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"regent/failover"
)

// judge holds the guarantees against what really happened. It knows who made each write, when, and which
// servers have it. It compares no offset or stamp, and reads from the record only what Regent has done.
type judge struct {
	violation string
	written   int
	origins   [maxWrites]origin
	processes map[string]*process
	// line has the writes of the masters on record that no failover has given up, and confirmed those that
	// min-acks replicas acknowledged.
	line, confirmed writes
	// filed has the writes that a master lacked when it came back from its own file and was kept.
	filed writes
	// givenUp has the writes that were made before an operator's last force.
	givenUp writes
	// masterRun is the process on record as the master.
	masterRun string
	// fileServedAt is when a process that came from a file was last made the master, and replicaServedAt
	// when one that had been replicating was.
	fileServedAt, replicaServedAt time.Time
	// served has the servers that have been a master with Regent's knowledge.
	served map[*server]bool
	// reachableSince is since when the leader has been able to read a server, and to act on it.
	reachableSince map[*server]time.Time
	// lagging is for how long the leader has been able to see a replica lack a write of the serving master.
	lagging map[*server]time.Duration
	// outOfStep has the servers that were not replicating when the master on record last served.
	outOfStep map[*server]bool
	// operator is why an operator had to step in, or "".
	operator string
}

// origin is where a write came from.
type origin struct {
	by *process
	at time.Time
	// named means that it went to the master on record. hidden means that some node could not reach that
	// master, and unwatched that there was no leader or the group was paused.
	named, hidden, unwatched bool
	// unseenAck means that a replica confirmed it which no leader had read, or which had forgotten in a restart
	// that it was taken from this master.
	unseenAck bool
}

// process is one run of a server.
type process struct {
	server *server
	// loaded is what it started with, and fromFile means that no replication id came with that.
	loaded   writes
	fromFile bool
	// copied is what it got from a master that had restarted and was not on record, and so has no known id either.
	copied writes
	// firstWrite and lastWrite span the writes that it took from clients.
	firstWrite, lastWrite time.Time
	// namedAt is when it last went on record as the master.
	namedAt        time.Time
	seen, promoted bool
	// source is the process that a coordinator last told it to copy.
	source string
	// adopted means that an operator has given its data up.
	adopted bool
}

const (
	// second is "about a second": the time between two stamps or samples, and between a file's flushes.
	second = 2500 * time.Millisecond
	// reaction is how long the leader may take to park a server that it can reach.
	reaction = 1500 * time.Millisecond
)

func newJudge() judge {
	return judge{
		processes: map[string]*process{}, served: map[*server]bool{}, outOfStep: map[*server]bool{},
		reachableSince: map[*server]time.Time{}, lagging: map[*server]time.Duration{},
	}
}

func (w *world) violate(format string, args ...any) {
	if w.violation == "" {
		w.violation = fmt.Sprintf(format, args...)
		w.logf("VIOLATION %s", w.violation)
	}
}

func (w *world) restarted(s *server) {
	w.processes[s.run] = &process{server: s, loaded: s.data, fromFile: s.id == "" && s.data.count() > 0}
	delete(w.lagging, s)
}

func (w *world) read(n *node, s *server) {
	w.processes[s.run].seen = w.processes[s.run].seen || n == w.leader
}

func (w *world) promoted(s *server) { w.processes[s.run].promoted, w.served[s] = true, true }
func (w *world) leaderChanged()     { clear(w.reachableSince); clear(w.lagging) }

func (w *world) watched() bool {
	return w.leader != nil && w.leader.running() && w.leader.leads() && !w.group().Paused
}

func (w *world) accepted(s *server, n int) {
	p := w.processes[s.run]
	if p.lastWrite = w.now; p.firstWrite.IsZero() {
		p.firstWrite = w.now
	}
	w.origins[n] = origin{
		by: p, at: w.now, named: s.run == w.masterRun || w.masterRun == "", unwatched: !w.watched(),
		hidden: slices.ContainsFunc(w.nodes, func(n *node) bool { return w.isCut(n.name, s.addr) }),
	}
	if w.origins[n].named {
		w.line.add(n)
	}
}

func (w *world) confirmedBy(s *server, n int) {
	w.confirmed.add(n)
	w.origins[n].unseenAck = slices.ContainsFunc(s.replicas(), func(r *server) bool {
		return !w.processes[r.run].seen || !w.origins[n].named && (!r.canSave || r.regenerated != nil)
	})
}

// told is called as a coordinator points s at addr.
func (w *world) told(s *server, addr string) {
	p, upstream := w.processes[s.run], w.server(addr)
	switch p.source = ""; {
	case upstream == s:
		w.violate("%s is pointed at itself", s.addr)
	case upstream != nil && upstream.up && w.now.Sub(upstream.booted) > 300*time.Millisecond:
		// Otherwise it died after it was read.
		p.source = upstream.run
	}
}

// overwritten is called as s drops its data to copy upstream. This is the first condition: a write that
// some server still had is never destroyed by Regent's doing, beyond the stated bounds or a force.
func (w *world) overwritten(s, upstream *server) {
	w.logf("%s copies %s in full", s.addr, upstream.addr)
	p := w.processes[s.run]
	lost := s.keys().without(upstream.data).without(w.expired).without(w.givenUp)
	root := upstream
	for range w.servers {
		root = cmp.Or(w.resolve(root.following), root)
	}
	preventable := w.reached(s, reaction) && w.reached(root, reaction)
	if !p.adopted && (p.source == upstream.run || preventable) {
		if beyond := w.beyondBounds(lost, s, upstream); beyond.count() > 0 {
			w.violate("condition 1: %s is made to copy %s, which destroys %v (%d confirmed)", s.addr, upstream.addr, beyond, beyond.and(w.confirmed).count())
		}
	}
	p.adopted, p.fromFile, p.loaded = false, false, writes{}
	if p.copied = (writes{}); upstream.master() && upstream.run != w.masterRun {
		p.copied = w.processes[upstream.run].loaded
	}
	for _, other := range w.servers {
		// Whoever was told to copy s was told so for the data that it had.
		if q := w.processes[other.run]; other == s || q.source == s.run {
			q.source = ""
		}
	}
}

// beyondBounds returns those of the writes on s whose loss the manual does not allow for.
func (w *world) beyondBounds(lost writes, s, upstream *server) (beyond writes) {
	maxLoss, maxLossBytes := w.group().Settings.LossBounds()
	holder := w.processes[s.run]
	var tail writes
	firstLost := map[*process]time.Time{}
	for n := range lost.all() {
		o := w.origins[n]
		if o.by == nil {
			beyond.add(n)
			continue
		}
		if firstLost[o.by].IsZero() {
			firstLost[o.by] = o.at
		}
		reloaded, own := holder.loaded.has(n), o.by.server == s
		// An id is gone if this copy came from a file, or the master that took the write's place did.
		idLost := reloaded && holder.fromFile || w.fileServedAt.After(o.at) || w.processes[upstream.run].fromFile
		switch {
		case reloaded && (o.hidden || !o.named) && (holder.fromFile || !o.named):
			// The limit of a master that served unseen, and then restarted.
		case o.unwatched && reloaded && holder.fromFile && (!own || w.replicaServedAt.After(o.at)):
			// The limit of a file from a time when nobody stamped. The master's own yields only to a replica that never stopped.
		case w.confirmed.has(n) && !o.unseenAck && (!reloaded || !w.filed.has(n)):
			beyond.add(n)
		case !o.named && w.served[o.by.server] && o.by.lastWrite.Sub(o.by.firstWrite) <= maxLoss:
		case idLost && o.at.Sub(firstLost[o.by]) <= second:
		case own || holder.namedAt.After(o.at) || o.by.promoted && !o.named:
			tail.add(n)
		default:
			beyond.add(n)
		}
	}
	// A replaced master's tail is bounded in bytes, and by max-lag in what could be seen of it.
	var first, last time.Time
	for n := range tail.all() {
		if o := w.origins[n]; o.named && !o.hidden && !o.unwatched {
			if last = o.at; first.IsZero() {
				first = o.at
			}
		}
	}
	if int64(tail.count())*writeSize > maxLossBytes || last.Sub(first) > w.group().Settings.MaxLag+2*second {
		beyond = beyond.or(tail)
	}
	return beyond
}

func (w *world) reached(s *server, period time.Duration) bool {
	since := w.reachableSince[s]
	return !since.IsZero() && !since.Before(s.unchangedSince) && w.now.Sub(since) >= period
}

// watchReach is called on each tick.
func (w *world) watchReach() {
	for _, s := range w.servers {
		if !w.watched() || !s.running() || s.loading() || w.isCut(w.leader.name, s.addr) {
			delete(w.reachableSince, s)
		} else if !w.reached(s, 0) {
			w.reachableSince[s] = w.now
		}
	}
	master := w.master()
	serving := master != nil && w.reached(master, 0) && master.run == w.masterRun && master.master()
	for _, s := range w.servers {
		if serving {
			w.outOfStep[s] = s != master && (s.link != linkUp || !s.running() || w.now.Sub(s.ackedAt) > time.Second)
		}
		var oldest time.Time
		for n := range w.line.without(s.data).all() {
			oldest = w.origins[n].at
			break
		}
		switch maxLoss, _ := w.group().Settings.LossBounds(); {
		case oldest.IsZero() || w.now.Sub(oldest) < time.Second/2:
			delete(w.lagging, s)
		case serving && w.reached(s, 0):
			w.lagging[s] += failover.Tick
		case w.lagging[s] <= maxLoss+second:
			delete(w.lagging, s)
		}
	}
}

func (w *world) committed(old, g failover.Group, plan failover.Plan) {
	if g.Epoch < old.Epoch || g.Epoch == old.Epoch && g.Master != old.Master {
		w.violate("guarantee 1: epoch %d names %s after epoch %d named %s", g.Epoch, g.Master, old.Epoch, old.Master)
	}
	for _, r := range plan.Records {
		if r.Cause == "" || r.Reason == "" || r.Outcome == "aborted" && r.Detail == "" {
			w.violate("guarantee 7: a record gives no reason: %+v", r)
		}
	}
	if g.Change != nil && len(g.Change.Forced) > 0 {
		for n := range maxWrites {
			if n < w.written || w.origins[n].by == nil && slices.ContainsFunc(w.servers, func(s *server) bool { return s.data.has(n) }) {
				w.givenUp.add(n)
			}
		}
	}
	master := w.master()
	if master == nil {
		return
	}
	if c := g.Change; c != nil && g.Changes > old.Changes && (c.Cause == "lost-history" || c.Cause == "restart") && master.run == w.masterRun && master.master() {
		w.violate("a needless failover: %s", c.Reason)
	}
	if m := w.member(master); m.Proven && m.RunID != w.masterRun {
		w.installed(old, master, m.RunID)
	}
}

// installed is called when a process goes on record as the master.
func (w *world) installed(old failover.Group, master *server, run string) {
	w.masterRun, w.served[master] = run, true
	p := w.processes[run]
	if p.namedAt = w.now; p.fromFile {
		w.fileServedAt = w.now
	} else if p.loaded != master.data && p.promoted {
		w.replicaServedAt = w.now
	}
	if master.run != run {
		// It has restarted between its promotion and this commit.
		return
	}
	if p.fromFile && master.addr == old.Master {
		w.filed = w.filed.or(w.line.without(master.data))
	}
	if old.Tip != "" && !old.Paused {
		w.checkKept(old, master)
	}
	w.line = master.data
	clear(w.lagging)
}

// checkKept holds the guarantees on what a new master must have.
func (w *world) checkKept(old failover.Group, master *server) {
	c, p := old.Change, w.processes[master.run]
	maxLoss, _ := old.Settings.LossBounds()
	missing := w.line.without(master.data).without(w.givenUp).without(w.expired)
	retried := c != nil && slices.ContainsFunc(c.Steps, func(s failover.Step) bool { return s.Name == "retry" })
	if c != nil && c.Planned && !retried && c.Phase == "promote" && missing.count() > 0 {
		w.violate("guarantee 2: the switchover to %s loses %v", master.addr, missing)
	}
	if !p.firstWrite.IsZero() && w.now.Sub(master.booted) > maxLoss {
		// It has served since it restarted, and either choice would cost writes.
		return
	}
	// The master may have caught up from another replica since.
	stale := !slices.ContainsFunc(w.servers, func(s *server) bool {
		return s.data.and(w.line) == master.data.and(w.line) && w.lagging[s] <= maxLoss+second
	})
	if holder := w.server(old.Master); stale && w.member(holder).Quarantine == "" {
		held := holder.keys()
		if !holder.up {
			held = holder.snapshot.keys()
		}
		if held = held.and(missing); held.count() > 0 && (!holder.running() || w.isCut(w.leader.name, holder.addr)) {
			w.violate("guarantee 3: %s becomes the master after long lacking %v, which %s has", master.addr, held, holder.addr)
		}
	}
	for _, s := range w.servers {
		// Only a server that has not restarted since it had a write can be shown to have it.
		held := missing.and(s.keys()).without(w.processes[s.run].loaded).without(w.processes[s.run].copied)
		if !s.up || w.member(s).Quarantine != "" || held.count() == 0 {
			continue
		}
		if s.priority == 0 && master.keys().without(s.data).count() > 0 {
			// It may not be the master, and handing its data over would have cost the master's own.
			continue
		}
		for n := range held.all() {
			o := w.origins[n]
			if w.confirmed.has(n) && !o.unseenAck && !p.fromFile {
				w.violate("guarantee 4: %s becomes the master without the confirmed write %d, which %s has", master.addr, n, s.addr)
			}
			asked := c != nil && w.reached(s, w.now.Sub(chosenAt(c))+1200*time.Millisecond)
			if asked && !p.fromFile {
				w.violate("guarantee 3: %s becomes the master without %v, which %s has and could have been asked for", master.addr, held, s.addr)
			}
		}
	}
}

func chosenAt(c *failover.Change) (at time.Time) {
	for _, s := range c.Steps {
		if s.Name == "choose" {
			at = s.At
		}
	}
	return at
}

// mayNeedOperator is the second condition. It returns why a group that takes no writes after the faults have
// stopped is right to wait, or "".
func (w *world) mayNeedOperator() string {
	var left, quarantined int
	whole := false
	for _, s := range w.servers {
		switch {
		case s.gone:
		case w.member(s).Quarantine != "":
			quarantined++
		default:
			left++
			whole = whole || s.priority > 0 && w.line.without(s.data).count() == 0 && s.keys().count() > 0 && !w.outOfStep[s]
		}
	}
	switch {
	case w.anyGone() && !whole:
		return "a holder is gone for good, and only stale or priority-0 copies are left"
	case w.minAcks > 0 && w.anyGone():
		return "min-acks lacks its proof: a member is gone for good"
	case w.minAcks > 0 && quarantined > 0 && left <= w.minAcks:
		return "min-acks lacks its proof: too many replicas are kept in quarantine"
	}
	return ""
}
