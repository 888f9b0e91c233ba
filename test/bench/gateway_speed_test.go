//go:build bench

package bench

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"regent/test/lab"
)

const (
	busyClients = 50
	speedKeys   = 10000
	speedValue  = 32
)

var speedFronts = []front{viaHAProxy, viaGateway, viaDurable, viaTwemproxy, straight}

// A stream is one run of redis-benchmark. Its target is a share of HAProxy's rate.
type stream struct {
	command            string
	pipeline, requests int
	share              float64
}

var streams = []stream{{"SET", 1, 40000, 1}, {"GET", 1, 40000, 1}, {"SET", 16, 320000, 0.9}, {"GET", 16, 480000, 0.9}}

func (s stream) label() string {
	return fmt.Sprintf("%d clients", busyClients) + either(s.pipeline > 1, fmt.Sprint(", pipelines of ", s.pipeline), "")
}

// run returns the commands a second, and the microseconds of CPU that the front took for each.
func (s stream) run(t *testing.T, d door, master *lab.Redis) (rate, cpu float64) {
	name := strings.ToLower(s.command)
	calls, before := master.Calls(name), usageOf(t, d.PID())
	rate = benchmarkRate(t, d.addr, "-c", fmt.Sprint(busyClients), "-n", fmt.Sprint(s.requests), "-P", fmt.Sprint(s.pipeline),
		"-r", fmt.Sprint(speedKeys), "-d", fmt.Sprint(speedValue), "-t", name)
	cpu = float64((usageOf(t, d.PID()).cpu - before.cpu).Microseconds()) / float64(s.requests)
	if ran := master.Calls(name) - calls; ran < s.requests {
		t.Fatalf("%d of %d %ss through %s reached the master", ran, s.requests, s.command, d.addr)
	}
	return rate, cpu
}

func gatewaySpeedPart(t *testing.T) []row {
	tr := startGatewayTrial(t, 5*time.Second, 1)
	rounds := min(*runs, 5)
	memory := compare(speedFronts)
	for range slowRuns() {
		for _, f := range speedFronts {
			t.Run("idle "+string(f), func(t *testing.T) {
				if f != straight {
					memory.of[f].add(idleMemory(t, tr.open(t, f)))
				}
			})
		}
	}
	doors := map[front]door{}
	for _, f := range speedFronts {
		doors[f] = tr.open(t, f)
	}
	rows := append(tr.streamRows(t, doors, rounds), tr.durableRows(t, doors, rounds)...)
	rows = append(rows, latencyRows(t, doors, rounds)...)
	if history, err := tr.cluster.Client().History(t.Context(), groupName(0)); err != nil || len(history) > 0 {
		t.Errorf("the master was to stay in place, but its history is %+v: %v", history, err)
	}
	return append(rows, memory.row(fmt.Sprint("Memory for each of ", number(float64(*clientCount)), " idle clients"), "KiB"))
}

func (tr trial) streamRows(t *testing.T, doors map[front]door, rounds int) []row {
	var rates, costs []row
	for _, s := range streams {
		rate, cpu := compare(speedFronts), compare(speedFronts)
		for round := range rounds {
			for _, f := range inTurn(speedFronts, round) {
				perSecond, each := s.run(t, doors[f], tr.group.Master)
				rate.of[f].add(perSecond)
				if f != straight {
					cpu.of[f].add(each)
				}
				tr.group.CatchUp()
			}
		}
		rates = append(rates, rate.rate(fmt.Sprintf("`%s`s a second, %s", s.command, s.label())).
			wants(fmt.Sprintf("at least %g×", s.share), rate.of[viaGateway].median() >= s.share*rate.of[viaHAProxy].median()))
		if s.command == "SET" {
			costs = append(costs, cpu.row("CPU of the proxy for each `SET`, "+s.label(), "µs"))
		}
	}
	return append(rates, costs...)
}

// An exchange is what one client does for each write.
type exchange func(*lab.Conn) error

func setCommand() string {
	return lab.Encode("SET", fmt.Sprintf("key:%012d", rand.IntN(speedKeys)), strings.Repeat("x", speedValue))
}

// roundTrip sends some commands in one write, and wants a reply to each that passes its check.
func roundTrip(conn *lab.Conn, commands string, checks ...func(any) bool) error {
	if _, err := conn.Write([]byte(commands)); err != nil {
		return err
	}
	for _, check := range checks {
		reply, err := conn.Receive()
		if err != nil {
			return err
		}
		if !check(reply) {
			return fmt.Errorf("%q got the reply %v", commands, reply)
		}
	}
	return nil
}

var waitCommand = lab.Encode("WAIT", "1", "0")

func isOK(reply any) bool { return reply == "OK" }

