package coordinator

import (
	"sync/atomic"
	"time"

	"regent/failover"
)

// When many masters fail together, repointing the replicas of the first groups would keep the last from
// getting a master. So a group whose master has been announced gives way while a crowd of others have
// none. Its replicas stay parked meanwhile, where nothing can harm them.
const (
	crowd = 4
	// For quietLimit the group does not even probe. After that it probes, and only the repointing still
	// waits: for up to waitPerGroup for each group that had no master, and only while nothing else is amiss.
	quietLimit   = time.Second
	waitPerGroup = 10 * time.Millisecond
	// clientsFirst lets the clients of the last groups find their masters before all the repointing begins.
	clientsFirst = 100 * time.Millisecond
)

// rush counts the urgent groups of a node.
type rush struct {
	urgent atomic.Int32
	// crowdedAt is when they last were a crowd.
	crowdedAt atomic.Pointer[time.Time]
}

func (r *rush) on(now time.Time) bool {
	at := r.crowdedAt.Load()
	return r.urgent.Load() >= crowd || at != nil && now.Sub(*at) < clientsFirst
}

// urgent reports whether g has no master, and needs only time on the processor to get one.
func urgent(g *failover.Group) bool {
	return g != nil && g.Change != nil && !g.Change.Planned && g.Change.Epoch == 0 && g.Change.Detail == ""
}

// triage takes the group's step from one state to the next. Either may be nil.
func (k *keeper) triage(old, current *failover.Group, now time.Time) {
	r := &k.node.rush
	switch was, is := urgent(old), urgent(current); {
	case is && !was:
		r.urgent.Add(1)
	case was && !is:
		others := r.urgent.Add(-1)
		if others >= crowd {
			r.crowdedAt.Store(&now)
		}
		// With min-acks the master takes no writes until its replicas are back.
		if r.on(now) && current != nil && current.Epoch != old.Epoch && current.Settings.MinAcks == 0 {
			k.quietUntil, k.repointBy = now.Add(quietLimit), now.Add(time.Duration(others)*waitPerGroup)
		}
	}
}

func (k *keeper) keepsQuiet(now time.Time) bool {
	return now.Before(k.quietUntil) && k.node.rush.on(now) && !urgent(&k.stored.State)
}

func (k *keeper) putsOffRepointing(now time.Time) bool {
	return now.Before(k.repointBy) && k.node.rush.on(now) && k.watcher.OnlyRepointingLeft(now)
}

// resume takes up what the group has put off and may put off no longer.
func (k *keeper) resume(now time.Time) {
	if !k.quietUntil.IsZero() {
		k.quietUntil = time.Time{}
		k.dispatch(k.putOff)
		k.putOff = nil
		k.listen()
		signal(k.wake)
	}
	if !k.repointBy.IsZero() && !k.putsOffRepointing(now) {
		k.repointBy = time.Time{}
		signal(k.wake)
	}
}
