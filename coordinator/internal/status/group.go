// Package status words what a node knows for its front ends: an entry for each group and one for the cluster, and
// the events that tell what has changed in them.
package status

import (
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/settings"
	"regent/coordinator/internal/view"
	"regent/failover"
	"regent/raftstore"
)

// Evidence is what an entry is made from.
type Evidence struct {
	Stored     *raftstore.Group
	Assessment failover.Assessment
	Verdicts   []api.Verdict
	// Sentinels has the addresses of those that are heard through the master.
	Sentinels []string
}

// Reporter remembers what has been said of one group. Its zero value is ready for Describe, which must come before
// its other methods. It is not safe for concurrent use.
type Reporter struct {
	// entry is the last, and was made from stored.
	entry  *view.Entry
	stored *raftstore.Group
	// down has the instances for which +sdown stands.
	down map[string]bool
	// withheld has the replicas that were shown as unfit without a +sdown.
	withheld map[string]bool
	// diagnoses has those that hold, by name and instance.
	diagnoses map[[2]string]*heldDiagnosis
}

// heldDiagnosis is a diagnosis that has held since some time.
type heldDiagnosis struct {
	since time.Time
	told  bool
}

// Describe returns the group's present entry, and the events for what this node has newly seen for itself. There are
// none unless the node is live, as opposed to replaying its log.
func (r *Reporter) Describe(e Evidence, live bool, now time.Time) (*view.Entry, []api.Event) {
	state, a, old := &e.Stored.State, e.Assessment, r.entry
	g := &api.Group{
		Name: state.Name, Epoch: state.Epoch, Master: state.Master, State: a.State, Paused: state.Paused, Quorum: a.Quorum,
		Diagnoses: make([]api.Diagnosis, len(a.Diagnoses)), Instances: make([]api.Instance, len(a.Instances)),
		Verdicts: e.Verdicts, Sentinels: e.Sentinels,
	}
	for i, d := range a.Diagnoses {
		g.Diagnoses[i] = api.Diagnosis(d)
	}
	for i, in := range a.Instances {
		g.Instances[i] = Instance(state, in)
	}
	wasDown := old != nil && old.Epoch == g.Epoch && !old.DownSince.IsZero()
	if wasDown && (a.ObjectivelyDown || undecided(g.Instances[0])) {
		g.DownSince = old.DownSince
	} else if a.ObjectivelyDown {
		g.DownSince = now
	}

	entry := &view.Entry{Group: g, VouchedUntil: a.VouchedUntil, Unverified: state.Restored, HoldUntil: a.HoldUntil}
	entry.Route = route(e.Stored, g.Instances)
	if r.stored == e.Stored {
		entry.History, g.Settings = old.History, old.Settings
	} else {
		entry.History, g.Settings = history(e.Stored), settings.Public(state.Settings, e.Stored.Access)
	}
	if state.Change != nil {
		g.Failover = &entry.History[0]
	}
	r.entry, r.stored = entry, e.Stored
	if old == nil {
		return entry, nil
	}
	events := r.observedEvents(old, a.Agreed, now)
	if events = append(events, r.diagnosisEvents(live, now)...); !live {
		return entry, nil
	}
	return entry, events
}

// Down reports whether the last entry has the master objectively down.
func (r *Reporter) Down() bool { return !r.entry.DownSince.IsZero() }

// undecided reports whether in has neither answered nor been found down, as after this node's own stall.
// One that was down is not back on that account.
func undecided(in api.Instance) bool { return in.State == "unknown" || in.State == "unreachable" }

func roleName(master bool) string {
	if master {
		return "master"
	}
	return "replica"
}

// Instance returns a member of g as the API shows it.
func Instance(g *failover.Group, in failover.Instance) api.Instance {
	master := in.Addr == g.Master
	out := api.Instance{
		Addr: in.Addr, Role: roleName(master), State: in.State, Detail: in.Detail, Upstream: in.Upstream, Following: in.Following,
		RunID: in.RunID, LagBytes: in.LagBytes, LagMS: in.Lag.Milliseconds(),
		Readable: !master && in.Unreadable == "", Unreadable: in.Unreadable,
		Promotable: in.Promotable, Proven: in.Proven, Drained: in.Drained, Quarantined: in.Quarantine != "",
		InSync: in.OutOfSync == "", OutOfSync: in.OutOfSync,
		LastReply: in.LastReply, LastInfo: in.LastInfo, RoleSince: in.RoleSince, DownSince: in.DownSince,
	}
	if !master && out.Upstream == "" {
		out.Upstream = g.Master
	}
	if s := in.Sample; s != nil {
		out.ReportedRole, out.RunID, out.Version, out.Offset = roleName(s.Master), s.RunID, s.Version, s.Offset
		out.LinkUp, out.LinkDownMS, out.Priority, out.Unannounced = s.LinkUp, s.LinkDown.Milliseconds(), s.Priority, s.Unannounced
	}
	for task, why := range in.Cannot {
		if out.Cannot == nil {
			out.Cannot = map[string]string{}
		}
		out.Cannot[string(task)] = why
	}
	return out
}

// history returns the group's failovers, newest first.
func history(stored *raftstore.Group) []api.Failover {
	list := make([]api.Failover, 0, len(stored.Records)+1)
	if c := stored.State.Change; c != nil {
		running := Failover(stored.State.Name, c.Record)
		running.Phase = string(c.Phase)
		list = append(list, running)
	}
	for _, r := range slices.Backward(stored.Records) {
		list = append(list, Failover(stored.State.Name, r))
	}
	return list
}

// Failover returns a record of the named group as the API shows it.
func Failover(group string, r failover.Record) api.Failover {
	f := api.Failover{
		Group: group, ID: r.ID, Kind: "failover", Cause: r.Cause, Reason: r.Reason, From: r.From, To: r.To, Epoch: r.Epoch,
		Outcome: r.Outcome, Detail: r.Detail, Loss: r.Loss, Started: r.Started, Ended: r.Ended,
		Candidates: make([]api.Candidate, len(r.Candidates)), Steps: make([]api.Step, len(r.Steps)),
	}
	if r.Planned {
		f.Kind = "switchover"
	}
	if f.Outcome == "" {
		f.Outcome = api.OutcomeRunning
	}
	for i, c := range r.Candidates {
		f.Candidates[i] = api.Candidate(c)
	}
	for i, s := range r.Steps {
		f.Steps[i] = api.Step(s)
	}
	return f
}
