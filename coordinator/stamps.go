package coordinator

import (
	"time"

	"regent/coordinator/internal/redislink"
)

// stamperIdle is how long the connection for stamps outlives the last of them.
const stamperIdle = 5 * time.Second

// stampIfDue needs the keeper's lock. A stamp waits while other groups have no master.
func (k *keeper) stampIfDue(now time.Time) {
	if k.term == nil || k.ctx.Err() != nil || k.node.rush.on(now) {
		return
	}
	job, due := k.watcher.StampJob(now)
	if !due {
		return
	}
	if k.stamps == nil {
		stamps := make(chan visit, 1)
		k.stamps = stamps
		k.node.running.Go(func() { k.stamp(stamps) })
	}
	k.stamps <- visit{job, k.stored, k.term}
}

// stamp writes the stamps, on a connection of their own, since a write pause holds them up. It ends when
// the group is quiet.
func (k *keeper) stamp(stamps <-chan visit) {
	link := &redislink.Link{Lane: "stamp", Sent: func() {}, Heard: func() {}}
	defer link.Close()
	for {
		select {
		case <-k.ctx.Done():
			return
		case v := <-stamps:
			if link.Addr != v.job.Addr {
				link.Close()
				link.Addr = v.job.Addr
			}
			configure(link, v.stored)
			reply := k.carryOut(k.ctx, link, v)
			k.mu.Lock()
			if k.watcher.Stamped(reply, time.Now()) {
				signal(k.wake)
			}
			k.mu.Unlock()
		case <-time.After(stamperIdle):
			if k.retireStamper() {
				return
			}
		}
	}
}

func (k *keeper) retireStamper() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	idle := len(k.stamps) == 0
	if idle {
		k.stamps = nil
	}
	return idle
}
