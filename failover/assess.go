package failover

import (
	"cmp"
	"maps"
	"net"
	"slices"
	"time"

	"regent/failover/internal/rules"
	"regent/failover/internal/visit"
)

// Assessment is one node's description of a group.
type Assessment struct {
	// State is unknown, healthy, degraded, down or failing-over.
	State string
	// Diagnoses has the worst first.
	Diagnoses []Diagnosis
	// Instances has the master first.
	Instances []Instance
	// Agreed of the Quorum needed find the master down. ObjectivelyDown also holds for a proven crash.
	Quorum, Agreed  int
	ObjectivelyDown bool
	// VouchedUntil is how long the node's own samples show that the master on record is still the master.
	VouchedUntil time.Time
	// HoldUntil is how long look-ups should wait for a newer Assessment, since the master on record has
	// just been found refusing, restarted or parked.
	HoldUntil time.Time
}

// Instance is one node's description of a member.
type Instance struct {
	Member
	// Sample is the last one taken, however old, or nil.
	Sample *Sample
	// State is ok, unknown, unreachable, down, denied, busy, loading, syncing, parked, link-down, stray or
	// quarantined. Detail explains it.
	State, Detail string
	// Following is the member that it follows, or else the address as it reports it.
	Following string
	LagBytes  int64
	Lag       time.Duration
	// Unreadable is why a replica is not fit to read from, or "".
	Unreadable string
	Promotable bool
	// OutOfSync is why the member is outside the in-sync set, or "".
	OutOfSync                                 string
	LastReply, LastInfo, RoleSince, DownSince time.Time
}

// vouchFor is how long a sample speaks for a server's role.
const vouchFor = time.Second

// describer tells people how the group stands. Any node has one, and it plans nothing.
type describer struct{ *decision }

// Assess describes the group as this node sees it. It must be called after each review, since the
// readable set moves on with it.
func (w *Watcher) Assess(c Circumstances, now time.Time) Assessment {
	w.log.CheckStall(now)
	// Describing edits nothing, so it needs no copy of the group.
	d := describer{&decision{facts: facts{Circumstances: c, w: w, g: &w.g, now: now}}}
	a := Assessment{State: "unknown", Quorum: d.quorum(), Instances: make([]Instance, 0, len(w.g.Members))}
	var f finding
	if d.g.Tip != "" {
		f = detector(d).judge()
	}
	down, refused := d.votes()
	a.Agreed, a.ObjectivelyDown = down, down >= a.Quorum && f.sample == nil
	if f.cause == causeCrash {
		a.Agreed, a.ObjectivelyDown = max(down, refused), true
	}

	a.Instances = append(a.Instances, d.describe(d.g.member(d.g.Master)))
	for _, m := range d.replicas() {
		d.judgeFreshness(m, f.sample)
		a.Instances = append(a.Instances, d.describe(m))
	}
	if d.g.Tip == "" {
		_, why := observer(d).evidentMaster()
		a.Diagnoses = []Diagnosis{cmp.Or(why, d.diagnosis(groupNotSeen, "", "the group's roles are being read"))}
		return a
	}
	a.Diagnoses = slices.Concat(d.diagnoseMaster(f, a), d.diagnoseInstances(a.Instances, f), d.diagnoseGroup(a.Instances, f))
	slices.SortStableFunc(a.Diagnoses, func(x, y Diagnosis) int {
		order := []string{critical, warning, note}
		return slices.Index(order, x.Severity) - slices.Index(order, y.Severity)
	})
	a.State = d.state(f, a)
	a.VouchedUntil, a.HoldUntil = d.vouchedUntil(f), d.holdUntil()
	return a
}

func (d describer) state(f finding, a Assessment) string {
	c := d.g.Change
	switch {
	case c != nil && c.Phase == phasePark && c.Detail != "":
		return "down"
	case c != nil && c.Phase != phaseRepoint:
		return "failing-over"
	case f.sample == nil && severityOf(f.diagnosis) == critical:
		return "down"
	case c != nil || f.sample == nil || f.diagnosis != "" || len(a.Diagnoses) > 0 && a.Diagnoses[0].Severity == critical:
		return "degraded"
	}
	for _, in := range a.Instances {
		if in.State != "ok" || !in.Proven || in.Unreadable != "" && in.Unreadable != unfitDrained {
			return "degraded"
		}
	}
	return "healthy"
}

