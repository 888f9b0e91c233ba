package lab

import (
	"bufio"
	"bytes"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// Trap holds back one command on its way through a Proxy, as a slow network might. The connection to the
// server stays open meanwhile, even if the sender dies.
type Trap struct {
	t      testing.TB
	from   Peer
	spring func(command string) bool
	// caught is closed once a command is held, and released once it may go on.
	caught, released chan struct{}
	release          func()
	// answered gets whether the server replied to the command, or closed the connection instead.
	answered chan bool
	// deciding is held while spring runs.
	deciding sync.Mutex
}

// SetTrap holds back the first command for which spring returns true, of those that a peer sends through
// any of the proxies, with any that were sent in the same write. A nil peer means anyone. spring gets the command's words in lower case, such as
// "replicaof no one". It runs on a proxy's goroutine while the sender waits for its reply, which is the
// moment to kill or freeze the sender.
func SetTrap(t testing.TB, from Peer, spring func(command string) bool, proxies ...*Proxy) *Trap {
	trap := &Trap{
		t: t, from: from, spring: spring,
		caught: make(chan struct{}), released: make(chan struct{}), answered: make(chan bool, 1),
	}
	trap.release = sync.OnceFunc(func() { close(trap.released) })
	for _, p := range proxies {
		// Finding a link's owner is slow on a busy machine, so it is not left until a command waits for it.
		p.mu.Lock()
		for l := range p.links {
			trap.concerns(l)
		}
		p.mu.Unlock()
		p.trap.Store(trap)
	}
	t.Cleanup(trap.release)
	return trap
}

// Await waits until a command is held.
func (trap *Trap) Await() {
	trap.t.Helper()
	Eventually(trap.t, "the trap to catch a command", func() error {
		if !trap.Sprung() {
			return errors.New("none has sprung it")
		}
		return nil
	})
}

// Sprung reports whether a command is held.
func (trap *Trap) Sprung() bool { return isClosed(trap.caught) }

// Disarm lets every command pass from now on, unless one is held already. It reports whether it came in time.
func (trap *Trap) Disarm() bool {
	trap.deciding.Lock()
	defer trap.deciding.Unlock()
	if trap.Sprung() {
		return false
	}
	trap.release()
	return true
}

// Release sends the command on, and reports whether the server answered it. It did not if it had closed
// the connection.
func (trap *Trap) Release() (answered bool) {
	trap.t.Helper()
	trap.Await()
	trap.release()
	select {
	case answered = <-trap.answered:
	case <-time.After(Patience):
		trap.t.Fatal("the server neither answered the released command nor closed its connection")
	}
	return answered
}

func isClosed(c chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// screen returns when what a link's client has sent may pass.
func (p *Proxy) screen(l *link, data []byte) {
	trap := p.trap.Load()
	if trap == nil || trap.Sprung() {
		return
	}
	p.mu.Lock()
	concerned := trap.concerns(l)
	p.mu.Unlock()
	if concerned && trap.catches(l, data) {
		<-trap.released
	}
}

// concerns is called with the proxy's lock held.
func (trap *Trap) concerns(l *link) bool { return trap.from == nil || l.from(trap.from) }

func (trap *Trap) catches(l *link, data []byte) bool {
	var commands []string
	for r := bufio.NewReader(bytes.NewReader(data)); ; {
		command, err := ReadReply(r)
		if err != nil {
			break
		}
		var words []string
		for _, word := range command.Items {
			words = append(words, strings.ToLower(word.Text))
		}
		commands = append(commands, strings.Join(words, " "))
	}
	trap.deciding.Lock()
	defer trap.deciding.Unlock()
	if trap.Sprung() || isClosed(trap.released) || !slices.ContainsFunc(commands, trap.spring) {
		return false
	}
	l.trapped.Store(trap)
	close(trap.caught)
	return true
}

// tellTrap passes on the first thing that the server does after one of the link's commands was caught.
func (l *link) tellTrap(answered bool) {
	if trap := l.trapped.Swap(nil); trap != nil {
		trap.answered <- answered
	}
}
