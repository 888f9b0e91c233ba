package failover

import (
	"fmt"
	"net"
	"time"

	"regent/failover/internal/visit"
)

// This file is about a master that answers, and still takes no writes.

// judgeWrites weighs a master that is the process on record, with its data.
func (d detector) judgeWrites(s *Sample) finding {
	o := d.w.of(d.g.Master)
	f := finding{sample: s}
	switch {
	case s.FailingOver:
		f.diagnosis = masterFailingOver
		f.reason = fmt.Sprintf("the master has been sent Redis's own FAILOVER, and takes no writes until that ends. Regent aborts it after %s, "+
			"unless the group is paused. To do so now: %s failover abort", d.g.Settings.FailoverTimeout, redisCLI(d.g.Master))
		if !s.Master {
			f.sample = nil
		}
		if !s.Master && d.g.member(d.g.Master).Cannot[TaskAbort] != "" && d.elapsed(o.FailingOverSince, d.g.Settings.FailoverTimeout) {
			f.cause, f.reason = causeNoMaster, "the master is stuck as a replica in Redis's own FAILOVER, and refuses to abort that"
		}
	case s.ShuttingDown:
		f.cause, f.diagnosis = causeShutdown, masterShuttingDown
		f.reason = "the master is shutting down, and holds writes while it waits for a replica"
	case !o.CannotPersistSince.IsZero():
		f.diagnosis, f.reason = cannotPersist, "the master cannot write to its disk, and refuses writes"
		if d.elapsed(o.CannotPersistSince, d.g.Settings.DownAfter) {
			f.cause = causeCannotPersist
		}
	case s.OutOfMemory:
		f.diagnosis = masterOutOfMemory
		f.reason = "the master is at maxmemory with nothing to evict, and refuses writes that need memory. Delete keys, or raise the limit " +
			"on every member: " + redisCLI(d.g.Master) + " config set maxmemory SIZE"
	case s.WritesPaused && d.g.Change == nil && !d.g.member(d.g.Master).Demoted:
		f.diagnosis = writesPaused
		f.reason = "something has sent the master CLIENT PAUSE, and its writers wait. If that is not meant: " + redisCLI(d.g.Master) + " client unpause"
	case s.ClientsFull:
		f.diagnosis = masterFull
		f.reason = "the master is at maxclients, and turns new clients away. Stop the application that leaks connections, or raise maxclients"
	}
	return f
}

func redisCLI(addr string) string {
	host, port, _ := net.SplitHostPort(addr)
	return "redis-cli -h " + host + " -p " + port
}

// endStuckFailovers aborts each FAILOVER that has run for failover-timeout. By default Redis waits for ever.
func (d supervisor) endStuckFailovers() {
	for _, m := range d.g.Members {
		o, s := d.w.of(m.Addr), d.sample(m.Addr)
		if s == nil || !s.FailingOver || !proven(&m, s) || !d.elapsed(o.FailingOverSince, d.g.Settings.FailoverTimeout) {
			continue
		}
		if o.refusals[TaskAbort] == "" || d.elapsed(o.triedAt[TaskAbort], recheckInterval) {
			d.send(m.Addr, Commands{AbortFailover: true})
		}
	}
}

// leaveUnwritable begins a switchover away from a master that is shutting down or whose disk has failed, if a
// replica would do better, and reports whether it has. An attempt that failed is not repeated at once.
func (d supervisor) leaveUnwritable(f finding) bool {
	since, pause := d.w.of(d.g.Master).ShuttingDownSince, handoverLimit
	if f.cause == causeCannotPersist {
		since, pause = time.Time{}, min(d.g.Settings.FailoverTimeout, 4*d.g.Settings.DownAfter)
	}
	if d.g.Changes > 0 && !d.w.stageSince().Before(since) && !d.elapsed(d.w.stageSince(), pause) {
		return false
	}
	// The replica that a master waits for may be hung, and its last sample would not show that.
	waiting := false
	for _, m := range d.replicas() {
		_, pending := d.fresh(m.Addr, since)
		waiting = waiting || pending && !d.w.log.Suspect(d.w.of(m.Addr).Server, d.now)
	}
	if waiting {
		d.wakeAt(d.now.Add(Tick))
		return false
	}
	to, candidates := d.switchTarget(f.sample, Request{}, f.cause == causeCannotPersist)
	if to == nil || d.w.log.Suspect(d.w.of(to.Addr).Server, d.now) {
		return false
	}
	d.beginSwitchover(f.cause, f.reason, f.sample, to, candidates)
	return true
}

// starvation says that the next master will refuse writes for lack of replicas, and how to lift that. It
// returns "" if enough members can follow it.
func (d *facts) starvation(f *survey, to *sampledMember) string {
	if to == nil {
		return ""
	}
	others := 0
	for _, e := range f.sampled {
		if e != to && visit.CanFollow(e.sample, to.sample) {
			others++
		}
	}
	const effect = "%s will refuse every write with NOREPLICAS, since %s is %d and %d other members can follow it. To take writes with fewer copies: %s"
	switch acks := d.g.Settings.MinAcks; {
	case others < acks && (len(d.g.Members) > acks || to.record.Guarded):
		return fmt.Sprintf(effect, to.Addr, "min-acks", acks, others, d.lowerMinAcks(others))
	case acks == 0 && others < to.sample.Needs && !to.record.Guarded:
		return fmt.Sprintf(effect, to.Addr, "its min-replicas-to-write", to.sample.Needs, others, lowerMinReplicas(to.Addr, others))
	}
	return ""
}

func (d *facts) lowerMinAcks(to int) string {
	command := fmt.Sprintf("regent group set %s --min-acks %d", d.g.Name, to)
	if d.g.Paused {
		command += " && regent group resume " + d.g.Name
	}
	return command
}

func lowerMinReplicas(addr string, to int) string {
	return fmt.Sprintf("%s config set min-replicas-to-write %d", redisCLI(addr), to)
}

// diagnoseStarvation reports a serving master, s, that lacks the replicas which writes need. confirming
// counts those that this node finds able to confirm a write.
func (d describer) diagnoseStarvation(s *Sample, confirming int) []Diagnosis {
	acks, master := d.g.Settings.MinAcks, d.g.member(d.g.Master)
	// A replica counts for the master only from its first acknowledgement, up to a second after it has linked.
	lasting := s.Starved && d.w.of(d.g.Master).SampledAt.Sub(d.w.of(d.g.Master).StarvedSince) >= silentLink
	var message string
	switch {
	case confirming < acks && !master.Guarded && len(d.g.Members) <= acks:
		message = fmt.Sprintf("min-acks is %d, but %d direct replicas can confirm writes, so none is confirmed and no failover is safe; "+
			"add a replica, or: %s", acks, confirming, d.lowerMinAcks(confirming))
	case confirming < acks:
		message = fmt.Sprintf("min-acks is %d, but %d direct replicas can confirm writes, so the master refuses them; add a replica, or: %s",
			acks, confirming, d.lowerMinAcks(confirming))
	case acks > 0 && lasting:
		message = fmt.Sprintf("min-acks is %d, but fewer replicas acknowledge in time, so the master refuses writes; mend them, or: %s", acks, d.lowerMinAcks(0))
	case acks == 0 && (lasting || s.Starved && confirming < s.Needs):
		message = "the master has min-replicas-to-write set and too few replicas, so it refuses writes; add a replica, or: " + lowerMinReplicas(d.g.Master, 0)
	default:
		return nil
	}
	return []Diagnosis{d.diagnosis(tooFewReplicas, "", "%s", message)}
}
