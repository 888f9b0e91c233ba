//go:build limits

package limits

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

const (
	gatewayPassword = "owner"
	gatewayLogin    = "AUTH " + gatewayPassword + "\r\n"
)

// gated is a gateway under the cap on memory, with a bystander who uses it all the while.
type gated struct {
	*lab.Gateway
	master *lab.Redis
	t      *testing.T
	// rounds counts the bystander's.
	rounds *atomic.Int64
}

// startGated gives the master a replica only if the gateway is durable.
func startGated(t *testing.T, durable bool) gated {
	t.Helper()
	// A starved machine is no reason for a failover or for INDOUBT here.
	settings := api.SettingsPatch{DownAfter: lab.Duration(time.Hour), Password: new(gatewayPassword)}
	flags, replicas := []string{"--doubt-after", "20s"}, 0
	if durable {
		flags, replicas, settings.MinAcks = append(flags, "--durable"), 1, new(1)
	}
	// Without its limit on subscribers, Redis leaves it to the gateway to protect itself.
	master := lab.StartGroup(t, replicas, lab.Password(gatewayPassword), lab.Config("client-output-buffer-limit pubsub 0 0 0")).Master
	cluster := lab.StartCluster(t, 1)
	cluster.Define("cache", api.GroupSpec{Addr: master.Addr, SettingsPatch: settings})
	capped := lab.Host{Enter: []string{"sh", "-c", "ulimit " + oneGiB + ` && exec "$@"`, "sh"}}
	g := gated{cluster.NewGateway("cache", capped, flags...), master, t, new(atomic.Int64)}
	g.Env = append(g.Env, "REGENT_REDIS_PASSWORD="+gatewayPassword)
	g.Start()

	var bystander sync.WaitGroup
	t.Cleanup(bystander.Wait)
	conn := g.loggedIn()
	bystander.Go(func() {
		for n := int64(1); t.Context().Err() == nil; n++ {
			count, err := conn.Do("INCR", "bystander")
			text, err2 := conn.Do("GET", "bystander")
			if t.Context().Err() == nil && (count != n || text != strconv.FormatInt(n, 10)) {
				t.Errorf("in round %d the bystander got %.80v and %.80v: %v", n, count, text, errors.Join(err, err2))
				return
			}
			g.rounds.Store(n)
			time.Sleep(2 * time.Millisecond)
		}
	})
	g.servesBystander()
	return g
}

func (g gated) servesBystander() {
	g.t.Helper()
	before := g.rounds.Load()
	lab.Eventually(g.t, "the bystander to be served", func() error {
		if n := g.rounds.Load() - before; n < 10 {
			return fmt.Errorf("it has had %d more rounds", n)
		}
		return nil
	})
}

// dial connects until the test ends.
func (g gated) dial() *lab.Conn {
	g.t.Helper()
	conn, err := lab.Dial(g.Addr, lab.Patience)
	if err != nil {
		g.t.Fatal(err)
	}
	// Without a linger, thousands of ports are free again at once.
	_ = conn.Conn.(*net.TCPConn).SetLinger(0)
	g.t.Cleanup(func() { conn.Close() })
	return conn
}

// loggedIn returns a client that has run a plain command, and so may share a connection to Redis.
func (g gated) loggedIn() *lab.Conn {
	g.t.Helper()
	conn := g.dial()
	g.expect(conn, "OK", "AUTH", gatewayPassword)
	g.expect(conn, nil, "GET", "nothing")
	return conn
}

// crowd is loggedIn for many clients, in hundreds, which saves round trips.
func (g gated) crowd(hundreds int) (all []*lab.Conn) {
	g.t.Helper()
	for range hundreds {
		for range 100 {
			conn := g.dial()
			_, _ = io.WriteString(conn, gatewayLogin+"GET nothing\r\n")
			all = append(all, conn)
		}
		for _, conn := range all[len(all)-100:] {
			g.expect(conn, "OK")
			g.expect(conn, nil)
		}
	}
	return all
}

// expect sends the command, if there is one, and checks the next reply.
func (g gated) expect(conn *lab.Conn, want any, command ...string) {
	g.t.Helper()
	if len(command) > 0 {
		// A failure shows in the reply.
		_ = conn.Send(command...)
	}
	if got, err := conn.Receive(); got != want || err != nil {
		g.t.Fatalf("%.80v: got %.80v, %v; want %.80v", command, got, err, want)
	}
}

// pour writes head, and then unit again and again, until it has written size bytes of those. It returns the error
// that ends it sooner, which is os.ErrDeadlineExceeded if a write has stalled for that long.
func pour(conn net.Conn, head, unit string, size int, stall time.Duration) error {
	chunk := []byte(strings.Repeat(unit, max(1, 64<<10/len(unit))))
	_ = conn.SetWriteDeadline(time.Now().Add(stall))
	_, err := io.WriteString(conn, head)
	for ; size > 0 && err == nil; size -= len(chunk) {
		_ = conn.SetWriteDeadline(time.Now().Add(stall))
		_, err = conn.Write(chunk[:min(size, len(chunk))])
	}
	return err
}

// refuses pours more than the gateway may hold, and checks that it answers with an error and closes the connection.
func (g gated) refuses(conn *lab.Conn, head, unit string) {
	g.t.Helper()
	// It discards input for a while, so that its error is not lost to a reset.
	_ = pour(conn, head, unit, (oneWayMiB+8)<<20, lab.Patience)
	_, refusal := conn.Receive()
	if _, end := conn.Receive(); !strings.HasPrefix(fmt.Sprint(refusal), "ERR Protocol error") || end == nil || errors.Is(end, os.ErrDeadlineExceeded) {
		g.t.Errorf("%q and then %.20q without end: got %v and then %v", head, unit, refusal, end)
	}
}

// staysWithin waits until the gateway has taken from Redis all that it will, and checks its peak memory.
func (g gated) staysWithin(mib int) {
	g.t.Helper()
	var sent int64
	lab.Eventually(g.t, "Redis to send no more", func() error {
		g.servesBystander()
		g.servesBystander()
		before := sent
		if sent = g.master.Info().Int("total_net_output_bytes"); sent-before > 100<<10 {
			return fmt.Errorf("it has sent %d more bytes", sent-before)
		}
		return nil
	})
	peak := peakMiB(g.t, g)
	if g.t.Logf("the gateway held at most %d MiB", peak); peak > mib {
		g.t.Errorf("that is more than %d MiB", mib)
	}
}
