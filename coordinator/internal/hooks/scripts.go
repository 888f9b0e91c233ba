package hooks

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

// These limits are Sentinel's.
const (
	maxRunning = 16
	maxQueued  = 256
	maxRuns    = 10
	timeLimit  = 60 * time.Second
	retryDelay = 30 * time.Second
)

// recheck is how often a client-reconfig call that waits for its node to be sure of the master looks again.
const recheck = 50 * time.Millisecond

// Job is one call of a script.
type Job struct {
	Argv    []string
	Running bool
	// PID is 0 unless the script is running.
	PID int
	// At is when a running job started, or when a waiting one is due.
	At time.Time
	// Runs counts the attempts begun.
	Runs int

	group string
	// subject is what the call gives the state of, if anything. Calls with one subject run one at a time and
	// in order, since a script that ended last with older news would leave the wrong state behind.
	subject subject
	// move is set for a call of a client-reconfig-script.
	move *move
	// outdated means that there is a later call on the subject, so this one is not run again.
	outdated bool
}

// subject is zero for a call that is on its own. It has the script, so that one which hangs holds up no other.
type subject struct{ group, script, of string }

// move is a change of master, as a client-reconfig-script is told it.
type move struct {
	role, from, to string
	// known is the master before any moves that the script was never told of. That is the one that it must undo.
	known string
}

func (m *move) argv(script, group string) []string {
	old := m.known
	if old == m.to {
		old = m.from
	}
	oldHost, oldPort, _ := net.SplitHostPort(old)
	newHost, newPort, _ := net.SplitHostPort(m.to)
	return []string{script, group, m.role, "start", oldHost, oldPort, newHost, newPort}
}

// scripts is the queue of Jobs, running ones included.
type scripts struct {
	published             *view.View
	output                *output
	logger                *slog.Logger
	timeLimit, retryDelay time.Duration
	changed               chan struct{}

	mu   sync.Mutex
	jobs []*Job
}

func newScripts(published *view.View, logger *slog.Logger) *scripts {
	return &scripts{
		published: published, output: newOutput(logger), logger: logger, timeLimit: timeLimit, retryDelay: retryDelay,
		changed: make(chan struct{}, 1),
	}
}

