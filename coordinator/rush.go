package coordinator

import (
	"time"

	"regent/failover"
)

// When many masters fail together, repointing the replicas of the first groups would keep the last from
// getting a master. So a group whose master has been announced gives way while a crowd of others have
// none. Its replicas stay parked meanwhile, where nothing can harm them.
const (
	crowd        = 4
	giveWayLimit = time.Second
	// clientsFirst lets the clients of the last groups find their masters before all the repointing begins.
	clientsFirst = 100 * time.Millisecond
)

// urgent reports whether g has no master, and needs only time on the processor to get one.
func urgent(g *failover.Group) bool {
	return g != nil && g.Change != nil && !g.Change.Planned && g.Change.Epoch == 0 && g.Change.Detail == ""
}

// triage takes the group's step from one state to the next. Either may be nil.
func (k *keeper) triage(old, current *failover.Group, now time.Time) {
	switch was, is := urgent(old), urgent(current); {
	case is && !was:
		k.node.urgent.Add(1)
	case was && !is:
		if k.node.urgent.Add(-1) >= crowd {
			k.node.crowdedAt.Store(&now)
		}
		// With min-acks the master takes no writes until its replicas are back.
		if k.node.inRush(now) && current != nil && current.Epoch != old.Epoch && current.Settings.MinAcks == 0 {
			k.wayUntil = now.Add(giveWayLimit)
		}
	}
}

func (n *Node) inRush(now time.Time) bool {
	at := n.crowdedAt.Load()
	return n.urgent.Load() >= crowd || at != nil && now.Sub(*at) < clientsFirst
}

func (k *keeper) givesWay(now time.Time) bool {
	return now.Before(k.wayUntil) && k.node.inRush(now) && !urgent(&k.stored.State)
}

// resume takes up what the group put off.
func (k *keeper) resume() {
	k.wayUntil = time.Time{}
	k.dispatch(k.putOff)
	k.putOff = nil
	k.listen()
	signal(k.wake)
}

// A node works on only so many visits at once, or Raft's heartbeats would queue behind thousands of them.
// One that takes longer than visitHold is waiting for its server, and no longer counts.
const (
	concurrentVisits = 64
	visitHold        = 25 * time.Millisecond
)

func (n *Node) behind() bool { return len(n.visits) == concurrentVisits }

// admit waits for a visit's turn. The wait is not counted as the server's silence.
func (n *Node) admit() (leave func()) {
	n.visits <- struct{}{}
	free := func() { <-n.visits }
	slow := time.AfterFunc(visitHold, free)
	return func() {
		if slow.Stop() {
			free()
		}
	}
}