func isConfirmed(reply any) bool {
	replicas, _ := reply.(int64)
	return replicas >= 1
}

func plainSet(conn *lab.Conn) error { return roundTrip(conn, setCommand(), isOK) }

func setWithWait(conn *lab.Conn) error {
	return roundTrip(conn, setCommand()+waitCommand, isOK, isConfirmed)
}

func setThenWait(conn *lab.Conn) error {
	if err := plainSet(conn); err != nil {
		return err
	}
	return roundTrip(conn, waitCommand, isConfirmed)
}

// durableRows uses the benchmark's own client on both sides, since redis-benchmark cannot send two commands in turn.
func (tr trial) durableRows(t *testing.T, doors map[front]door, rounds int) (rows []row) {
	var durable, with, then samples
	for range rounds {
		durable.add(exchangeRate(t, doors[viaDurable].addr, plainSet))
		with.add(exchangeRate(t, doors[straight].addr, setWithWait))
		then.add(exchangeRate(t, doors[straight].addr, setThenWait))
	}
	for i, own := range []*samples{&then, &with} {
		c := compare(speedFronts)
		c.of[viaDurable], c.of[straight] = &durable, own
		r := c.rate(fmt.Sprintf("Durable `SET`s a second, %d clients; straight, %s", busyClients,
			[]string{"each sends `WAIT 1` after the reply", "each pipelines `WAIT 1` with the `SET`"}[i]))
		against := pair{own, &durable}.rate("")
		r.cells[1], r.runs, r.ratio = "", against.runs, against.ratio+" straight"
		rows = append(rows, r.wants("at least 1× straight", durable.median() >= own.median()))
	}
	return rows
}

func exchangeRate(t *testing.T, addr string, do exchange) float64 {
	var conns []*lab.Conn
	for range busyClients {
		conn := dial(t, addr)
		defer conn.Close()
		conns = append(conns, conn)
	}
	var done atomic.Int64
	var clients errgroup.Group
	start := time.Now()
	for _, conn := range conns {
		clients.Go(func() (err error) {
			for ; err == nil && time.Since(start) < time.Second; done.Add(1) {
				err = do(conn)
			}
			return err
		})
	}
	if err := clients.Wait(); err != nil {
		t.Fatalf("%s: %v", addr, err)
	}
	return float64(done.Load()) / time.Since(start).Seconds()
}

func latencyRows(t *testing.T, doors map[front]door, rounds int) (rows []row) {
	taken := make([]map[front]*samples, rounds)
	for round := range taken {
		taken[round] = map[front]*samples{}
		for _, f := range inTurn(speedFronts, round) {
			taken[round][f] = latencies(t, doors[f].addr)
		}
	}
	for i, q := range []float64{0.5, 0.99} {
		whole, added := compare(speedFronts), compare(speedFronts)
		for _, round := range taken {
			for f, s := range round {
				whole.of[f].add(s.quantile(q))
				if f != straight {
					added.of[f].add(s.quantile(q) - round[straight].quantile(q))
				}
			}
		}
		name := []string{"median", "99th percentile"}[i]
		rows = append(rows, whole.row("Latency of one client's `SET`, "+name, "µs"), added.row("Added latency, "+name, "µs"))
	}
	return rows
}

// latencies are in microseconds.
func latencies(t *testing.T, addr string) *samples {
	const warmUp, counted = 100, 2000
	conn, took := dial(t, addr), new(samples)
	defer conn.Close()
	for i := range warmUp + counted {
		start := time.Now()
		if err := plainSet(conn); err != nil {
			t.Fatalf("%s: %v", addr, err)
		}
		if i >= warmUp {
			took.add(float64(time.Since(start)) / float64(time.Microsecond))
		}
	}
	return took
}

// idleMemory is the growth of a new proxy's resident memory in KiB, for each client that has written once and stays.
func idleMemory(t *testing.T, d door) float64 {
	before := usageOf(t, d.PID())
	conns := make([]*lab.Conn, *clientCount)
	var connecting errgroup.Group
	connecting.SetLimit(busyClients)
	for i := range conns {
		connecting.Go(func() (err error) {
			if conns[i], err = lab.Dial(d.addr, lab.Patience); err != nil {
				return err
			}
			t.Cleanup(func() { abort(conns[i]) })
			return plainSet(conns[i])
		})
	}
	if err := connecting.Wait(); err != nil {
		t.Fatal(err)
	}
	time.Sleep(500 * time.Millisecond)
	return (usageOf(t, d.PID()).residentMiB - before.residentMiB) * 1024 / float64(len(conns))
}

// abort closes with a reset, so that thousands of connections do not keep their ports in TIME_WAIT.
func abort(conn *lab.Conn) {
	_ = conn.Conn.(*net.TCPConn).SetLinger(0)
	conn.Close()
}
