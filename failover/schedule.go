package failover

import "time"

// concern is why a group needs more than its routine probes.
type concern struct {
	// silent means that the master has missed a heartbeat. The replicas' offsets may then show that it still
	// serves. A refusal needs no such witness.
	silent, refused bool
	// doubt means that a replica may be about to leave the readable set or return to it.
	doubt bool
	// blocked means that this node leads, and a change is waiting for a member.
	blocked bool
}

// Probes must be called on every Tick. It returns the probes that are due and whether the group needs a review.
func (w *Watcher) Probes(node Workload, now time.Time) (jobs []Job, review bool) {
	w.checkStall(now)
	w.pace = w.paceFor(node)
	// A review comes two ticks after the samples that it is for, when they are in.
	last := w.lastTick
	sampled := func(interval time.Duration) bool { return w.crossed(last.Add(-2*Tick), now.Add(-2*Tick), interval) }
	review, w.lastTick = sampled(w.pace.info), now
	if review && !w.leading {
		w.prune(nil)
	}

	c := concern{refused: w.master.status == Refused, blocked: w.leading && w.waiting()}
	c.silent = w.suspect(w.master, now) && !c.refused
	for _, o := range w.members {
		c.doubt = c.doubt || o.doubtful
	}
	for i, o := range w.members {
		if o.busy || node.Behind && !c.silent && !o.nudged {
			continue
		}
		m := &w.g.Members[i]
		interval := w.infoIntervalOf(m, o, c, node)
		info := o.nudged || w.crossed(o.asked, now, interval)
		ping := o == w.master && !c.refused && w.crossed(o.pingedAt, now, w.pace.ping)
		if ping && info && w.pace.ping <= keenInterval && interval == w.pace.info {
			// INFO will do as this heartbeat, and the next PING is soon enough to show MISCONF.
			ping, o.pingedAt = false, now
		}
		if info || ping {
			jobs = append(jobs, w.issue(Job{Addr: m.Addr, Ping: ping, Info: info || o.status != Answered}, now))
		}
	}
	switch {
	case c.silent:
		// The first review sets the Deadline. Only a crowd has to do without one on every tick.
		review = review || !w.concern.silent || w.pace.witness <= keenInterval || sampled(w.pace.witness)
	case c.doubt:
		review = review || sampled(w.pace.keen)
	}
	w.concern = c
	return jobs, review || node.OutOfTouch && sampled(w.pace.vouch)
}

// Troubled reports whether the last call of Probes found a reason to probe more than usual.
func (w *Watcher) Troubled() bool { return w.concern != concern{} }

// infoIntervalOf returns how often the member m is to be read.
func (w *Watcher) infoIntervalOf(m *Member, o *observation, c concern, node Workload) time.Duration {
	switch master := o == w.master; {
	case master && w.leading && o.status == Answered && o.sample != nil && o.sample.Loading:
		// If it lacks history, it must be parked before its replicas reconnect, and cannot be until it has loaded.
		return Tick
	case master && c.refused && w.g.Change != nil && !w.waiting():
		return w.pace.info
	case master && c.refused && w.leading:
		// It may come back empty, and replicas that are not parked would copy it a second later. So this never stretches.
		return keenInterval
	case master && c.refused:
		return w.pace.keen
	case c.silent:
		return w.pace.witness
	case w.leading && o.status != Answered && m.BootsAsMaster:
		return max(w.pace.ping, keenInterval)
	case c.doubt && o.status != Refused || c.blocked:
		return w.pace.keen
	case node.OutOfTouch:
		return w.pace.vouch
	}
	return w.pace.info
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
