package demo

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// sandbox owns the demo's directory and processes.
//
// The processes share a process group. A cleaner outside that group waits for the end of a pipe that only
// this process can write to, then kills the group and removes the directory. So the same clean-up runs
// however this process ends, kill -9 included.
type sandbox struct {
	dir     string
	environ []string
	// groupLeader founds the process group, and is reaped last so that the group's id cannot be reused.
	groupLeader, cleaner *exec.Cmd
	cleanerInput         *os.File
	processes            []*process
}

const cleanerScript = `trap '' HUP INT TERM; read -r _; kill -s KILL -- "-$1"; rm -rf -- "$2" || { sleep 1; rm -rf -- "$2"; }`

func newSandbox(environ []string) (_ *sandbox, err error) {
	s := &sandbox{environ: environ}
	watched, cleanerInput, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer watched.Close()
	s.cleanerInput = cleanerInput
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("cannot prepare the demo: %w", err), s.close())
		}
	}()
	if s.dir, err = os.MkdirTemp("", "regent-demo-"); err != nil {
		return nil, err
	}
	if s.dir, err = filepath.Abs(s.dir); err != nil {
		return nil, err
	}
	shell := func(args ...string) (*exec.Cmd, error) {
		cmd := exec.Command("/bin/sh", append([]string{"-c"}, args...)...)
		cmd.Stdin, cmd.Env, cmd.SysProcAttr = watched, []string{"PATH=/usr/bin:/bin:" + os.Getenv("PATH")}, &syscall.SysProcAttr{Setpgid: true}
		if err := cmd.Start(); err != nil {
			return nil, err
		}
		return cmd, nil
	}
	if s.groupLeader, err = shell("read -r _"); err != nil {
		return nil, err
	}
	s.cleaner, err = shell(cleanerScript, "regent-demo-janitor", strconv.Itoa(s.groupLeader.Process.Pid), s.dir)
	return s, err
}

// close returns once nothing is left.
func (s *sandbox) close() error {
	for _, p := range s.processes {
		p.kill()
	}
	s.cleanerInput.Close()
	for _, shell := range []*exec.Cmd{s.cleaner, s.groupLeader} {
		if shell != nil {
			_ = shell.Wait() // RemoveAll reports what matters.
		}
	}
	return os.RemoveAll(s.dir)
}

type process struct {
	name, log string
	cmd       *exec.Cmd
	ended     chan struct{}
}

// start runs a program in the directory, with its output in NAME.log there.
func (s *sandbox) start(name string, argv ...string) (*process, error) {
	p := &process{name: name, log: filepath.Join(s.dir, name+".log"), cmd: exec.Command(argv[0], argv[1:]...), ended: make(chan struct{})}
	log, err := os.OpenFile(p.log, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	p.cmd.Dir, p.cmd.Env, p.cmd.Stdout, p.cmd.Stderr = s.dir, s.environ, log, log
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: s.groupLeader.Process.Pid}
	if err := p.cmd.Start(); err != nil {
		return nil, fmt.Errorf("starting %s: %w", name, err)
	}
	go func() {
		_ = p.cmd.Wait() // The status stays in ProcessState.
		close(p.ended)
	}()
	s.processes = append(s.processes, p)
	return p, nil
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill() // It may have ended already.
	<-p.ended
}

// failure returns nil while the process runs, and afterwards its last words.
func (p *process) failure() error {
	select {
	case <-p.ended:
	default:
		return nil
	}
	log, _ := os.ReadFile(p.log)
	lines := strings.Split(strings.TrimSpace(string(log)), "\n")
	return fmt.Errorf("%s ended (%s): %s", p.name, p.cmd.ProcessState, strings.Join(lines[max(0, len(lines)-3):], " | "))
}

// The ports lie above Regent's defaults and below every system's ephemeral range, so that no outgoing
// connection takes the master's while it is down.
const (
	firstPort = 30000
	blockSize = 20
	blocks    = 130
)

func loopback(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }

// claimPorts returns the first of blockSize free ports. That one stays bound, to keep other demos off the
// block, until the claim is closed.
func claimPorts() (base int, claim net.PacketConn, err error) {
	for _, block := range rand.Perm(blocks) {
		base = firstPort + block*blockSize
		if claim, err = net.ListenPacket("udp", loopback(base)); err != nil {
			continue
		}
		for port := base + 1; port < base+blockSize && err == nil; port++ {
			err = tryPort(port)
		}
		if err == nil {
			return base, claim, nil
		}
		claim.Close()
	}
	return 0, nil, fmt.Errorf("found no free loopback ports from %d up: %w", firstPort, err)
}

func tryPort(port int) error {
	tcp, err := net.Listen("tcp", loopback(port))
	if err != nil {
		return err
	}
	defer tcp.Close()
	udp, err := net.ListenPacket("udp", loopback(port))
	if err != nil {
		return err
	}
	return udp.Close()
}
