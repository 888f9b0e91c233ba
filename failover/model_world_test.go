package failover_test

import (
	"container/heap"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"regent/failover"
)

// world is one group, its coordinators and its clients, on a virtual clock. The same seed gives the same run.
type world struct {
	rng         *rand.Rand
	origin, now time.Time
	agenda      agenda
	scheduled   int
	ids         int

	servers []*server
	nodes   []*node
	cuts    map[[2]string]bool
	fenced  []*connection
	owners  map[string]string
	// load is what else the nodes have to do. With repointingWaits, the leader never gets a turn for that.
	load            failover.Workload
	repointingWaits bool
	// gatewaysBusy is how many gateways have not said that they hold their commands.
	gatewaysBusy int

	log        []failover.Group
	records    []failover.Record
	events     []failover.Event
	term       int
	leader     *node
	electionAt time.Time
	// onCommit is called after each commit, for faults that strike between two phases.
	onCommit func(failover.Group)

	minAcks                           int
	syncDelay, pingPeriod, backlogTTL time.Duration
	writing                           bool
	// One write in expiring has a time to live, and one in flushing is FLUSHALL. Each is off at 0.
	expiring, flushing int
	expired            writes
	// faults counts those under way, and quarantines the copies that an operator had to give up.
	fullSyncs, faults, quarantines int

	judge
	verbose  bool
	timeline []string
}

type task struct {
	at    time.Duration
	order int
	run   func()
}

type agenda []task

func (a agenda) Len() int { return len(a) }
func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || a[i].at == a[j].at && a[i].order < a[j].order
}
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(x any)   { *a = append(*a, x.(task)) }
func (a *agenda) Pop() any {
	*a = (*a)[:len(*a)-1]
	return nil
}

// newWorld has a master and its replicas in step, and three nodes that have yet to hear of them.
func newWorld(seed uint64, replicas int, settings failover.Settings, verbose bool) *world {
	origin := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	w := &world{
		rng: rand.New(rand.NewPCG(seed, 0)), origin: origin, now: origin, cuts: map[[2]string]bool{}, verbose: verbose,
		minAcks: settings.MinAcks, syncDelay: 900 * time.Millisecond, pingPeriod: 10 * time.Second, backlogTTL: time.Hour, writing: true,
	}
	w.load = failover.Workload{Groups: 1}
	w.judge = newJudge()
	for i := range replicas + 1 {
		s := &server{w: w, addr: fmt.Sprintf("r%d:6379", i), priority: 100, canSave: true, backlogSize: 1000, hasClients: i == 0}
		if i > 0 {
			s.saved.following = w.servers[0].addr
		}
		s.start(0)
		s.dataset, s.backlogStart, s.ackedAt = dataset{id: "id0"}, 1, origin
		if i > 0 {
			s.link = linkUp
		}
		w.servers = append(w.servers, s)
	}
	w.log = []failover.Group{failover.NewGroup("g", settings, w.servers[0].addr)}
	for i := range 3 {
		n := &node{w: w, name: fmt.Sprintf("n%d", i)}
		n.start()
		w.nodes = append(w.nodes, n)
	}
	w.after(0, w.tick)
	w.after(0, w.write)
	return w
}

func (w *world) after(delay time.Duration, run func()) {
	w.scheduled++
	w.agenda = append(w.agenda, task{w.now.Sub(w.origin) + max(delay, 0), w.scheduled, run})
	heap.Fix(&w.agenda, len(w.agenda)-1)
}

func (w *world) run(period time.Duration) {
	end := w.now.Sub(w.origin) + period
	for steps := 0; w.agenda[0].at <= end && w.violation == ""; steps++ {
		if steps > 20_000+int(period/time.Millisecond)*20 {
			w.violate("the decisions spin")
		}
		next := w.agenda[0]
		heap.Pop(&w.agenda)
		w.now = w.origin.Add(next.at)
		next.run()
	}
	w.now = w.origin.Add(end)
}

// until runs until cond holds, and reports whether it did within limit.
func (w *world) until(limit time.Duration, cond func() bool) bool {
	for end := w.now.Add(limit); !cond(); w.run(failover.Tick) {
		if !w.now.Before(end) || w.violation != "" {
			return false
		}
	}
	return true
}

func (w *world) between(low, high time.Duration) time.Duration {
	return low + time.Duration(w.rng.Int64N(int64(high-low)))
}

