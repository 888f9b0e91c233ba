package redislink

import (
	"context"
	"errors"
	"net"
	"strings"

	"regent/failover"
)

// errUnready is a server that is no longer as it was sampled: it is loading, or is not the master that a
// stamp was meant for. That is no refusal: the visit goes on as a probe, whose sample shows it.
var errUnready = errors.New("not in a state to take the commands")

// note records how a command went for a task, keeping the task's first refusal. It returns err only if
// the server did not answer, or cannot do anything at present.
func (l *Link) note(err error, task failover.Task, refusals map[failover.Task]string) error {
	said := refusal(err, l.Access)
	if err != nil && said == "" || strings.HasPrefix(said, "BUSY") {
		return err
	}
	if refusals[task] == "" {
		refusals[task] = said
	}
	return nil
}

func (l *Link) try(ctx context.Context, task failover.Task, refusals map[failover.Task]string, args ...any) error {
	return l.note(l.conn.Do(ctx, args...).Err(), task, refusals)
}

// command sends each command on its own. In a transaction, one that is denied would undo the role change.
func (l *Link) command(ctx context.Context, c failover.Commands, fence *Fence, refusals map[failover.Task]string) (err error) {
	send := func(wanted bool, task failover.Task, args ...any) {
		if wanted && err == nil {
			err = l.try(ctx, task, refusals, args...)
		}
	}
	send(c.SetGuard && c.Guard > 0, failover.TaskConfigure, "config", "set", "min-replicas-max-lag", failover.GuardLag)
	send(c.SetGuard, failover.TaskConfigure, "config", "set", "min-replicas-to-write", c.Guard)
	send(c.Pause > 0, failover.TaskPause, "client", "pause", c.Pause.Milliseconds(), "write")
	if err == nil && (c.Promote || c.Follow != "") {
		if err = l.changeRole(ctx, c, refusals); refusals[failover.TaskReplicate] != "" {
			return err
		}
	}
	send(c.CutReplicas, failover.TaskDropClients, "client", "kill", "type", "slave")
	if c.DropClients && !c.Promote && err == nil {
		// A client that is dropped asks for the master at once, and must not be sent back here.
		_ = l.outside(func() error { fence.Announce(); return nil })
	}
	send(c.DropClients, failover.TaskDropClients, "client", "kill", "type", "normal")
	send(c.DropClients, failover.TaskDropClients, "client", "kill", "type", "pubsub")
	send(c.Unpause, failover.TaskPause, "client", "unpause")
	send(c.Save, failover.TaskSave, "config", "rewrite")
	if c.Stamp != (failover.Stamp{}) && err == nil {
		err = l.writeStamp(ctx, c.Stamp, refusals)
	}
	if c.Recheck != "" && err == nil {
		err = l.recheck(ctx, c.Recheck, fence, refusals)
	}
	return err
}

// recheck sends a task's command with a word in place of a number. Redis looks up the command and the
// permission first, so any other error shows that it would be carried out.
func (l *Link) recheck(ctx context.Context, task failover.Task, fence *Fence, refusals map[failover.Task]string) (err error) {
	if task == failover.TaskFence {
		return l.raiseFence(ctx, fence, refusals)
	}
	const word = "permission-check"
	for _, args := range map[failover.Task][][]any{
		failover.TaskReplicate:   {{"slaveof", "127.0.0.1", word}, {"replicaof", "127.0.0.1", word}},
		failover.TaskConfigure:   {{"config", "set", "min-replicas-to-write", word}},
		failover.TaskPause:       {{"client", "pause", word, "write"}},
		failover.TaskDropClients: {{"client", "kill", "id", word}},
	}[task] {
		delete(refusals, task)
		if err = l.try(ctx, task, refusals, args...); err == nil && !unavailable(refusals[task]) {
			refusals[task] = ""
			break
		}
	}
	return err
}

// changeRole falls back on SLAVEOF, which is what ACLs and renames that were written for Sentinel name.
func (l *Link) changeRole(ctx context.Context, c failover.Commands, refusals map[failover.Task]string) error {
	host, port := "no", "one"
	if !c.Promote {
		host, port, _ = net.SplitHostPort(c.Follow)
	}
	var err error
	for range 2 {
		name := "replicaof"
		if l.legacy {
			name = "slaveof"
		}
		if err = l.conn.Do(ctx, name, host, port).Err(); !unavailable(refusal(err, l.Access)) {
			break
		}
		l.legacy = !l.legacy
	}
	if strings.HasPrefix(refusal(err, l.Access), "LOADING") {
		return errUnready
	}
	return l.note(err, failover.TaskReplicate, refusals)
}
