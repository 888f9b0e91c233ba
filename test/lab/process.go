package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// Process is a program that can be killed, frozen and started again. All its lives write to one log.
// Its methods may be called from any goroutine.
type Process struct {
	t       testing.TB
	name    string
	logPath string
	// ended, if set, is called as each life ends.
	ended func()

	mu   sync.Mutex
	life *life
}

type life struct {
	cmd    *exec.Cmd
	done   chan struct{}
	frozen atomic.Bool
}

// StartProcess runs any program until the test ends. The name labels its log.
func StartProcess(t testing.TB, name string, cmd *exec.Cmd) *Process {
	t.Helper()
	p := newProcess(t, name)
	p.run(cmd)
	return p
}

func newProcess(t testing.TB, name string) *Process {
	p := &Process{t: t, name: name, logPath: filepath.Join(t.TempDir(), "log")}
	t.Cleanup(func() {
		p.Kill()
		if t.Failed() {
			p.showLog()
		}
	})
	return p
}

// spawner runs every fork on one thread that never ends, because the parent-death signal is sent when
// the forking thread ends and not the process.
var spawner = sync.OnceValue(func() chan<- func() {
	jobs := make(chan func())
	go func() {
		runtime.LockOSThread()
		for job := range jobs {
			job()
		}
	}()
	return jobs
})

func spawn(cmd *exec.Cmd) error {
	cmd.SysProcAttr = childAttributes()
	started := make(chan error)
	spawner() <- func() { started <- cmd.Start() }
	return <-started
}

func (p *Process) run(cmd *exec.Cmd) {
	p.t.Helper()
	if p.Running() {
		p.t.Fatalf("%s is already running", p.name)
	}
	log, err := os.OpenFile(p.logPath, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		p.t.Fatalf("open the log of %s: %v", p.name, err)
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	p.note("start")
	if err := spawn(cmd); err != nil {
		p.t.Fatalf("start %s: %v", p.name, err)
	}
	l := &life{cmd: cmd, done: make(chan struct{})}
	go func() {
		_ = cmd.Wait()
		if p.ended != nil {
			p.ended()
		}
		close(l.done)
	}()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.life = l
}

func (p *Process) current() *life {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.life
}

// PID is the process id of the latest life.
func (p *Process) PID() int { return p.current().cmd.Process.Pid }

// Running reports whether the process exists, frozen or not.
func (p *Process) Running() bool {
	l := p.current()
	if l == nil {
		return false
	}
	select {
	case <-l.done:
		return false
	default:
		return true
	}
}

// Awake reports whether the process is running and not frozen.
func (p *Process) Awake() bool { return p.Running() && !p.current().frozen.Load() }

// Signal sends a signal to the process and to what it has forked. It does nothing to one that has ended.
func (p *Process) Signal(signal syscall.Signal) {
	if p.Running() {
		_ = signalFamily(p.PID(), signal)
		if signal == syscall.SIGSTOP || signal == syscall.SIGCONT {
			p.current().frozen.Store(signal == syscall.SIGSTOP)
		}
		p.note("signal: " + signal.String())
	}
}

// Kill is kill -9. It returns when the process is gone.
func (p *Process) Kill() {
	if p.Running() {
		p.Signal(syscall.SIGKILL)
		<-p.current().done
	}
}

// Freeze is SIGSTOP: the process answers nothing, but its connections stay open and new ones queue.
func (p *Process) Freeze() { p.Signal(syscall.SIGSTOP) }

// Thaw is SIGCONT.
func (p *Process) Thaw() { p.Signal(syscall.SIGCONT) }

// Stop sends SIGTERM and returns the exit status.
func (p *Process) Stop() int {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Wait returns the exit status, or -1 after a fatal signal. If the process has not ended within
// Patience, it is killed and the test is marked as failed.
func (p *Process) Wait() int {
	p.t.Helper()
	l := p.current()
	select {
	case <-l.done:
	case <-time.After(Patience):
		p.t.Errorf("%s did not exit within %s", p.name, Patience)
		p.Kill()
	}
	return l.cmd.ProcessState.ExitCode()
}

// Log is everything that the process has written, with a line from the lab for each start and signal.
func (p *Process) Log() string {
	log, _ := os.ReadFile(p.logPath)
	return string(log)
}

func (p *Process) note(what string) {
	if log, err := os.OpenFile(p.logPath, os.O_WRONLY|os.O_APPEND, 0); err == nil {
		fmt.Fprintf(log, "--- %s lab: %s\n", time.Now().Format("15:04:05.000"), what)
		log.Close()
	}
}

// await waits until the process is ready, and fails the test at once if it exits.
func (p *Process) await(ready func() error) {
	p.t.Helper()
	Eventually(p.t, p.name+" to start", func() error {
		p.t.Helper()
		if !p.Running() {
			p.t.Fatalf("%s exited as it started, with status %d", p.name, p.Wait())
		}
		return ready()
	})
}

func (p *Process) showLog() {
	log := p.Log()
	if keep := os.Getenv("LAB_KEEP"); keep != "" {
		dir := filepath.Join(keep, p.t.Name())
		_ = os.MkdirAll(dir, 0o755)
		file := strings.NewReplacer(" ", "-", ":", "-", "/", "-").Replace(p.name) + ".log"
		if err := os.WriteFile(filepath.Join(dir, file), []byte(log), 0o644); err != nil {
			p.t.Logf("keep the log of %s: %v", p.name, err)
		}
	}
	tail, err := strconv.Atoi(os.Getenv("LAB_TAIL"))
	if err != nil {
		tail = 40
	}
	if lines := strings.Split(strings.TrimSpace(log), "\n"); tail > 0 {
		p.t.Logf("log of %s:\n%s", p.name, strings.Join(lines[max(0, len(lines)-tail):], "\n"))
	}
}
