package relay

import (
	"bytes"
	"cmp"
	"fmt"
	"strconv"
	"time"

	"regent/gateway/internal/resp"
)

// A barrier shows that the replicas have all that the master had done when it was sent. It is a PUBLISH, which moves the
// connection's offset to the end of the replication stream without touching a key, and a WAIT for that offset. Without the
// PUBLISH, or after one that was refused, WAIT succeeds and means nothing. Nor does it mean anything if the server has copied
// another in between, which its connections can outlive, so an INFO follows.
const (
	barrierChannel = "__regent__:barrier"
	barrierLimit   = time.Second
	// barrierPatience is how long a barrier may be out before commands that would need another are kept back.
	barrierPatience = 100 * time.Millisecond
)

var (
	publishBarrier = resp.AppendCommand(nil, "PUBLISH", barrierChannel, "")
	askRole        = resp.AppendCommand(nil, "INFO", "replication")
)

// confirm asks for a barrier after all that l has received.
func (sv *server) confirm(l *link) {
	if sv.barriers.want(l, &l.confirmed); !sv.barrierFailing {
		sv.nextBarrier()
	}
}

// unconfirming reports whether a reply would have to wait for long.
func (sv *server) unconfirming() bool {
	return sv.barrierFailing || sv.barriers.busy && sv.relay.now()-sv.barriers.sent > barrierPatience+2*sv.patience()
}

func (sv *server) nextBarrier() {
	r := sv.relay
	if !sv.connected || sv.barriers.busy || len(sv.barriers.waiting) == 0 && !sv.warming && (!sv.barrierFailing || !r.Durable) {
		return
	}
	r.counts.Barriers++
	sv.barriers.begin(r.now(), confirmed)
	// If min-acks is turned off under a durable gateway, replies still wait for a replica.
	acks := max(r.route.MinAcks, 1)
	var refusal error
	sv.waiter.callRaw(publishBarrier, 1, func(reply []byte) { refusal = barrierRefusal("PUBLISH", reply) })
	sv.waiter.call(func(reply []byte) {
		if refusal == nil {
			refusal = barrierRefusal("WAIT", reply)
		}
		c := resp.Cursor(reply)
		if got := resp.Number(c.Text()); refusal == nil && got < int64(acks) {
			refusal = fmt.Errorf("%d replicas confirm writes, and min-acks is %d", max(got, 0), acks)
		}
	}, "WAIT", strconv.Itoa(acks), strconv.FormatInt(barrierLimit.Milliseconds(), 10))
	sv.waiter.callRaw(askRole, 1, func(info []byte) {
		if resp.Failed(info) {
			refusal = cmp.Or(refusal, barrierRefusal("INFO", info))
		} else if err := sv.checkRole(info); err != nil {
			sv.lost(err)
			return
		}
		sv.barrierAnswered(refusal)
	})
}

func barrierRefusal(what string, reply []byte) error {
	switch {
	case reply[0] == ':':
		return nil
	case resp.FailedWith(reply, "NOPERM"):
		return unfit{fmt.Errorf("the gateway's user may not run its %s; give it %s", what, ownRules)}
	}
	return fmt.Errorf("the master answers %s with %s", what, errorCode(reply))
}

func (sv *server) barrierAnswered(refusal error) {
	r := sv.relay
	if _, hopeless := refusal.(unfit); hopeless && r.Durable && r.served == nil { //nolint:errorlint // It is never wrapped.
		sv.lost(refusal)
		return
	}
	if failing := refusal != nil; r.Durable && failing != sv.barrierFailing {
		if failing {
			r.Log.Warn("commands wait, since writes cannot be made durable", "master", sv.process.Addr, "cause", refusal)
		} else {
			r.Log.Info("writes are durable again", "master", sv.process.Addr)
		}
	}
	if sv.barrierFailing = refusal != nil; sv.barrierFailing {
		sv.problem = refusal.Error()
		sv.barriers.fail(confirmed)
	} else {
		sv.barriers.pass(confirmed)
	}
	if sv.warming {
		sv.warming = false
		sv.finishOpening()
	}
	// After a failure the next tick tries again.
	if !sv.barrierFailing {
		sv.nextBarrier()
	}
}

// isBarrier reports whether a message is some gateway's barrier, which a pattern has matched. No client gets those: in durable
// mode each would call for another.
func isBarrier(frame []byte) bool {
	return bytes.HasSuffix(frame, []byte("\n"+barrierChannel+"\r\n$0\r\n\r\n")) && func() bool {
		c := resp.Cursor(frame)
		c.Next()
		if string(c.Text()) == "pmessage" {
			c.Next()
		}
		return string(c.Text()) == barrierChannel
	}()
}
