package failover

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

const (
	// masterRecency is how old the sample of a master may be when another server is told to copy it.
	masterRecency = 100 * time.Millisecond
	// linkGrace is how long a replica may take to show a link or a sync after it has been repointed.
	linkGrace = 3 * time.Second
	// settleLimit is how long the record of a failover stays open for links to come up.
	settleLimit = time.Second
)

// reconcile repoints every member that is not where the record says, and finishes a failover.
func (d *decision) reconcile(master *Sample) {
	d.mendChains(master)
	slots := d.g.Settings.ParallelSyncs - d.fullSyncsRunning()
	told, linked, queued := true, true, false
	for _, m := range d.replicas() {
		s, pending := d.fresh(m.Addr, time.Time{})
		switch {
		case s == nil:
			told = told && (!pending || m.Quarantine != "")
		case m.Quarantine != "":
			if d.g.holdsLost(s) && !s.parked() {
				d.send(m.Addr, Commands{Follow: ParkAddr, DropClients: s.Master, Save: true})
			}
		case s.RunID == master.RunID:
		case s.Loading:
			d.poll(m.Addr, d.w.of(m.Addr).runSince)
		case !s.Master && d.follows(s, d.g.upstreamOf(m)):
			told = d.tidy(m, s) && told
			if since := d.w.of(m.Addr).followingSince; !s.LinkUp && d.now.Sub(since) < settleLimit {
				d.poll(m.Addr, since)
				linked = false
			}
		case !d.beingRechained(m, s):
			told, queued = d.repoint(m, s, &slots) && told, queued || s.parked()
		}
	}
	// The master saves its config last, since that holds up its first writes for a disk flush.
	told = d.tidyMaster(master, told && linked) && told
	d.g.Untidy = d.g.Untidy && (!told || queued)
	if d.g.Change != nil && (told && linked || d.elapsed(d.w.stageSince, settleLimit)) {
		d.step("repoint", "%s", d.linkSummary())
		d.end(outcomeDone, "")
	}
}

// OnlyRepointingLeft reports whether a failover's new master serves, and every other member that answers
// is parked. Decisions can then be put off without harm to any server's data.
func (w *Watcher) OnlyRepointingLeft(now time.Time) bool {
	m := w.master
	if w.g.Change == nil || w.g.Change.Phase != phaseRepoint || m.status != Answered || m.sample == nil || w.suspect(m, now) {
		return false
	}
	return m.sample.serving() && proven(w.g.member(w.g.Master), m.sample) && !slices.ContainsFunc(w.members, func(o *observation) bool {
		return o != m && o.status == Answered && (o.sample == nil || !o.sample.parked())
	})
}

func (d *decision) linkSummary() string {
	var linked, rest []*Member
	for _, m := range d.replicas() {
		if m.Linked == d.g.Epoch {
			linked = append(linked, m)
		} else {
			rest = append(rest, m)
		}
	}
	summary := "replicating from the new master: " + cmp.Or(addrsOf(linked), "none")
	if len(rest) > 0 {
		summary += "; still to come: " + addrsOf(rest)
	}
	return summary
}

// repoint sends m to its upstream, and reports whether the failover need not wait for that.
func (d *decision) repoint(m *Member, s *Sample, slots *int) bool {
	o := d.w.of(m.Addr)
	addr := d.g.upstreamOf(m)
	upstream := d.sample(addr)
	ready := upstream != nil && (addr == d.g.Master || upstream.LinkUp && upstream.ReplID == d.g.Tip)
	if ready && !s.canResume(upstream) {
		ready = *slots > 0
		*slots--
	}
	demoting := s.Master || m.Demoted
	if !ready {
		// A second master takes writes that will be thrown away, so it does not wait its turn as one.
		if s.Master || demoting && o.releasedAt.IsZero() {
			d.send(m.Addr, Commands{Follow: ParkAddr, DropClients: true, Unpause: m.Demoted, Save: true})
			return false
		}
		return upstream != nil && addr == d.g.Master
	}
	if recent, _ := d.fresh(addr, d.recently(o)); recent == nil {
		return false
	}
	c := Commands{Follow: addr, DropClients: demoting, Unpause: m.Demoted, Save: true}
	d.send(m.Addr, d.guard(m, s, c), d.repointed(m, s, addr))
	return o.refusals[TaskReplicate] != ""
}

// recently returns since when an upstream must have been read before o is told to copy it. It allows for a
// master that is far away. If o has just become a master, the upstream may have handed over to it.
func (d *decision) recently(o *observation) time.Time {
	since := d.now.Add(-masterRecency - min(d.w.of(d.g.Master).sampleTook, d.g.Settings.DownAfter))
	if o.sample.Master && !o.roleSince.Before(since) {
		return o.roleSince.Add(time.Nanosecond)
	}
	return since
}

