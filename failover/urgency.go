package failover

import (
	"slices"
	"time"

	"regent/failover/internal/visit"
)

// repointWithin is how long after a promotion the repointing may be put off for the sake of other groups. That leaves
// the links time to come up before the failover's record is closed.
const repointWithin = settleLimit / 2

// ReviewNeed returns the turn to ask for when something has happened to the group.
func (w *Watcher) ReviewNeed(now time.Time) Need {
	c := w.g.Change
	repointing := c != nil && c.Phase == phaseRepoint
	repoint := Need{Priority: Repoint, By: w.stageAt.Add(repointWithin)}
	switch {
	case !w.leading && repointing && !w.log.Suspect(w.log.Of(w.g.Master), now):
		return repoint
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
	return repoint
}

// OnlyRepointingLeft reports whether a failover's new master serves, and every other member that answers is parked
// or has been repointed. Decisions can then be put off without harm to any server's data.
func (w *Watcher) OnlyRepointingLeft(now time.Time) bool {
	g, m := &w.g, w.log.Of(w.g.Master)
	if g.Change == nil || g.Change.Phase != phaseRepoint || m.Status != Answered || m.Sample == nil || m.Nudged || w.log.Suspect(m, now) {
		return false
	}
	f := facts{w: w, g: g}
	return visit.Serving(m.Sample) && proven(g.member(g.Master), m.Sample) && !slices.ContainsFunc(g.Members, func(member Member) bool {
		o := w.log.Of(member.Addr)
		if o == m || o.Status != Answered {
			return false
		}
		s := o.Sample
		return s == nil || !visit.Parked(s) && (!proven(&member, s) || !f.follows(s, g.upstreamOf(&member)))
	})
}
