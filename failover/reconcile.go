package failover

import (
	"cmp"
	"time"

	"regent/failover/internal/evidence"
	"regent/failover/internal/rules"
	"regent/failover/internal/visit"
)

const (
	// masterRecency is how old the sample of a master may be when another server is told to copy it.
	masterRecency = 100 * time.Millisecond
	// settleLimit is how long the record of a failover stays open for links to come up.
	settleLimit = time.Second
)

// reconciler brings the members into line with a master that serves.
type reconciler struct{ *decision }

// run brings the record up to date with the members and, unless handsOff, the members with the record.
func (d reconciler) run(master *Sample, handsOff bool) {
	d.track(master)
	d.screen(handsOff)
	d.keepInSyncSet()
	d.noteStampRefusal()
	if !handsOff {
		d.reconcile(master)
	}
}

// reconcile repoints every member that is not where the record says, and finishes a failover.
func (d reconciler) reconcile(master *Sample) {
	d.mendChains(master)
	slots := d.g.Settings.ParallelSyncs - d.fullSyncsRunning()
	told, linked, queued := true, true, false
	for _, m := range d.replicas() {
		s, pending := d.fresh(m.Addr, time.Time{})
		switch {
		case s == nil:
			told = told && (!pending || m.Quarantine != "")
		case m.Quarantine != "":
			d.keep(m, s)
		case s.RunID == master.RunID:
		case s.Loading:
			d.poll(m.Addr, d.w.of(m.Addr).RunSince)
		case !s.Master && d.follows(s, d.g.upstreamOf(m)) && d.tooOld(m):
			d.send(m.Addr, Commands{Follow: ParkAddr, Save: true})
		case !s.Master && d.follows(s, d.g.upstreamOf(m)):
			told = d.tidy(m, s) && told
			if since := d.w.of(m.Addr).FollowingSince; !s.LinkUp && d.now.Sub(since) < settleLimit {
				d.poll(m.Addr, since)
				linked = false
			}
		case !d.beingRechained(m, s):
			told, queued = d.repoint(m, s, &slots) && told, queued || visit.Parked(s) && !d.tooOld(m)
		}
	}
	// The master saves its config last, since that holds up its first writes for a disk flush.
	told = d.tidyMaster(master, told && linked) && told
	d.g.Untidy = d.g.Untidy && (!told || queued)
	if d.g.Change != nil && (told && linked || d.elapsed(d.w.stageSince(), settleLimit)) {
		d.step("repoint", "%s", d.linkSummary())
		members := d.survey(func(m *Member) *Sample { return d.sample(m.Addr) })
		d.end(outcomeDone, d.starvation(members, members.master))
	}
}

