package redislink

import (
	"context"
	"fmt"
	"hash/fnv"
	"strings"
	"sync/atomic"

	"regent/failover"
)

// Fence is one term of leadership. Redis has no fencing token, and a deposed leader may wake up with a
// command in hand. So a leader names each connection after its term, then proves that it still leads,
// and then closes the connections of earlier terms. A later leader does the same before it reads or
// changes the instance, and by then this one's connection is there to be found.
type Fence struct {
	// Cluster is the incarnation within which terms can be compared.
	Cluster string
	Term    uint64
	// Prove returns nil if a quorum, asked after the call began, still has this node as the leader.
	Prove func() error
	// Confirm is Prove, but may rest on a proof from a moment ago.
	Confirm func() error
	// Announce waits briefly until the other nodes give the answers that this one does.
	Announce func()

	serial atomic.Uint64
}

// clientName is what a fenced connection is called. Within a term, link and serial also shut out a
// command that still sits on an earlier connection of the same link after it timed out.
type clientName struct {
	term, link, serial uint64
}

const nameFormat = "%d-%x-%d"

func (f *Fence) prefix() string { return "regent-" + f.Cluster + "-" }

// raiseFence leaves l.fenced unset if this node cannot prove that it leads. A server that refuses a step
// counts as fenced, with a refusal, since giving up on it would be worse.
func (l *Link) raiseFence(ctx context.Context, f *Fence, refusals map[failover.Task]string) error {
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(l.Addr + " " + l.Lane))
	own := clientName{f.Term, uint64(hash.Sum32()), f.serial.Add(1)}
	name := f.prefix() + fmt.Sprintf(nameFormat, own.term, own.link, own.serial)
	if err := l.try(ctx, failover.TaskFence, refusals, "client", "setname", name); err != nil {
		return err
	}
	if proven := l.outside(f.Prove) == nil; !proven {
		return nil
	}

	list := l.listClients(ctx, ownClients(f.prefix()))
	if err := l.note(list.err, failover.TaskFence, refusals); err != nil {
		return err
	}
	for line := range strings.Lines(list.value) {
		_, rest, found := strings.Cut(line, " name="+f.prefix())
		var other clientName
		if _, err := fmt.Sscanf(rest, nameFormat, &other.term, &other.link, &other.serial); !found || err != nil {
			continue
		}
		switch id, _, _ := strings.Cut(strings.TrimPrefix(line, "id="), " "); {
		case other.term > own.term:
			return nil
		case other.term < own.term || other.link == own.link && other.serial < own.serial:
			if err := l.try(ctx, failover.TaskFence, refusals, "client", "kill", "id", id); err != nil {
				return err
			}
		}
	}
	l.fenced = f
	return nil
}
