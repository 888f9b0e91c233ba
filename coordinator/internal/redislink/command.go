package redislink

import (
	"context"
	"errors"
	"strconv"
	"strings"

	"regent/failover"
)

// errUnready is a server that is no longer as it was sampled: it is loading, or is not the master that a
// stamp was meant for. That is no refusal: the visit goes on as a probe, whose sample shows it.
var errUnready = errors.New("not in a state to take the commands")

// permissionCheck is sent in place of a number, to learn whether a command would be carried out.
const permissionCheck = "permission-check"

// note records how a command went for a task, keeping the task's first refusal. It returns err only if
// the server did not answer, or cannot do anything at present.
func (l *Link) note(err error, task failover.Task, refusals map[failover.Task]string) error {
	said := refusal(err, l.Access)
	if err != nil && said == "" || strings.HasPrefix(said, "BUSY") {
		return err
	}
	if task == failover.TaskAbort && !unavailable(said) {
		// The FAILOVER has ended by itself.
		said = ""
	}
	if refusals[task] == "" {
		refusals[task] = said
	}
	return nil
}

func (l *Link) try(ctx context.Context, task failover.Task, refusals map[failover.Task]string, args ...string) error {
	return l.note(l.conn.do(ctx, args...).err, task, refusals)
}

// command sends each command on its own. In a transaction, one that is denied would undo the role change.
func (l *Link) command(ctx context.Context, c failover.Commands, fence *Fence, refusals map[failover.Task]string) (err error) {
	send := func(wanted bool, task failover.Task, args ...string) {
		if wanted && err == nil {
			err = l.try(ctx, task, refusals, args...)
		}
	}
	send(c.SetGuard && c.Guard > 0, failover.TaskConfigure, "config", "set", "min-replicas-max-lag", strconv.Itoa(failover.GuardLag))
	send(c.SetGuard, failover.TaskConfigure, "config", "set", "min-replicas-to-write", strconv.Itoa(c.Guard))
	send(c.Pause > 0, failover.TaskPause, "client", "pause", strconv.FormatInt(c.Pause.Milliseconds(), 10), "write")
	changing := c.Promote || c.Follow != ""
	if err == nil && changing {
		if err = l.changeRole(ctx, &c, fence, refusals); refusals[failover.TaskReplicate] != "" {
			return err
		}
	}
	send(c.AbortFailover && !changing, failover.TaskAbort, "failover", "abort")
	send(c.CutReplicas, failover.TaskDropClients, "client", "kill", "type", "slave")
	if c.DropClients && !changing && err == nil {
		l.announce(fence)
	}
	for _, kind := range clientKinds {
		send(c.DropClients, failover.TaskDropClients, "client", "kill", "type", kind)
	}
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
	for _, args := range map[failover.Task][][]string{
		failover.TaskReplicate:   {{"slaveof", "127.0.0.1", permissionCheck}, {"replicaof", "127.0.0.1", permissionCheck}},
		failover.TaskConfigure:   {{"config", "set", "min-replicas-to-write", permissionCheck}},
		failover.TaskPause:       {{"client", "pause", permissionCheck, "write"}},
		failover.TaskDropClients: {{"client", "kill", "id", permissionCheck}},
		failover.TaskAbort:       {{"failover", "timeout", permissionCheck}},
	}[task] {
		delete(refusals, task)
		if err = l.try(ctx, task, refusals, args...); err == nil && !unavailable(refusals[task]) {
			refusals[task] = ""
			break
		}
	}
	return err
}
