package hooks

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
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

// stopGrace is how long a running script may go on once the node is stopping.
const stopGrace = 2 * time.Second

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

	group    string
	reconfig bool
	// outdated marks a client-reconfig job whose master has since been replaced. A retry would send
	// clients back to it.
	outdated bool
}

// scripts is the queue of Jobs, running ones included.
type scripts struct {
	events                *view.Stream
	logger                *slog.Logger
	timeLimit, retryDelay time.Duration
	changed               chan struct{}

	mu   sync.Mutex
	jobs []*Job
}

func newScripts(events *view.Stream, logger *slog.Logger) *scripts {
	return &scripts{
		events: events, logger: logger, timeLimit: timeLimit, retryDelay: retryDelay,
		changed: make(chan struct{}, 1),
	}
}

// executable returns the absolute path of a script, so that PATH is never searched.
func executable(path string) (string, error) {
	if path == "" {
		return "", nil
	}
	abs, err := filepath.Abs(path)
	if err == nil {
		_, err = exec.LookPath(abs)
	}
	if err != nil {
		return "", fmt.Errorf("%q cannot be run; give the path of an executable file, with no arguments: %w", path, err)
	}
	return abs, nil
}

func (s *scripts) add(group string, reconfig bool, argv []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.wake()
	for _, j := range s.jobs {
		if reconfig && j.reconfig && j.group == group && j.Argv[0] == argv[0] {
			j.outdated = true
		}
	}
	s.jobs = append(s.jobs, &Job{Argv: argv, At: time.Now(), group: group, reconfig: reconfig})
	if len(s.jobs) <= maxQueued {
		return
	}
	// A lost notification costs less than clients left on an old master.
	drop := slices.IndexFunc(s.jobs, func(j *Job) bool { return !j.Running && !j.reconfig })
	if drop < 0 {
		drop = slices.IndexFunc(s.jobs, func(j *Job) bool { return !j.Running })
	}
	s.logger.Warn("the script queue is full; dropped a waiting job", "argv", s.jobs[drop].Argv)
	s.jobs = slices.Delete(s.jobs, drop, drop+1)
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

// takeDue marks the jobs that may start now as running. next fires when a retry falls due.
func (s *scripts) takeDue() (due []*Job, next <-chan time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.jobs = slices.DeleteFunc(s.jobs, func(j *Job) bool { return j.outdated && j.Runs > 0 && !j.Running })
	free := maxRunning
	for _, j := range s.jobs {
		if j.Running {
			free--
		}
	}
	now := time.Now()
	var earliest time.Time
	for _, j := range s.jobs {
		switch {
		case j.Running:
		case j.At.After(now):
			if earliest.IsZero() || j.At.Before(earliest) {
				earliest = j.At
			}
		case len(due) < free:
			j.Running, j.At = true, now
			j.Runs++
			due = append(due, j)
		}
	}
	if !earliest.IsZero() {
		next = time.After(earliest.Sub(now))
	}
	return due, next
}

// execute runs the script once, in a process group of its own so that the time limit also ends its
// children.
func (s *scripts) execute(ctx context.Context, j *Job) error {
	cmd := &exec.Cmd{
		Path: j.Argv[0], Args: j.Argv, Env: environment(), Stdout: os.Stdout, Stderr: os.Stderr,
		SysProcAttr: &syscall.SysProcAttr{Setpgid: true},
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	pid := cmd.Process.Pid
	s.mu.Lock()
	j.PID = pid
	s.mu.Unlock()

	done := make(chan error, 1)
	go func() { done <- cmd.Wait() }()
	select {
	case err := <-done:
		return err
	case <-time.After(s.timeLimit):
		s.report(j, "-script-timeout", fmt.Sprint(pid), fmt.Sprintf("was killed after %s", s.timeLimit))
	case <-ctx.Done():
		select {
		case err := <-done:
			return err
		case <-time.After(stopGrace):
		}
	}
	_ = syscall.Kill(-pid, syscall.SIGKILL) // It fails only if the script has just ended.
	return <-done
}

// environment is the node's own without its settings, which include the secrets. REGENT_ADDR stays
// for scripts that call the command line.
func environment() []string {
	return slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "REGENT_") && !strings.HasPrefix(v, "REGENT_ADDR=")
	})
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
	s.events.Publish(api.Event{Type: event, Group: j.group, Message: message, Payload: j.Argv[0] + " " + payload})
}
