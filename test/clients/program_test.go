//go:build clients

package clients

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/test/lab"
)

// Debian's packages are visible only to Debian's interpreters.
const (
	python = "/usr/bin/python3"
	ruby   = "/usr/bin/ruby"
	php    = "/usr/bin/php"
)

// program is a script in testdata. It gets the group, the password and the addresses as arguments, and
// one request a line on its standard input: write, read, reopen, push, enqueue or version, then a key and a
// value. It answers each with a line on descriptor 3: ok and any result, or else the error. With a redis://
// URL for its address, it knows nothing of Sentinel.
type program struct {
	*lab.Process
	t        *testing.T
	requests io.Writer
	answers  *os.File
	lines    *bufio.Scanner
}

func scriptCommand(command, addrs []string) *exec.Cmd {
	return exec.Command(command[0], slices.Concat(command[1:], []string{group, password}, addrs)...)
}

func startProgram(t *testing.T, command, addrs []string) *program {
	cmd := scriptCommand(command, addrs)
	requests, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	answers, theirs, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer theirs.Close()
	t.Cleanup(func() { answers.Close() })
	cmd.ExtraFiles = []*os.File{theirs}
	return &program{Process: lab.StartProcess(t, "application", cmd), t: t, requests: requests, answers: answers, lines: bufio.NewScanner(answers)}
}

func (p *program) ask(verb, key, value string) (string, error) {
	fmt.Fprintln(p.requests, verb, key, value)
	_ = p.answers.SetReadDeadline(time.Now().Add(lab.Patience))
	if !p.lines.Scan() {
		return "", errors.Join(errors.New("the application does not answer"), p.lines.Err())
	}
	status, result, _ := strings.Cut(p.lines.Text(), " ")
	if status != "ok" {
		return "", errors.New(p.lines.Text())
	}
	return result, nil
}

func (p *program) do(verb, key, value string) error {
	_, err := p.ask(verb, key, value)
	return err
}

func (p *program) version() string {
	version, err := p.ask("version", "-", "-")
	if err != nil {
		p.t.Fatal(err)
	}
	return version
}
