package failover

import (
	"time"

	"regent/failover/internal/visit"
)

// Urgency returns the priority of a review, when something has happened to the group.
func (w *Watcher) Urgency(now time.Time) Priority {
	c := w.g.Change
	repointing := c != nil && c.Phase == phaseRepoint
	switch {
	case !w.leading && repointing && !w.log.Suspect(w.log.Of(w.g.Master), now):
		return Repoint
	case !w.leading:
		// A follower changes no server. What it shows decides where its clients are sent.
		return GiveMaster
	case c != nil && c.Phase != phasePark && !repointing:
		return GiveMaster
	case !w.OnlyRepointingLeft(now):
		// Whatever else has happened may call for a server to be parked.
		return ProtectData
	case w.g.Settings.MinAcks > 0:
		// The master takes no writes until its replicas are back.
		return GiveMaster
	}
	return Repoint
}

// OnlyRepointingLeft reports whether a failover's new master serves, and every other member that answers is parked
// or has been repointed. Decisions can then be put off without harm to any server's data. On a busy node, parked
// replicas may outlast the failover's record.
func (w *Watcher) OnlyRepointingLeft(now time.Time) bool {
	g, m := &w.g, w.log.Of(w.g.Master)
	if g.Change != nil && g.Change.Phase != phaseRepoint || m.Status != Answered || m.Sample == nil || m.Nudged || w.log.Suspect(m, now) {
		return false
	}
	f, left := facts{w: w, g: g}, g.Change != nil
	for i := range g.Members {
		member := &g.Members[i]
		switch o := w.log.Of(member.Addr); {
		case o == m || o.Status != Answered:
		case o.Sample != nil && visit.Parked(o.Sample):
			left = left || member.Quarantine == ""
		case o.Sample == nil || !proven(member, o.Sample) || !f.follows(o.Sample, g.upstreamOf(member)):
			return false
		}
	}
	return left && visit.Serving(m.Sample) && proven(g.member(g.Master), m.Sample)
}
