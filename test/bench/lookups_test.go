//go:build bench

package bench

import (
	"bufio"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"regent/coordinator/api"
)

const lookupConnections = 50

func lookupsPart(t *testing.T) []row {
	port, web := newPair(), newPair()
	for range slowRuns() {
		for _, sys := range []system{sentinel, regent} {
			trials(t, sys, 1, func(t *testing.T, tr trial) {
				follower := (tr.leader() + 1) % len(tr.addrs)
				port.of(sys).add(sentinelPortRate(t, tr.addrs[follower]))
				if addr, err := dial(t, tr.addrs[follower]).MasterAddr(groupName(0)); addr != tr.group.Master.Addr {
					t.Fatalf("after the load, the look-up gives %q: %v", addr, err)
				}
				if tr.cluster != nil {
					web.regent.add(httpRate(t, tr.cluster.Nodes[follower].HTTPAddr, tr.group.Master.Addr))
				}
			})
		}
	}
	return []row{
		port.rate("`SENTINEL get-master-addr-by-name` a second").wants("at least 0.9×", port.regent.median() >= 0.9*port.base.median()),
		web.rate("`GET /v1/groups/{g}/master` a second"),
	}
}

func sentinelPortRate(t *testing.T, addr string) float64 {
	return benchmarkRate(t, addr, "-c", fmt.Sprint(lookupConnections), "-n", "200000", "SENTINEL", "get-master-addr-by-name", groupName(0))
}

// benchmarkRate relies on redis-benchmark to exit at the first error reply or closed connection.
func benchmarkRate(t *testing.T, addr string, args ...string) float64 {
	host, port, _ := net.SplitHostPort(addr)
	out, err := exec.CommandContext(t.Context(), "redis-benchmark", append([]string{"-h", host, "-p", port, "--csv"}, args...)...).Output()
	if err != nil {
		t.Fatalf("redis-benchmark: %v\n%s", err, out)
	}
	lines := strings.Split(strings.TrimSpace(string(out)), "\n")
	fields, err := csv.NewReader(strings.NewReader(lines[len(lines)-1])).Read()
	if err != nil || len(fields) < 2 {
		t.Fatalf("redis-benchmark printed %q", out)
	}
	return parseNumber(t, fields[1])
}

func httpRate(t *testing.T, addr, want string) float64 {
	var answered atomic.Int64
	var clients errgroup.Group
	start := time.Now()
	for range lookupConnections {
		conn := dialHTTP(t, addr)
		clients.Go(func() error {
			for time.Since(start) < 2*time.Second {
				conn.askMaster("")
				if got, err := conn.readMaster(); err != nil || got != want {
					return fmt.Errorf("the look-up gives %q: %s", got, fmt.Sprint(err))
				}
				answered.Add(1)
			}
			return nil
		})
	}
	if err := clients.Wait(); err != nil {
		t.Fatal(err)
	}
	return float64(answered.Load()) / time.Since(start).Seconds()
}

// httpConn is a kept HTTP connection without net/http's two goroutines, which would compete with the
// server for the cores.
type httpConn struct {
	net.Conn
	reader *bufio.Reader
}

func dialHTTP(t *testing.T, addr string) httpConn {
	conn := dial(t, addr).Conn
	_ = conn.SetDeadline(time.Now().Add(giveUp))
	return httpConn{conn, bufio.NewReaderSize(conn, 1024)}
}

// askMaster leaves a failure for readMaster to find.
func (c httpConn) askMaster(query string) {
	_, _ = fmt.Fprintf(c, "GET /v1/groups/%s/master%s HTTP/1.1\r\nHost: %s\r\n\r\n", groupName(0), query, c.RemoteAddr())
}

func (c httpConn) readMaster() (string, error) {
	resp, err := http.ReadResponse(c.reader, nil)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return "", err
	}
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s: %s", resp.Status, body)
	}
	var master api.Master
	err = json.Unmarshal(body, &master)
	return master.Addr, err
}