// vouchedUntil asks the replicas themselves, since a master that is cut off goes on listing one that
// has been promoted.
func (d describer) vouchedUntil(f finding) time.Time {
	if f.sample == nil {
		return time.Time{}
	}
	oldest := d.w.of(d.g.Master).SampledAt
	for _, m := range d.replicas() {
		if !d.g.direct(m) {
			continue
		}
		if s := d.sample(m.Addr); s == nil || !d.follows(s, d.g.Master) {
			return time.Time{}
		}
		if at := d.w.of(m.Addr).SampledAt; at.Before(oldest) {
			oldest = at
		}
	}
	return oldest.Add(vouchFor)
}

func (d describer) describe(m *Member) Instance {
	o, s := d.w.of(m.Addr), d.sample(m.Addr)
	in := Instance{
		Member: *m, Sample: o.Sample, OutOfSync: d.g.outOfSync(m),
		LastReply: o.RepliedAt, LastInfo: o.SampledAt, RoleSince: o.RoleSince, DownSince: d.w.log.DownSince(o.Server, d.now),
	}
	in.State, in.Detail = d.condition(m, s)
	if o.Sample != nil && !o.Sample.Master {
		in.Following = o.Sample.Following
		if up := d.followed(o.Sample); up != nil {
			in.Following = up.Addr
		}
		in.Proven = proven(m, o.Sample)
	}
	if m.Addr == d.g.Master {
		// It has no standing as a replica to carry into a later demotion.
		o.freshness, o.Doubtful = freshness{}, false
		return in
	}
	in.LagBytes, in.Lag, in.Unreadable = o.lagBytes, o.lagTime, o.unfit
	if m.Drained {
		in.Unreadable = unfitDrained
	}
	if s != nil && m.Quarantine == "" && m.Cannot[TaskReplicate] == "" {
		e := &entrant{Member: rules.Member{Copy: d.copyOf(m, s)}, record: m, sample: s}
		in.Promotable = !s.Loading && unfit(e) == "" && (in.OutOfSync == "" || in.Unreadable == "")
	}
	return in
}

func (d describer) diagnoseMaster(f finding, a Assessment) []Diagnosis {
	var list []Diagnosis
	c := d.g.Change
	if c != nil && c.Phase != phasePromote && c.Detail != "" {
		list = append(list, d.diagnosis(failoverBlocked, "", "%s", c.Detail))
	}
	switch {
	case c != nil && c.Phase != phaseRepoint && f.diagnosis == noMaster:
	case f.diagnosis != "":
		list = append(list, d.diagnosis(f.diagnosis, d.g.Master, "%s", f.reason))
	case f.sample != nil && a.Agreed >= a.Quorum:
		list = append(list, d.diagnosis(masterStillServing, d.g.Master, "a quorum of nodes cannot reach the master, but it still answers this one; holding"))
	}
	return list
}