func (w *world) oneIn(n int) bool { return n > 0 && w.rng.IntN(n) == 0 }

func (w *world) latency() time.Duration {
	if w.rng.IntN(50) == 0 {
		return w.between(time.Millisecond, 20*time.Millisecond)
	}
	return w.between(100*time.Microsecond, time.Millisecond)
}

func (w *world) newID(kind string) string {
	w.ids++
	return fmt.Sprintf("%s%d", kind, w.ids)
}

func (w *world) logf(format string, args ...any) {
	if w.verbose {
		w.timeline = append(w.timeline, fmt.Sprintf("%8.3f ", w.now.Sub(w.origin).Seconds())+fmt.Sprintf(format, args...))
	}
}

func (w *world) group() failover.Group { return w.log[len(w.log)-1] }
func (w *world) master() *server       { return w.server(w.group().Master) }

func (w *world) server(addr string) *server {
	for _, s := range w.servers {
		if s.addr == addr {
			return s
		}
	}
	return nil
}

// resolve is server for a replica, which may know its master by a name that the nodes cannot resolve.
func (w *world) resolve(addr string) *server { return w.server(strings.TrimPrefix(addr, "private-")) }

func (w *world) isCut(a, b string) bool { return len(w.cuts) > 0 && w.cuts[[2]string{a, b}] }

func (w *world) cut(a, b string, cut bool) {
	for _, pair := range [][2]string{{a, b}, {b, a}} {
		if w.cuts[pair] = cut; !cut {
			delete(w.cuts, pair)
		}
	}
}

// blind cuts every node off from s, or heals that.
func (w *world) blind(s *server, cut bool) {
	for _, n := range w.nodes {
		w.cut(n.name, s.addr, cut)
	}
}

// isolate cuts s off from everything but its clients, or heals that.
func (w *world) isolate(s *server, cut bool) {
	w.blind(s, cut)
	for _, other := range w.servers {
		w.cut(s.addr, other.addr, cut)
	}
}

func (w *world) runningNodes() []*node {
	return slices.DeleteFunc(slices.Clone(w.nodes), func(n *node) bool { return !n.running() })
}

func (w *world) majority() bool {
	running := 0
	for _, n := range w.nodes {
		if n.running() {
			running++
		}
	}
	return running > len(w.nodes)/2
}

func (w *world) tick() {
	w.after(failover.Tick, w.tick)
	if w.leader != nil && w.leader.running() && w.leader.leads() || !w.majority() {
		w.electionAt = w.now.Add(w.between(300*time.Millisecond, 700*time.Millisecond))
	} else if !w.now.Before(w.electionAt) {
		running := w.runningNodes()
		w.elect(running[w.rng.IntN(len(running))])
	}
	for _, s := range w.servers {
		s.step()
	}
	w.watchReach()
	for _, n := range w.nodes {
		if n.running() {
			n.tick()
		}
	}
}

func (w *world) elect(n *node) {
	w.term++
	w.leader, n.term, n.committing = n, w.term, false
	w.logf("%s leads in term %d", n.name, w.term)
	n.catchUp()
	n.watcher.Lead(true, w.now)
	n.wake(w.now)
	w.leaderChanged()
}

// write sends a write to each server that has clients. They leave one only when it turns them away.
func (w *world) write() {
	w.after(w.between(time.Millisecond, 120*time.Millisecond), w.write)
	for _, s := range w.servers {
		s.hasClients = s == w.master() || s.hasClients && s.master()
		if !w.writing || !s.hasClients || w.written >= maxWrites {
			continue
		}
		e := entry{op: opSet, n: w.written}
		if w.oneIn(w.flushing) {
			e.op = opFlush
		}
		if !s.execute(e) {
			continue
		}
		if w.written++; w.oneIn(w.expiring) {
			w.after(w.between(time.Second, 5*time.Second), func() { w.expired.add(e.n) })
		}
	}
}

func (w *world) socketsClosed(s *server) {
	for _, n := range w.nodes {
		if n.up && s == w.master() && !w.isCut(n.name, s.addr) {
			n.nudge(s.addr)
		}
	}
}