func (d *decision) repointed(m *Member, s *Sample, upstream string) Event {
	discarded := ""
	if p := d.g.position(s); p.known && p.held >= 0 && s.Offset > p.held {
		discarded = fmt.Sprintf("; its writes at offsets %d to %d are discarded", p.held+1, s.Offset)
	}
	switch {
	case s.Master:
		return d.event("+convert-to-slave", m.Addr, "%s claimed to be a master, and now follows %s%s", m.Addr, upstream, discarded)
	case d.g.Change != nil || s.parked():
		return d.event("+slave-reconf-sent", m.Addr, "%s now follows %s%s", m.Addr, upstream, discarded)
	}
	return d.event("+fix-slave-config", m.Addr, "%s followed %s, and now follows %s%s", m.Addr, s.Following, upstream, discarded)
}

// fullSyncsRunning counts the replicas that are in a full resync or are about to start one. One that is
// stuck in a loop of them is left out, or it would hold up the others for ever.
func (d *decision) fullSyncsRunning() int {
	n := 0
	for _, m := range d.replicas() {
		o := d.w.of(m.Addr)
		s, upstream := o.sample, d.w.of(d.g.upstreamOf(m)).sample
		if s == nil || upstream == nil || d.gone(m.Addr) || o.looping(d.now) {
			continue
		}
		sending := o.busy && o.job.Follow != "" && o.job.Follow != ParkAddr
		if !sending && (s.LinkUp || !d.follows(s, d.g.upstreamOf(m))) || s.canResume(upstream) && !s.Syncing {
			continue
		}
		if listed := d.listing(upstream, m); sending || s.Syncing || listed != nil || !d.elapsed(o.followingSince, linkGrace) {
			n++
		}
	}
	return n
}

// listing returns the entry for m in its upstream's list of replicas, or nil.
func (d *decision) listing(upstream *Sample, m *Member) *Follower {
	for i, f := range upstream.Replicas {
		if d.memberAt(f.Addr) == m {
			return &upstream.Replicas[i]
		}
	}
	return nil
}

// tidy finishes the demotion of a replica that already follows the right server, as after a leader that
// died half-way. It reports whether nothing was left to do.
func (d *decision) tidy(m *Member, s *Sample) bool {
	o := d.w.of(m.Addr)
	m.Demoted = m.Demoted && o.releasedAt.IsZero()
	m.BootsAsMaster = m.BootsAsMaster && !o.saved
	c := Commands{DropClients: m.Demoted, Unpause: m.Demoted, Save: m.BootsAsMaster && o.savedAt.Before(o.followingSince)}
	return d.sendIfAny(m, d.guard(m, s, c))
}

// tidyMaster lifts a write pause that a change left on the master, and saves its role if maySave.
func (d *decision) tidyMaster(s *Sample, maySave bool) bool {
	m, o := d.g.member(d.g.Master), d.w.of(d.g.Master)
	m.Demoted = m.Demoted && o.releasedAt.IsZero()
	unsaved := m.Unsaved && o.savedAt.Before(o.roleSince)
	m.Unsaved = unsaved
	return d.sendIfAny(m, d.guard(m, s, Commands{Unpause: m.Demoted, Save: unsaved && maySave})) && !unsaved
}

func (d *decision) sendIfAny(m *Member, c Commands) (none bool) {
	if c == (Commands{}) {
		d.recheck(m)
		return true
	}
	c.Save = c.Save || c.SetGuard
	d.send(m.Addr, c)
	return false
}

// guardRetry spaces out attempts to set min-replicas-to-write on a server that refuses or hides it.
const guardRetry = time.Minute

// guard adds to c what keeps min-replicas-to-write in step with min-acks. The setting waits until there
// are enough replicas on record, as it would otherwise stop all writes, and is taken back only from
// members that had it for min-acks.
func (d *decision) guard(m *Member, s *Sample, c Commands) Commands {
	want, o := d.g.Settings.MinAcks, d.w.of(m.Addr)
	tried := !o.guardedAt.IsZero() && o.guard == want
	switch {
	case want == 0 && m.Guarded && tried:
		m.Guarded = false
	case want == 0:
		c.SetGuard = m.Guarded
	case len(d.g.Members) <= want:
	case s.GuardRead && s.Guard == want && s.GuardLag == GuardLag:
		// It may have been forgotten and found again, with the setting in its config file.
		m.Guarded = true
	case !tried || s.GuardRead && o.refusals[TaskConfigure] == "" || d.now.Sub(o.guardedAt) >= guardRetry:
		m.Guarded, c.SetGuard, c.Guard = true, true, want
	}
	return c
}
