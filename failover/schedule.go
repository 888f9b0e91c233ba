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

// crossed reports whether a multiple of interval lies between then and now.
func (w *Watcher) crossed(then, now time.Time, interval time.Duration) bool {
	return then.IsZero() || now.Sub(w.origin)/interval != then.Sub(w.origin)/interval
}

// Probes must be called on every Tick. It returns the probes that are due and whether the group needs
// a review. A node that is out of touch with its leader probes faster, since it then answers look-ups
// on the strength of its own samples.
func (w *Watcher) Probes(inTouch bool, now time.Time) (jobs []Job, review bool) {
	w.checkStall(now)
	// The routine review comes two ticks after the routine samples, when they are in.
	review = w.crossed(w.lastTick.Add(-2*Tick), now.Add(-2*Tick), infoInterval)
	w.lastTick = now
	if review && !w.leading {
		w.prune(nil)
	}

	suspect := w.suspect(w.of(w.g.Master), now)
	doubt := !inTouch
	for _, m := range w.g.Members {
		doubt = doubt || w.of(m.Addr).doubtful
	}
	for _, m := range w.g.Members {
		o := w.of(m.Addr)
		isMaster := m.Addr == w.g.Master
		interval := infoInterval
		switch {
		case isMaster && w.leading && (o.status == Refused || o.sample != nil && o.sample.Loading):
			// It may come back empty, and must then be parked before its replicas reconnect.
			interval = Tick
		case suspect:
			interval = min(w.pingInterval(), keenInterval)
		case m.BootsAsMaster && o.status != Answered:
			interval = w.pingInterval()
		case doubt || w.g.Change != nil:
			interval = keenInterval
		}
		info := o.nudged || w.crossed(o.asked, now, interval)
		ping := isMaster && w.crossed(o.pingedAt, now, w.pingInterval())
		if !o.busy && (info || ping) {
			jobs = append(jobs, w.issue(Job{Addr: m.Addr, Ping: ping, Info: info || o.status != Answered}, now))
		}
	}
	return jobs, review || suspect || doubt && w.crossed(now.Add(-2*Tick), now.Add(-Tick), keenInterval)
}

// Nudge asks for addr to be probed at once, as when a connection to it has closed. An empty address
// means every member.
func (w *Watcher) Nudge(addr string) {
	for _, m := range w.g.Members {
		if addr == "" || addr == m.Addr {
			w.of(m.Addr).nudged = true
		}
	}
}

// Nudged returns the probes that should not wait for the next Tick.
func (w *Watcher) Nudged(now time.Time) (jobs []Job) {
	for _, m := range w.g.Members {
		if o := w.of(m.Addr); o.nudged && !o.busy {
			jobs = append(jobs, w.issue(Job{Addr: m.Addr, Info: true, Thorough: true}, now))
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
		o.asked, o.nudged = now, false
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
