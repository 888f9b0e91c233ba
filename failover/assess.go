package failover

import (
	"cmp"
	"slices"
	"time"

	"regent/failover/internal/rules"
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
		a.Diagnoses = append([]Diagnosis{cmp.Or(why, d.diagnosis(groupNotSeen, "", "the group's roles are being read"))}, d.diagnoseAddresses()...)
		return a
	}
	a.Diagnoses = slices.Concat(d.diagnoseMaster(f, a), d.diagnoseInstances(a.Instances, f), d.diagnoseGroup(a.Instances, f),
		d.diagnoseSaving(a.Instances), d.diagnoseAddresses())
	slices.SortStableFunc(a.Diagnoses, func(x, y Diagnosis) int {
		order := []string{critical, warning, note}
		return slices.Index(order, x.Severity) - slices.Index(order, y.Severity)
	})
	a.State = d.state(f, a)
	a.VouchedUntil, a.HoldUntil = d.vouchedUntil(f), d.holdUntil(a.ObjectivelyDown)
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
		e := &sampledMember{Member: rules.Member{Copy: d.copyOf(m, s)}, record: m, sample: s}
		in.Promotable = !s.Loading && unfit(e) == "" && (in.OutOfSync == "" || in.Unreadable == "")
	}
	return in
}