func (w *world) commit(g failover.Group, plan failover.Plan) {
	old := w.group()
	w.log, w.records, w.events = append(w.log, g), append(w.records, plan.Records...), append(w.events, plan.Events...)
	for _, e := range plan.Events {
		w.logf("  %s %s", e.Type, e.Message)
	}
	if w.verbose && g.Change != nil && (old.Change == nil || old.Change.Phase != g.Change.Phase) {
		w.logf("  phase %s, mark %d, %s", g.Change.Phase, g.Mark, w.describe())
	}
	w.committed(old, g, plan)
	for _, n := range w.nodes {
		n.after(w.latency(), n.catchUp)
	}
	if w.onCommit != nil {
		w.onCommit(g)
	}
}

// operate has the leader probe afresh and then carry out an operator's request.
func (w *world) operate(request func(*failover.Watcher, failover.Circumstances) (failover.Plan, error), done func(error)) {
	n := w.leader
	if n == nil || !n.running() {
		return
	}
	n.watcher.Nudge("")
	n.dispatch(n.watcher.Nudged(w.now))
	var attempt func()
	attempt = func() {
		if n.committing {
			n.after(time.Millisecond, attempt)
			return
		}
		plan, err := request(n.watcher, n.circumstances())
		w.logf("an operator's request: error %v", err)
		n.carryOut(plan)
		done(err)
	}
	n.after(50*time.Millisecond, attempt)
}

func (w *world) failover(r failover.Request) func(*failover.Watcher, failover.Circumstances) (failover.Plan, error) {
	return func(watcher *failover.Watcher, c failover.Circumstances) (failover.Plan, error) {
		plan, _, err := watcher.Failover(c, r, w.now)
		return plan, err
	}
}

func (w *world) amend(verb string, s *server) func(*failover.Watcher, failover.Circumstances) (failover.Plan, error) {
	return func(watcher *failover.Watcher, c failover.Circumstances) (failover.Plan, error) {
		w.processes[s.run].adopted = w.processes[s.run].adopted || verb == "adopt"
		return watcher.Amend(c, verb, s.addr, w.now)
	}
}

func (w *world) member(s *server) failover.Member {
	for _, m := range w.group().Members {
		if m.Addr == s.addr {
			return m
		}
	}
	return failover.Member{}
}

// unsettled returns what keeps the group from being whole, or "".
func (w *world) unsettled() string {
	g, master := w.group(), w.master()
	switch {
	case g.Change != nil:
		return "a change is under way: " + g.Change.Detail
	case !master.running() || !master.master() || w.now.Before(master.pausedUntil) || master.guard != w.minAcks:
		return "the master does not serve"
	case w.leader == nil || !w.leader.running():
		return "there is no leader"
	}
	for _, s := range w.servers {
		upstream := w.member(s).Upstream
		if upstream == "" {
			upstream = g.Master
		}
		if s != master && !s.gone && (s.link != linkUp || w.resolve(s.following) != w.server(upstream) || s.data != master.data || s.guard != w.minAcks) {
			return s.addr + " is not in step"
		}
	}
	for _, n := range w.runningNodes() {
		if a := n.assess(); a.State != "healthy" && !w.anyGone() {
			return fmt.Sprintf("%s finds the group %s: %v", n.name, a.State, a.Diagnoses)
		}
	}
	return ""
}

func (w *world) anyGone() bool {
	return slices.ContainsFunc(w.servers, func(s *server) bool { return s.gone })
}

// edit changes the group as an operator's command does.
func (w *world) edit(change func(*failover.Group)) {
	g := w.group().Clone()
	change(&g)
	w.log = append(w.log, g)
}

func (w *world) describe() string {
	var b strings.Builder
	for _, s := range w.servers {
		m := w.member(s)
		fmt.Fprintf(&b, "\n             %s up=%v frozen=%v follows=%q link=%d %s@%d (%s@%d) stamp=%v keys=%d prio=%d keeps=%d proven=%v up=%q %s",
			s.addr, s.up, s.frozen, s.following, s.link, s.id, s.offset, s.prevID, s.prevEnd, s.stamp, s.keys().count(), s.priority, s.persistence, m.Proven, m.Upstream, m.Quarantine)
	}
	return b.String()
}

func (w *world) report() string {
	return fmt.Sprintf("%s\n%s\n%s\nhistory %+v tip %s", w.violation, strings.Join(w.timeline, "\n"), w.describe(), w.group().History, w.group().Tip)
}