// notify queues a call of a notification-script.
func (s *scripts) notify(script string, e api.Event) {
	j := &Job{Argv: []string{script, e.Type, e.Payload}, group: e.Group}
	// A payload begins with the kind of instance and its name.
	switch words := strings.SplitN(e.Payload, " ", 3); e.Type {
	case "+switch-master", "+new-epoch":
		j.subject = subject{e.Group, script, e.Type}
	case "+sdown", "-sdown", "+odown", "-odown", "+monitor", "-monitor":
		j.subject = subject{e.Group, script, e.Type[1:] + " " + strings.Join(words[:min(2, len(words))], " ")}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.add(j)
}

// reconfigure queues a call of a client-reconfig-script, in place of any that is waiting.
func (s *scripts) reconfigure(script, group string, m move) {
	about := subject{group, script, "the master"}
	m.known = m.from
	s.mu.Lock()
	defer s.mu.Unlock()
	s.jobs = slices.DeleteFunc(s.jobs, func(j *Job) bool {
		if j.subject == about && j.Runs == 0 {
			m.known = j.move.known
		}
		return j.subject == about && !j.Running
	})
	s.add(&Job{Argv: m.argv(script, group), group: group, subject: about, move: &m})
}

// forget ends the client-reconfig calls of a group that has been removed.
func (s *scripts) forget(group string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.jobs = slices.DeleteFunc(s.jobs, func(j *Job) bool {
		ended := j.move != nil && j.group == group
		j.outdated = j.outdated || ended
		return ended && !j.Running
	})
}

// add needs mu.
func (s *scripts) add(job *Job) {
	defer s.wake()
	s.jobs = slices.DeleteFunc(s.jobs, func(j *Job) bool {
		if job.subject != (subject{}) && j.subject == job.subject {
			j.outdated = true
		}
		return j.outdated && j.Runs > 0 && !j.Running
	})
	job.At = time.Now()
	s.jobs = append(s.jobs, job)

	// Only notifications count, and are dropped. A group has one waiting call for each client-reconfig-script.
	notifications := 0
	for _, j := range s.jobs {
		if j.move == nil {
			notifications++
		}
	}
	if notifications > maxQueued {
		drop := slices.IndexFunc(s.jobs, func(j *Job) bool { return !j.Running && j.move == nil })
		s.logger.Warn("the script queue is full; dropped a waiting job", "argv", s.jobs[drop].Argv)
		s.jobs = slices.Delete(s.jobs, drop, drop+1)
	}
}

func (s *scripts) wake() {
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

func (s *scripts) pending() []Job {
	s.mu.Lock()
	defer s.mu.Unlock()
	jobs := make([]Job, len(s.jobs))
	for i, j := range s.jobs {
		jobs[i] = *j
	}
	return jobs
}

func (s *scripts) run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	for ctx.Err() == nil {
		due, next := s.takeDue()
		for _, j := range due {
			running.Go(func() { s.finish(j, s.execute(ctx, j)) })
		}
		select {
		case <-s.changed:
		case <-next:
		case <-ctx.Done():
		}
	}
}

// takeDue marks the jobs that may start now as running. next fires when it is worth asking again.
func (s *scripts) takeDue() (due []*Job, next <-chan time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	free, busy := maxRunning, map[subject]bool{}
	for _, j := range s.jobs {
		if j.Running {
			free, busy[j.subject] = free-1, true
		}
	}
	now := time.Now()
	var again []time.Time
	// A late notification costs less than clients left on an old master.
	for _, moves := range []bool{true, false} {
		for _, j := range s.jobs {
			switch {
			case j.Running, (j.move != nil) != moves, len(due) == free, j.subject != (subject{}) && busy[j.subject]:
			case j.At.After(now):
				again = append(again, j.At)
			case moves && !s.wouldName(j.group, j.move.to):
				again = append(again, now.Add(recheck))
			default:
				j.Running, j.At, busy[j.subject] = true, now, true
				j.Runs++
				due = append(due, j)
			}
		}
	}
	if len(again) > 0 {
		next = time.After(slices.MinFunc(again, time.Time.Compare).Sub(now))
	}
	return due, next
}

// wouldName reports whether the node would give this master to a client now. It would not while it works
// through switches that it has missed, or is cut off and may be missing one.
func (s *scripts) wouldName(group, master string) bool {
	g := s.published.Group(group)
	return g != nil && g.Master == master && s.published.Vouches(g)
}

// finish applies Sentinel's rule: exit status 1 or a signal asks for a retry, and a script that could
// not be started counts as status 2.
func (s *scripts) finish(j *Job, err error) {
	signal, status := 0, 2
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status = exit.ExitCode()
		if wait, ok := exit.Sys().(syscall.WaitStatus); ok && wait.Signaled() {
			signal, status = int(wait.Signal()), 0
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.wake()
	if (signal != 0 || status == 1) && j.Runs < maxRuns && !j.outdated {
		delay := s.retryDelay << (j.Runs - 1)
		j.Running, j.PID, j.At = false, 0, time.Now().Add(delay)
		s.logger.Warn("a script failed and will be run again", "argv", j.Argv, "error", err, "in", delay)
		return
	}
	s.jobs = slices.DeleteFunc(s.jobs, func(other *Job) bool { return other == j })
	if err != nil {
		s.report(j, "-script-error", fmt.Sprint(signal, status), "failed and will not be run again: "+err.Error())
	}
}

func (s *scripts) report(j *Job, event, payload, what string) {
	message := fmt.Sprintf("the script %s %s", j.Argv[0], what)
	s.logger.Warn(message, "group", j.group, "event", event)
	s.published.Events.Publish(api.Event{Type: event, Group: j.group, Message: message, Payload: j.Argv[0] + " " + payload})
}
