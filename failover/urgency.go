package failover

import (
	"slices"
	"time"

	"regent/failover/internal/visit"
)

// repointWithin is how long the repointing of parked replicas may be put off for the sake of other groups.
const repointWithin = time.Second

// ReviewNeed returns the turn to ask for when something has happened to the group.
func (w *Watcher) ReviewNeed(now time.Time) Need {
	c := w.g.Change
	repointing := c != nil && c.Phase == phaseRepoint
	switch {
	case !w.leading && repointing && !w.log.Suspect(w.log.Of(w.g.Master), now):
		return Need{Priority: Repoint, By: now.Add(repointWithin)}
	case !w.leading:
		// A follower changes no server. What it shows decides where its clients are sent.
		return Need{Priority: GiveMaster, By: now}
	case c != nil && c.Phase != phasePark && !repointing:
		return Need{Priority: GiveMaster, By: now}
	case !w.OnlyRepointingLeft(now):
		// Whatever else has happened may call for a server to be parked.
		return Need{Priority: ProtectData, By: now}
	case w.g.Settings.MinAcks > 0:
		// The master takes no writes until its replicas are back.
		return Need{Priority: GiveMaster, By: now}
	}
	return Need{Priority: Repoint, By: now.Add(repointWithin)}
}

// OnlyRepointingLeft reports whether a failover's new master serves, and every other member that answers
// is parked. Decisions can then be put off without harm to any server's data.
func (w *Watcher) OnlyRepointingLeft(now time.Time) bool {
	m := w.log.Of(w.g.Master)
	if w.g.Change == nil || w.g.Change.Phase != phaseRepoint || m.Status != Answered || m.Sample == nil || w.log.Suspect(m, now) {
		return false
	}
	return visit.Serving(m.Sample) && proven(w.g.member(w.g.Master), m.Sample) && !slices.ContainsFunc(w.g.Members, func(member Member) bool {
		o := w.log.Of(member.Addr)
		return o != m && o.Status == Answered && (o.Sample == nil || !visit.Parked(o.Sample))
	})
}
