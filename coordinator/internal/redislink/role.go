package redislink

import (
	"context"
	"net"
	"strings"

	"regent/failover"
)

// clientKinds are the connections that are neither a replica's nor a master's.
var clientKinds = [...]string{"normal", "pubsub"}

// announce comes before clients are dropped. They ask for the master at once, and must not be sent back.
func (l *Link) announce(fence *Fence) {
	_ = l.outside(func() error { fence.Announce(); return nil })
}

// changeRole sends REPLICAOF, and clears c.DropClients if it has seen to that too.
//
// Told to follow another, a server answers its blocked clients UNBLOCKED and its writers READONLY, and many clients
// give up on those where they would survive a closed connection. So the clients are dropped first, in the same
// write: Redis runs the commands of one read without serving anyone in between.
func (l *Link) changeRole(ctx context.Context, c *failover.Commands, fence *Fence, refusals map[failover.Task]string) error {
	host, port := "no", "one"
	if !c.Promote {
		host, port, _ = net.SplitHostPort(c.Follow)
	}
	if c.AbortFailover {
		if err := l.try(ctx, failover.TaskAbort, refusals, "failover", "timeout", permissionCheck); err != nil {
			return err
		}
	}
	aborts := c.AbortFailover && refusals[failover.TaskAbort] == ""
	drop := c.DropClients && !c.Promote
	if drop {
		// A server that will keep its role must keep its clients too, so it is first asked with a word for a port.
		err := l.underEitherName(func(name string) error { return l.conn.do(ctx, name, host, permissionCheck).err })
		said := refusal(err, l.Access)
		if err != nil && !strings.HasPrefix(said, "ERR") || unavailable(said) || failingOver(said) && !aborts {
			return l.noteRole(err, c, refusals)
		}
		if c.DropClients = false; l.last.Master || c.Follow != failover.ParkAddr {
			l.announce(fence)
		}
	}
	return l.noteRole(l.underEitherName(func(name string) error {
		// tasks has the task of each command before the last.
		var commands [][]string
		var tasks []failover.Task
		if aborts {
			commands, tasks = append(commands, []string{"failover", "abort"}), append(tasks, failover.TaskAbort)
		}
		if drop {
			for _, kind := range clientKinds {
				commands, tasks = append(commands, []string{"client", "kill", "type", kind}), append(tasks, failover.TaskDropClients)
			}
		}
		results, err := l.conn.pipeline(ctx, append(commands, []string{name, host, port})...)
		if err != nil {
			return err
		}
		for i, task := range tasks {
			if err := l.note(results[i].err, task, refusals); err != nil {
				return err
			}
		}
		return results[len(tasks)].err
	}), c, refusals)
}

// underEitherName falls back on SLAVEOF, which is what ACLs and renames that were written for Sentinel name.
func (l *Link) underEitherName(send func(name string) error) (err error) {
	for range 2 {
		name := "replicaof"
		if l.legacy {
			name = "slaveof"
		}
		if err = send(name); !unavailable(refusal(err, l.Access)) {
			break
		}
		l.legacy = !l.legacy
	}
	return err
}

// noteRole records how a role change went. A server that is not as it was last sampled has refused nothing.
func (l *Link) noteRole(err error, c *failover.Commands, refusals map[failover.Task]string) error {
	if said := refusal(err, l.Access); strings.HasPrefix(said, "LOADING") || failingOver(said) && !c.AbortFailover {
		return errUnready
	}
	return l.note(err, failover.TaskReplicate, refusals)
}

func failingOver(refusal string) bool { return strings.Contains(refusal, "while failing over") }
