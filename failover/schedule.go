package failover

import "time"

// Tick is the step of the grid on which probes are sent. Probes that share a tick share the node's
// wake-up, which costs a quarter of what probes spread over time do.
const Tick = 50 * time.Millisecond

const (
	infoInterval = time.Second
	// keenInterval is for an instance whose state is in doubt.
	keenInterval = 250 * time.Millisecond
)

func (w *Watcher) pingInterval() time.Duration {
	return min(max(w.g.Settings.DownAfter/10, Tick), time.Second).Truncate(Tick)
}

// spacing is how much of a node's time each group's pings take up, which makes 400 a second.
const spacing = 2500 * time.Microsecond

// pace is how often a node with some number of groups probes. With many, the usual intervals stretch, or
// probing would leave no time for Raft and for failovers.
type pace struct {
	// ping stays within a quarter of down-after, which is the most that it adds to noticing a hang.
	ping, info time.Duration
	// vouch is for a node that is out of touch with its leader.
	vouch time.Duration
}

func (w *Watcher) paceFor(groups int) pace {
	share, downAfter := time.Duration(groups)*spacing, w.g.Settings.DownAfter
	p := pace{
		ping: max(w.pingInterval(), min(share, downAfter/4).Truncate(Tick)),
		info: max(infoInterval, min(2*share, downAfter/2).Truncate(Tick)),
	}
	p.vouch = min(max(keenInterval, share.Truncate(Tick)), p.info)
	return p
}

// crossed reports whether a multiple of interval lies between then and now.
func (w *Watcher) crossed(then, now time.Time, interval time.Duration) bool {
	return then.IsZero() || now.Sub(w.origin)/interval != then.Sub(w.origin)/interval
}

// Workload is the state of the node that probes.
type Workload struct {
	Groups int
	// OutOfTouch means with the leader. The node then probes faster, since it answers look-ups on the
	// strength of its own samples.
	OutOfTouch bool
	// Behind means that jobs are waiting their turn. Routine probes then stay due until they are not.
	Behind bool
}

// Probes must be called on every Tick. It returns the probes that are due and whether the group needs a review.
func (w *Watcher) Probes(node Workload, now time.Time) (jobs []Job, review bool) {
	w.checkStall(now)
	w.pace = w.paceFor(node.Groups)
	// The routine review comes two ticks after the routine samples, when they are in.
	review = w.crossed(w.lastTick.Add(-2*Tick), now.Add(-2*Tick), w.pace.info)
	w.lastTick = now
	if review && !w.leading {
		w.prune(nil)
	}

	// While the master is silent, the replicas' offsets may show that it still serves. A refusal needs no
	// such witness, and when many masters crash together, every probe saved makes their failovers sooner.
	master := w.master
	suspect := w.suspect(master, now) && master.status != Refused
	doubt := false
	for _, o := range w.members {
		doubt = doubt || o.doubtful
	}
	for i, o := range w.members {
		if node.Behind && !suspect && !o.nudged {
			continue
		}
		m, isMaster := &w.g.Members[i], o == master
		interval := w.pace.info
		switch {
		case isMaster && w.leading && o.status == Answered && o.sample != nil && o.sample.Loading:
			// If it lacks history, it must be parked before its replicas reconnect, and cannot be until it has loaded.
			interval = Tick
		case isMaster && o.status == Refused && w.g.Change != nil && !w.waiting():
		case isMaster && o.status == Refused:
			// It may come back empty, and replicas that are not parked would copy it a second later.
			interval = keenInterval
		case suspect:
			interval = min(w.pingInterval(), keenInterval)
		case w.leading && o.status != Answered && m.BootsAsMaster:
			interval = max(w.pace.ping, keenInterval)
		case doubt && o.status != Refused || w.leading && w.waiting():
			interval = keenInterval
		case node.OutOfTouch:
			interval = w.pace.vouch
		}
		info := o.nudged || w.crossed(o.asked, now, interval)
		ping := isMaster && o.status != Refused && w.crossed(o.pingedAt, now, w.pace.ping)
		if ping && info && !o.busy && w.pace.ping <= keenInterval && interval == w.pace.info {
			// INFO will do as this heartbeat, and the next PING is soon enough to show MISCONF.
			ping, o.pingedAt = false, now
		}
		if !o.busy && (info || ping) {
			jobs = append(jobs, w.issue(Job{Addr: m.Addr, Ping: ping, Info: info || o.status != Answered}, now))
		}
	}
	justSampled := func(interval time.Duration) bool { return w.crossed(now.Add(-2*Tick), now.Add(-Tick), interval) }
	return jobs, review || suspect || doubt && justSampled(keenInterval) || node.OutOfTouch && justSampled(w.pace.vouch)
}

// waiting reports whether a change is waiting for a member, as opposed to running its course.
func (w *Watcher) waiting() bool { return w.g.Change != nil && w.g.Change.Detail != "" }

// Nudge asks for addr to be probed at once, as when a connection to it has closed. An empty address
// means every member.
func (w *Watcher) Nudge(addr string) {
	for _, m := range w.g.Members {
		if addr == "" || addr == m.Addr {
			o := w.of(m.Addr)
			o.nudged, o.scrutinised = true, true
		}
	}
}

// Nudged returns the probes that should not wait for the next Tick.
func (w *Watcher) Nudged(now time.Time) (jobs []Job) {
	for _, m := range w.g.Members {
		if o := w.of(m.Addr); o.nudged && !o.busy {
			jobs = append(jobs, w.issue(Job{Addr: m.Addr, Info: true}, now))
		}
	}
	return jobs
}

// Refreshed reports whether every member has been heard from, or found down, since a given time.
func (w *Watcher) Refreshed(since, now time.Time) bool {
	for _, m := range w.g.Members {
		o := w.of(m.Addr)
		heard := !o.sampledAt.Before(since) || !o.busy && !o.asked.Before(since)
		if !heard && (o.status == Refused || w.downSince(o, now).IsZero()) {
			return false
		}
	}
	return true
}

// Deadline returns when silence would next change this node's verdict, or the zero time.
func (w *Watcher) Deadline(now time.Time) time.Time {
	o := w.of(w.g.Master)
	if !w.suspect(o, now) || !w.downSince(o, now).IsZero() {
		return time.Time{}
	}
	return w.unanswered(o).Add(w.g.Settings.DownAfter)
}

// issue completes a job and marks its instance busy.
func (w *Watcher) issue(job Job, now time.Time) Job {
	o := w.of(job.Addr)
	if job.Ping {
		o.pingedAt = now
	}
	if job.Info {
		job.Thorough = job.Thorough || o.scrutinised
		o.asked, o.nudged, o.scrutinised = now, false, false
		job.Fence = w.leading && w.g.member(job.Addr) != nil
		job.ReadGuard = job.Fence && w.g.Settings.MinAcks > 0
	}
	o.job, o.busy = job, true
	return job
}

// prune forgets the addresses that are neither members nor in keep.
func (w *Watcher) prune(keep map[string]bool) {
	for addr, o := range w.seen {
		if !keep[addr] && !o.busy && w.g.member(addr) == nil {
			delete(w.seen, addr)
		}
	}
}
