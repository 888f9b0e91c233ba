package coordinator

import (
	"maps"
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
	"regent/failover"
)

// shown is what the board and the event stream have been told of a group.
type shown struct {
	entry *view.Entry
	// version is the state from which the entry's history was built.
	version uint64
	// retiredAt is the state for which the workers were last gone through.
	retiredAt uint64
	// down has the instances for which +sdown stands.
	down map[string]bool
	// withheld has the replicas that were shown as unfit without a +sdown.
	withheld map[string]bool
	// diagnoses has those that hold, by name and instance.
	diagnoses map[[2]string]*standing
}

// standing is a diagnosis that has held since some time.
type standing struct {
	since time.Time
	told  bool
}

// publish puts the group's present picture on the board, and then tells what has changed in it.
func (k *keeper) publish(now time.Time) {
	if k.ctx.Err() != nil {
		return
	}
	state, old := &k.stored.State, k.shown.entry
	a := k.watcher.Assess(k.circumstances(now), now)
	g := &api.Group{
		Name: k.name, Epoch: state.Epoch, Master: state.Master, State: a.State, Paused: state.Paused, Quorum: a.Quorum,
		Diagnoses: make([]api.Diagnosis, len(a.Diagnoses)), Instances: make([]api.Instance, len(a.Instances)),
		Verdicts: k.publicVerdicts(now),
	}
	for i, d := range a.Diagnoses {
		g.Diagnoses[i] = api.Diagnosis(d)
	}
	for i, in := range a.Instances {
		g.Instances[i] = publicInstance(state, in)
	}
	if len(k.hellos) > 0 {
		g.Sentinels = slices.Sorted(maps.Keys(k.hellos))
	}
	wasDown := old != nil && old.Epoch == g.Epoch && !old.DownSince.IsZero()
	if wasDown && (a.ObjectivelyDown || undecided(g.Instances[0])) {
		g.DownSince = old.DownSince
	} else if a.ObjectivelyDown {
		g.DownSince = now
	}

	entry := &view.Entry{Group: g, VouchedUntil: a.VouchedUntil, Unverified: state.Restored, HoldUntil: a.HoldUntil}
	if old != nil && k.shown.version == k.stored.Version {
		entry.History, g.Settings = old.History, old.Settings
	} else {
		entry.History, g.Settings = k.publicHistory(), publicSettings(state.Settings, k.stored.Access)
	}
	if state.Change != nil {
		g.Failover = &entry.History[0]
	}
	k.shown.entry, k.shown.version = entry, k.stored.Version
	k.node.board.SetGroup(entry)
	if old != nil {
		k.tellPicture(old, a.Agreed, now)
	}
}

// undecided reports whether in has neither answered nor been found down, as after this node's own stall.
// One that was down is not back on that account.
func undecided(in api.Instance) bool { return in.State == "unknown" || in.State == "unreachable" }

func (k *keeper) publicVerdicts(now time.Time) []api.Verdict {
	list := []api.Verdict{}
	for _, node := range k.node.board.Cluster().Nodes {
		v := k.verdicts[node.Name]
		if node.Name == k.node.config.Name {
			v = k.watcher.Verdict(now)
		}
		if v.Epoch == k.stored.State.Epoch {
			list = append(list, api.Verdict{Node: node.Name, Down: v.Down, Refused: v.Refused})
		}
	}
	return list
}

func roleName(master bool) string {
	if master {
		return "master"
	}
	return "replica"
}

func publicInstance(g *failover.Group, in failover.Instance) api.Instance {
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

func (k *keeper) publicHistory() []api.Failover {
	history := make([]api.Failover, 0, len(k.stored.Records)+1)
	if c := k.stored.State.Change; c != nil {
		running := publicFailover(k.name, c.Record)
		running.Phase = string(c.Phase)
		history = append(history, running)
	}
	for _, r := range slices.Backward(k.stored.Records) {
		history = append(history, publicFailover(k.name, r))
	}
	return history
}

func publicFailover(group string, r failover.Record) api.Failover {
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

// publishCluster puts the present picture of the coordinators on the board.
func (n *Node) publishCluster() {
	n.clusterShown.Lock()
	defer n.clusterShown.Unlock()
	old, current := n.board.Cluster(), n.cluster.Status()
	n.board.SetCluster(current)
	n.tellCluster(old, current)
}
