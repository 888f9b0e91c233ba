package coordinator

import (
	"context"
	"time"

	"regent/coordinator/internal/redislink"
	"regent/failover"
)

const (
	// redialLimit is how long a fresh dial beside a stuck probe waits for an answer.
	redialLimit = time.Second
	// awaitEvery is how often a server that may boot as a master is dialled. A node does that for at most
	// maxAwaited at a time, and leaves any others to their probes.
	awaitEvery = 3 * time.Millisecond
	maxAwaited = 4
	// stamperIdle is how long the connection for stamps outlives the last of them.
	stamperIdle = 5 * time.Second
)

// startSideWork starts what runs beside the workers. It needs the keeper's lock.
func (k *keeper) startSideWork(work failover.SideWork) {
	if k.ctx.Err() != nil {
		return
	}
	for _, addr := range work.Redial {
		if w, access := k.workers[addr], k.stored.Access; w != nil {
			k.node.running.Go(func() { w.link.Redial(k.ctx, access, redialLimit) })
		}
	}
	for _, addr := range work.Await {
		k.await(addr)
	}
	if work.Stamp == nil {
		return
	}
	if k.stamps == nil {
		stamps := make(chan visit, 1)
		k.stamps = stamps
		k.node.running.Go(func() { k.stamp(stamps) })
	}
	k.stamps <- visit{*work.Stamp, k.stored, k.term}
}

// await dials addr until the next tick, and has it probed the moment that it accepts.
func (k *keeper) await(addr string) {
	if k.node.awaited.Add(1) > maxAwaited {
		k.node.awaited.Add(-1)
		return
	}
	k.node.running.Go(func() {
		defer k.node.awaited.Add(-1)
		ctx, cancel := context.WithTimeout(k.ctx, failover.Tick-time.Millisecond)
		defer cancel()
		if redislink.AwaitPort(ctx, addr, awaitEvery) {
			k.nudge(addr)
		}
	})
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
