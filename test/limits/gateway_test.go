//go:build limits

package limits

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"regent/test/lab"
)

// Garbage may be as large as what is in use, so each bound has twice the buffers that the case can fill.
const (
	gatewayAloneMiB = 48
	oneWayMiB       = gatewayAloneMiB + 2*32
	bothWaysMiB     = gatewayAloneMiB + 4*32
	idleClientsMiB  = gatewayAloneMiB + 48
	// Once total-buffer is full each client still gets about 256 KiB, and the cases have up to 800.
	allClientsMiB = 3 * 256

	fullAfter = 500 * time.Millisecond
)

// It runs before the floods, so that together they stay within this process's open files.
func TestGatewayStaysWithinItsMemory(t *testing.T) {
	if lab.Race() {
		t.Fatal("a gateway with the race detector cannot run under the cap; use make test-limits")
	}
	for _, c := range []struct {
		name    string
		durable bool
		run     func(gated)
	}{
		{"endless input before a login", false, gated.endlessInputBeforeLogin},
		{"endless input after a login", false, gated.endlessInput},
		{"an endless transaction", false, gated.endlessTransaction},
		{"a value of 400 MB", false, gated.hugeValue},
		{"a new client that does not read", false, func(g gated) { g.unreadReplies(g.dial(), gatewayLogin) }},
		{"a sharing client that does not read", false, func(g gated) { g.unreadReplies(g.loggedIn(), "") }},
		{"a durable client that does not read", true, func(g gated) { g.unreadReplies(g.loggedIn(), "") }},
		{"a client that only writes", false, gated.endlessPipeline},
		{"a subscriber that does not read", false, gated.unreadMessages},
		{"many clients that do not read", false, gated.manyUnread},
		{"many unfinished commands", false, gated.manyUnfinished},
		{"10,000 idle clients", false, gated.idleClients},
		{"a pipeline of 500,000", true, gated.longPipeline},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			c.run(startGated(t, c.durable))
		})
	}
}

func (g gated) endlessInputBeforeLogin() {
	g.refuses(g.dial(), "", "x")
	g.refuses(g.dial(), "*2000000000\r\n", "$1\r\nx\r\n")
	g.refuses(g.dial(), "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$400000000\r\n", "x")
	// Redis takes no argument of over 16 KiB from a stranger.
	for range 500 {
		_ = pour(g.dial(), "*2\r\n$4\r\nAUTH\r\n$1000000\r\n", "x", 500_000, fullAfter)
	}
	g.staysWithin(oneWayMiB)
}

func (g gated) endlessInput() {
	g.refuses(g.loggedIn(), "", "x")
	g.refuses(g.loggedIn(), "*1\r\n$", "1")
	g.refuses(g.loggedIn(), "*2\r\n$4\r\nECHO\r\n$9000000000\r\n", "x")
	// Redis collects these, up to a limit of its own.
	word := "$1000\r\n" + strings.Repeat("x", 1000) + "\r\n"
	if err := pour(g.loggedIn(), "*2000000000\r\n$3\r\nDEL\r\n", word, 200<<20, lab.Patience); err != nil {
		g.t.Errorf("a command without end: %v", err)
	}
	g.staysWithin(oneWayMiB)
}

// The gateway has to keep a queued command that changes the connection, until EXEC shows whether it did.
func (g gated) endlessTransaction() {
	conn := g.loggedIn()
	go func() { _, _ = io.Copy(io.Discard, conn.Conn) }()
	_ = pour(conn, "MULTI\r\n", lab.Encode("CLIENT", "SETNAME", strings.Repeat("n", 200_000)), 200<<20, lab.Patience)
	g.staysWithin(bothWaysMiB)
}