func (d describer) diagnoseInstances(instances []Instance, f finding) []Diagnosis {
	var list []Diagnosis
	add := func(name string, in Instance, format string, args ...any) {
		list = append(list, d.diagnosis(name, in.Addr, format, args...))
	}
	settled := f.sample != nil && d.g.Change == nil
	for _, in := range instances {
		for _, task := range slices.Sorted(maps.Keys(in.Cannot)) {
			add(commandRefused, in, "%s", refusalMessage(in.Addr, task, in.Cannot[task]))
		}
		switch {
		case in.Addr == d.g.Master:
		case in.State == "down":
			add(replicaDown, in, "%s is down: %s", in.Addr, in.Detail)
		case in.State == "denied":
			add(accessDenied, in, "%s is alive but will not serve this node: %s", in.Addr, in.Detail)
		case in.State == "quarantined":
			host, port, _ := net.SplitHostPort(in.Addr)
			add(quarantined, in, "%[1]s is quarantined: %[2]s. To save its data: redis-cli -h %[4]s -p %[5]s save, and copy the snapshot from its host. "+
				"To give it up: regent instance adopt %[3]s %[1]s. To make it the master instead: regent failover %[3]s --force --to %[1]s",
				in.Addr, in.Detail, d.g.Name, host, port)
		case !settled:
		case d.w.of(in.Addr).Looping(d.now):
			add(resyncLoop, in, "%s keeps starting full resyncs; %s", in.Addr, d.loopCause(in.Sample, f.sample))
		case in.State == "syncing" || in.State == "loading":
			add(replicaSyncing, in, "%s: %s", in.Addr, in.Detail)
		case in.State == "parked" && !d.g.Paused:
			add(replicaSyncing, in, "%s is parked until its upstream is ready and parallel-syncs allows its resync", in.Addr)
		case in.State == "stray" || in.State == "parked":
			add(replicaStray, in, "%s should follow %s, but %s", in.Addr, d.g.upstreamOf(&in.Member), in.Detail)
		case in.State == "link-down":
			add(replicaLinkDown, in, "%s: %s", in.Addr, in.Detail)
		case in.State == "ok" && in.Unreadable == unfitCutOff:
			add(replicaLinkDown, in, "%s reports its link as up, but nothing passes between it and the master", in.Addr)
		case in.Unreadable == unfitLagging:
			add(replicaLagging, in, "%s has fallen behind by more than max-lag or max-lag-bytes", in.Addr)
		}
	}
	return list
}

func (d describer) loopCause(replica, master *Sample) string {
	if replica != nil && visit.CompareVersions(replica.Version, master.Version) < 0 {
		return "it runs " + replica.Version + ", which may be unable to read a snapshot from " + master.Version
	}
	return "most likely the master's client-output-buffer-limit for replicas is too small for the writes made during one, " +
		"or repl-timeout too short. For the figures: regent doctor " + d.g.Name
}

func (d describer) diagnoseGroup(instances []Instance, f finding) []Diagnosis {
	var list []Diagnosis
	add := func(name, format string, args ...any) { list = append(list, d.diagnosis(name, "", format, args...)) }
	promotable, confirming, unknown := 0, 0, false
	for _, in := range instances[1:] {
		unknown = unknown || in.State == "unknown"
		if in.Promotable {
			promotable++
		}
		if in.State == "ok" && in.Upstream == "" && in.Unreadable != unfitCutOff {
			confirming++
		}
	}
	settled := d.g.Change == nil && !unknown
	if settled && promotable == 0 {
		add(noCandidate, "no replica could be promoted if the master failed")
	}
	if acks := d.g.Settings.MinAcks; settled && f.sample != nil && confirming < acks {
		effect := "the master refuses them"
		if !instances[0].Guarded && len(instances) <= acks {
			effect = "none is confirmed and no failover is safe"
		}
		add(tooFewReplicas, "min-acks is %d, but %d direct replicas can confirm writes, so %s; add a replica or lower min-acks", acks, confirming, effect)
	} else if settled && acks == 0 && f.sample != nil && f.sample.Starved && confirming == 0 {
		add(tooFewReplicas, "the master has min-replicas-to-write set and no replica, so it refuses writes; add a replica or set that to 0")
	}
	if d.Voters > 0 && d.quorum() > d.Voters {
		add(quorumTooHigh, "the quorum is %d but the cluster has %d voters, so the master can never be found down", d.quorum(), d.Voters)
	}
	if d.SentinelMaster != "" && d.g.Paused {
		add(sentinelActive, "a Sentinel manages this group; stop it before you resume the group")
	} else if d.SentinelMaster != "" {
		add(sentinelActive, "a Sentinel also manages this group, and the two will undo each other's failovers; stop it, or: regent group pause %s", d.g.Name)
	}
	if d.g.Paused {
		add(paused, "the group is watched but never changed automatically; to end that: regent group resume %s", d.g.Name)
	}
	return list
}
