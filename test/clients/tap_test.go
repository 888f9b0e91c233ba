//go:build clients

package clients

import (
	"bufio"
	"io"
	"net"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"regent/test/lab"
)

// A tap relays one program's connections, and notes what the program's library might hide by trying again: each
// connection that ends, and each error reply.
type tap struct {
	url string

	mu   sync.Mutex
	seen []string
}

const (
	closedByClient = "the client closed a connection"
	closedByServer = "the server closed a connection"
)

var (
	// No value that these tests store has a line like this.
	errorReply = regexp.MustCompile(`^-[A-Z]+\b`)
	// Libraries greet each new connection with commands that an older Redis lacks, and expect this.
	greetingRefused = regexp.MustCompile(`(?i)^-ERR unknown subcommand.*'(setinfo|maint_notifications)'`)
)

func startTap(t *testing.T, target string) *tap {
	tp := new(tap)
	tp.url = "redis://" + serve(t, func(client net.Conn) { tp.relay(client, target) })
	return tp
}

func (tp *tap) relay(client net.Conn, target string) {
	defer client.Close()
	server, err := net.Dial("tcp", target)
	if err != nil {
		tp.note(err.Error())
		return
	}
	var first sync.Once
	go func() {
		_, _ = io.Copy(server, client)
		first.Do(func() { tp.note(closedByClient) })
		server.Close()
	}()
	for replies := bufio.NewReader(io.TeeReader(server, client)); ; {
		line, err := replies.ReadString('\n')
		if errorReply.MatchString(line) && !greetingRefused.MatchString(line) {
			tp.note(strings.TrimSpace(line))
		}
		if err != nil {
			first.Do(func() { tp.note(closedByServer) })
			return
		}
	}
}

func (tp *tap) note(what string) {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	tp.seen = append(tp.seen, what)
}

// take returns what has been noted since it was last taken.
func (tp *tap) take() (seen []string) {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	seen, tp.seen = tp.seen, nil
	return seen
}

func TestTapNotesErrorsAndWhoClosed(t *testing.T) {
	t.Parallel()
	server := lab.StartRedis(t)
	tp := startTap(t, server.Addr)
	expect := func(want string) {
		t.Helper()
		var seen []string
		lab.Eventually(t, want, func() error {
			if seen = append(seen, tp.take()...); len(seen) == 0 {
				return io.ErrNoProgress
			}
			return nil
		})
		if !slices.Equal(seen, []string{want}) {
			t.Fatalf("the tap noted %q, want %q", seen, want)
		}
	}
	addr := strings.TrimPrefix(tp.url, "redis://")
	w := lab.DialWire(t, addr)
	w.Expect("ECHO -1", "$-1")
	w.Expect("EXEC", "-ERR")
	expect("-ERR EXEC without MULTI")
	server.Do("CLIENT", "KILL", "TYPE", "normal")
	expect(closedByServer)
	lab.DialWire(t, addr).Close()
	expect(closedByClient)
}