func (d reconciler) linkSummary() string {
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
func (d reconciler) repoint(m *Member, s *Sample, slots *int) bool {
	o := d.w.of(m.Addr)
	addr := d.g.upstreamOf(m)
	upstream := d.sample(addr)
	ready := upstream != nil && (addr == d.g.Master || upstream.LinkUp && upstream.ReplID == d.g.Tip) && visit.CanFollow(s, upstream)
	if ready && !visit.CanResume(s, upstream) {
		ready = *slots > 0
		*slots--
	}
	if ready {
		if recent, _ := d.fresh(addr, d.recently(o)); recent == nil {
			return false
		}
	}
	demoting := s.Master || m.Demoted && o.releasedAt.IsZero()
	// The gate must see the copy as it will be overwritten, so one that may still take writes is parked first.
	// Nor does a second master wait for its turn as one.
	if moving := s.Master || !visit.Parked(s) && s.ReplID != d.g.Tip; moving || demoting && !ready {
		if d.gate(d.g.history(), m, s).Action != rules.LeaveAlone {
			o.astray = cmp.Or(o.astray, s)
			d.send(m.Addr, Commands{Follow: ParkAddr, CutReplicas: s.Master && !m.Proven, DropClients: demoting, Unpause: m.Demoted, Save: !ready})
		}
		return o.refusals[TaskReplicate] != ""
	}
	if !ready {
		return upstream != nil && addr == d.g.Master
	}
	c := Commands{Follow: addr, DropClients: demoting, Unpause: demoting, Save: true}
	d.follow(d.g.history(), m, s, d.guard(m, s, c), func(loss string) Event { return d.repointed(m, cmp.Or(o.astray, s), addr, loss) })
	return o.refusals[TaskReplicate] != ""
}

// recently returns since when an upstream must have been read before o is told to copy it. It allows for a
// master that is far away. If o has just become a master, the upstream may have handed over to it.
func (d reconciler) recently(o *observation) time.Time {
	since := d.now.Add(-masterRecency - min(d.w.of(d.g.Master).SampleTook, d.g.Settings.DownAfter))
	if o.Sample.Master && !o.RoleSince.Before(since) {
		return o.RoleSince.Add(time.Nanosecond)
	}
	return since
}

func (d reconciler) repointed(m *Member, s *Sample, upstream, loss string) Event {
	if loss != "" {
		loss = "; " + loss
	}
	switch {
	case s.Master:
		return d.event("+convert-to-slave", m.Addr, "%s claimed to be a master, and now follows %s%s", m.Addr, upstream, loss)
	case d.g.Change != nil || visit.Parked(s):
		return d.event("+slave-reconf-sent", m.Addr, "%s now follows %s%s", m.Addr, upstream, loss)
	}
	return d.event("+fix-slave-config", m.Addr, "%s followed %s, and now follows %s%s", m.Addr, s.Following, upstream, loss)
}

// fullSyncsRunning counts the replicas that are in a full resync or are about to start one. One that is
// stuck in a loop of them is left out, or it would hold up the others for ever.
func (d reconciler) fullSyncsRunning() int {
	n := 0
	for _, m := range d.replicas() {
		o := d.w.of(m.Addr)
		s, upstream := o.Sample, d.w.of(d.g.upstreamOf(m)).Sample
		if s == nil || upstream == nil || d.gone(m.Addr) || o.Looping(d.now) {
			continue
		}
		sending := o.Busy && o.Job.Follow != "" && o.Job.Follow != ParkAddr
		if !sending && (s.LinkUp || !d.follows(s, d.g.upstreamOf(m))) || visit.CanResume(s, upstream) && !s.Syncing {
			continue
		}
		if listed := d.listing(upstream, m); sending || s.Syncing || listed != nil || !d.elapsed(o.FollowingSince, evidence.LinkGrace) {
			n++
		}
	}
	return n
}

// tidy finishes the demotion of a replica that already follows the right server, as after a leader that
// died half-way. It reports whether nothing was left to do.
func (d reconciler) tidy(m *Member, s *Sample) bool {
	o := d.w.of(m.Addr)
	m.Demoted = m.Demoted && o.releasedAt.IsZero()
	// Until it is linked it still has the copy of a former master, which the gate goes by.
	m.BootsAsMaster = m.BootsAsMaster && (!o.saved || !s.LinkUp)
	due := o.savedAt.Before(o.FollowingSince) && d.maySave(s)
	m.Unsaved = m.Unsaved && due
	c := Commands{DropClients: m.Demoted, Unpause: m.Demoted, Save: due && (m.BootsAsMaster || m.Unsaved)}
	return d.sendIfAny(m, d.guard(m, s, c))
}

// tidyMaster lifts a write pause that a change left on the master, and saves its role if that is due.
func (d reconciler) tidyMaster(s *Sample, due bool) bool {
	m, o := d.g.member(d.g.Master), d.w.of(d.g.Master)
	m.Demoted = m.Demoted && o.releasedAt.IsZero()
	unsaved := m.Unsaved && o.savedAt.Before(o.RoleSince) && d.maySave(s)
	m.Unsaved = unsaved
	return d.sendIfAny(m, d.guard(m, s, Commands{Unpause: m.Demoted, Save: unsaved && due})) && !unsaved
}

func (d reconciler) sendIfAny(m *Member, c Commands) (none bool) {
	if c == (Commands{}) {
		d.recheck(m)
		return true
	}
	c.Save = c.Save || c.SetGuard
	d.send(m.Addr, c)
	return false
}
