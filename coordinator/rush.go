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
	// giveWayLimit does not grow with the crowd: meanwhile an old master that returns is not demoted.
	giveWayLimit = time.Second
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
		if r.urgent.Add(-1) >= crowd {
			r.crowdedAt.Store(&now)
		}
		// With min-acks the master takes no writes until its replicas are back.
		if r.on(now) && current != nil && current.Epoch != old.Epoch && current.Settings.MinAcks == 0 {
			k.wayUntil = now.Add(giveWayLimit)
		}
	}
}

func (k *keeper) givesWay(now time.Time) bool {
	return now.Before(k.wayUntil) && k.node.rush.on(now) && !urgent(&k.stored.State)
}

// resume takes up what the group put off.
func (k *keeper) resume() {
	k.wayUntil = time.Time{}
	k.dispatch(k.putOff)
	k.putOff = nil
	k.listen()
	signal(k.wake)
}