func (g gated) hugeValue() {
	const size, unit = 400_000_000, "0123456789"
	conn := g.loggedIn()
	if err := pour(conn, fmt.Sprintf("*3\r\n$3\r\nSET\r\n$4\r\nhuge\r\n$%d\r\n", size), unit, size, lab.Patience); err != nil {
		g.t.Fatal(err)
	}
	_, _ = io.WriteString(conn, "\r\n")
	g.expect(conn, "OK")
	_ = conn.Send("GET", "huge")
	reads := func(want string, times int) {
		got, wanted := make([]byte, len(want)), []byte(want)
		for i := range times {
			_ = conn.SetReadDeadline(time.Now().Add(lab.Patience))
			if _, err := io.ReadFull(conn, got); err != nil || !bytes.Equal(got, wanted) {
				g.t.Fatalf("piece %d of the reply is %.40q, %v; want %.40q", i, got, err, want)
			}
		}
	}
	reads(fmt.Sprintf("$%d\r\n", size), 1)
	reads(strings.Repeat(unit, 10_000), size/100_000)
	reads("\r\n", 1)
	g.staysWithin(oneWayMiB)
}

// askForMuch asks for that many times 4 MiB, in replies that the gateway takes whole and in ones that it streams.
func (g gated) askForMuch(conn *lab.Conn, head string, times int) {
	g.t.Helper()
	if _, err := io.WriteString(conn, head+strings.Repeat(strings.Repeat("GET small\r\n", 8)+"GET large\r\n", times)); err != nil {
		g.t.Fatal(err)
	}
}

func (g gated) storeValues() (small, large string) {
	small, large = strings.Repeat("s", 256<<10), strings.Repeat("L", 2<<20)
	g.master.Do("MSET", "small", small, "large", large)
	return small, large
}

// The client is only late: when it reads at last, all is there.
func (g gated) unreadReplies(conn *lab.Conn, login string) {
	const times = 50
	small, large := g.storeValues()
	g.askForMuch(conn, login, times)
	g.staysWithin(oneWayMiB)
	if login != "" {
		g.expect(conn, "OK")
	}
	for range times {
		for range 8 {
			g.expect(conn, small)
		}
		g.expect(conn, large)
	}
}

func (g gated) endlessPipeline() {
	err := pour(g.loggedIn(), "", lab.Encode("ECHO", strings.Repeat("x", 1000)), 400<<20, fullAfter)
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		g.t.Errorf("got %v; want the gateway to take no more", err)
	}
	g.staysWithin(bothWaysMiB)
}

func (g gated) unreadMessages() {
	subscriber, publisher := g.loggedIn(), g.loggedIn()
	if _, err := subscriber.Do("SUBSCRIBE", "news"); err != nil {
		g.t.Fatal(err)
	}
	message := strings.Repeat("m", 100<<10)
	for i := range 2000 {
		// The gateway may drop the subscriber, but not at once.
		if n, err := publisher.Do("PUBLISH", "news", message); err != nil || i < 100 && n != int64(1) {
			g.t.Fatalf("message %d reached %v: %v", i, n, err)
		}
	}
	g.staysWithin(oneWayMiB)
}

func (g gated) manyUnread() {
	g.storeValues()
	for range 20 {
		g.askForMuch(g.dial(), gatewayLogin, 7)
		g.askForMuch(g.loggedIn(), "", 7)
	}
	g.staysWithin(allClientsMiB)
}

func (g gated) manyUnfinished() {
	var clients sync.WaitGroup
	for _, conn := range g.crowd(8) {
		clients.Go(func() { _ = pour(conn, "*2\r\n$4\r\nECHO\r\n$1000000\r\n", "x", 999_000, fullAfter) })
	}
	clients.Wait()
	g.staysWithin(allClientsMiB)
}

func (g gated) idleClients() {
	conns := g.crowd(100)
	g.staysWithin(idleClientsMiB)
	for _, conn := range conns {
		_ = conn.Send("PING")
	}
	for _, conn := range conns {
		g.expect(conn, "PONG")
	}
}

// Many client libraries write all of a pipeline before they read.
func (g gated) longPipeline() {
	const count = 500_000
	conn, command := g.loggedIn(), lab.Encode("INCR", "pipelined")
	if err := pour(conn, "", command, count*len(command), lab.Patience); err != nil {
		g.t.Fatal(err)
	}
	for n := range int64(count) {
		g.expect(conn, n+1)
	}
	g.staysWithin(bothWaysMiB)
}
