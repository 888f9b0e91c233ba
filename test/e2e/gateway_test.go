package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"regent/coordinator/api"
	"regent/test/lab"
)

// patientGateway keeps a loaded machine from being taken for a lost master.
var patientGateway = []string{"--doubt-after", "1m", "--max-wait", "1m"}

// gated is a watched group with a gateway.
type gated struct {
	watched
	gateway *lab.Gateway
}

func startGated(t *testing.T, g *lab.Group, settings api.SettingsPatch, flags ...string) gated {
	t.Helper()
	w := watchGroup(t, 1, g, settings)
	return gated{w, w.StartGateway("cache", append(patientGateway, flags...)...)}
}

// client returns a connection to the gateway on which the commands have succeeded.
func (g gated) client(commands ...string) *lab.Wire {
	g.t.Helper()
	return dialAndRun(g.t, g.gateway.Addr, commands...)
}

func dialAndRun(t *testing.T, addr string, commands ...string) *lab.Wire {
	t.Helper()
	wire := lab.DialWire(t, addr)
	for _, command := range commands {
		if reply := wire.Do(command); reply.Kind == '-' {
			t.Fatalf("%s gave %s", command, reply)
		}
	}
	return wire
}

// blocked returns a client that waits in a command on master.
func (g gated) blocked(master *lab.Redis, command string) *lab.Wire {
	g.t.Helper()
	before, wire := master.Info().Int("blocked_clients"), g.client()
	wire.Send(command + "\r\n")
	lab.Eventually(g.t, "the client to block", func() error { return master.Has("blocked_clients", fmt.Sprint(before+1)) })
	return wire
}

// heartbeats waits until the gateway has probed the master several more times.
func (g gated) heartbeats(master *lab.Redis) {
	g.t.Helper()
	// Each look at the count is a call too.
	want := master.Calls("info") + 12
	lab.Eventually(g.t, "some heartbeats", func() error {
		if want++; master.Calls("info") < want {
			return fmt.Errorf("INFO has not been called %d times", want)
		}
		return nil
	})
}

// switchOver returns the new master once the group is healthy.
func (w watched) switchOver() *lab.Redis {
	w.t.Helper()
	w.MustCLI("failover", "cache")
	return w.At(w.Healthy("cache", len(w.Replicas)).Master)
}

func (g gated) awaitMetric(name string, want float64) {
	g.t.Helper()
	lab.Eventually(g.t, name, func() error {
		if got := g.gateway.Metric("regent_gateway_" + name + `{group="cache",listener="master"}`); got != want {
			return fmt.Errorf("it is %v, want %v", got, want)
		}
		return nil
	})
}

// expectNext checks how the next replies begin.
func expectNext(t *testing.T, wire *lab.Wire, wanted ...string) {
	t.Helper()
	for i, want := range wanted {
		if got := wire.Next().String(); !strings.HasPrefix(got, want) {
			t.Fatalf("reply %d is %.200s, want %s", i+1, got, want)
		}
	}
}

func TestGatewayKeepsConnectionsAndTheirState(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(gated) *lab.Redis{
		"switchover": gated.switchOver,
		"crash": func(g gated) *lab.Redis {
			g.CatchUp()
			g.heartbeats(g.Master)
			g.Master.Kill()
			return g.replaced(g.Master)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := startGated(t, lab.StartGroup(t, 2, lab.Config("user app on >pw ~* &* +@all -client|id")), api.SettingsPatch{})
			loggedIn := g.client("HELLO 3 AUTH app pw SETNAME web", "SELECT 2", "SET where two")
			subscriber := g.client("SUBSCRIBE news", "PSUBSCRIBE n*", "SSUBSCRIBE shard")
			inMulti := g.client("MULTI", "INCR count", "SELECT 2", "GET where")
			watcher := g.client("WATCH key:1", "GET key:1")
			cache := g.client("HELLO 3", "CLIENT TRACKING on", "GET key:2")
			inbox := g.client()
			id := inbox.Do("CLIENT ID").Text
			inbox.Do("SUBSCRIBE __redis__:invalidate")
			redirected := g.client("CLIENT TRACKING on REDIRECT "+id, "GET key:3")
			silent := g.client()
			silent.Send("CLIENT REPLY OFF\r\n")
			monitor := g.client("MONITOR")
			plain := g.client("XADD log 5-0 f old")
			sha := plain.Do(`SCRIPT LOAD "return 7"`).Text
			cursor := plain.Do("SCAN 0 COUNT 5").Items[0].Text
			worker := g.blocked(g.Master, "BLPOP jobs 0")
			reader := g.blocked(g.Master, "XREAD BLOCK 0 STREAMS log $")
			waiter := g.blocked(g.Master, "BLPOP never 4")

			master := change(g)
			// These are on the master before the blocked commands need be, and neither may be skipped.
			master.Do("XADD", "log", "6-0", "f", "new")
			master.Do("RPUSH", "jobs", "one")
			expectNext(t, reader, "*[*[$log *[*[$6-0 ")
			expectNext(t, worker, "*[$jobs $one]")
			plain.Expect("PUBLISH news first", ":2")
			plain.Expect("SPUBLISH shard second", ":1")
			expectNext(t, subscriber, "*[$message $news $first]", "*[$pmessage $n* $news $first]", "*[$smessage $shard $second]")

			loggedIn.Expect("GET where", "$two")
			loggedIn.Expect("GET nothing", "_")
			loggedIn.Expect("ACL WHOAMI", "$app")
			loggedIn.Expect("CLIENT GETNAME", "$web")
			inMulti.Expect("EXEC", "*[:1 +OK $two]")
			inMulti.Expect("GET where", "$two")
			watcher.Send("MULTI\r\nSET key:1 mine\r\nEXEC\r\nGET key:1\r\n")
			expectNext(t, watcher, "+OK", "+QUEUED", "*nil", "$1")
			plain.Send("MULTI\r\nEVALSHA " + sha + " 0\r\nEXEC\r\nSCAN " + cursor + "\r\n")
			expectNext(t, plain, "+OK", "+QUEUED", "*[:7]", "-ERR invalid cursor")
			silent.Send("INCR quietly\r\nCLIENT REPLY ON\r\nGET quietly\r\n")
			expectNext(t, silent, "+OK", "$1")

			expectNext(t, cache, ">[$invalidate _")
			expectNext(t, inbox, "*[$message $__redis__:invalidate $nil]")
			cache.Do("GET key:2")
			redirected.Do("GET key:3")
			master.Do("MSET", "key:2", "x", "key:3", "x")
			expectNext(t, cache, ">[$invalidate *[$key:2]]")
			expectNext(t, inbox, "*[$message $__redis__:invalidate *[$key:3]]")

			expectNext(t, waiter, "*nil")
			for _, err := monitor.TryNext(); err == nil; _, err = monitor.TryNext() {
			}
			g.awaitMetric("dropped_clients_total", 1)
			g.awaitMetric("in_doubt_total", 0)
		})
	}
}

func TestSwitchoversGoUnnoticedThroughSeveralGateways(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 3, lab.StartGroup(t, 2), confirming())
	gateways := []*lab.Gateway{w.StartGateway("cache", patientGateway...), w.NewGateway("cache", lab.Host{}, append(patientGateway, "--durable")...)}
	// This one knows a follower alone, which has to speak for it.
	gateways[1].Flags = append(gateways[1].Flags, "--addr", w.Followers()[0].HTTPAddr)
	gateways[1].Start()
	stop, done := make(chan struct{}), make(chan error, 4)
	for i := range cap(done) {
		go func() { done <- countUntil(stop, gateways[i%2].Addr, "count:"+strconv.Itoa(i)) }()
	}
	for range 3 {
		w.switchOver()
	}
	close(stop)
	for range cap(done) {
		if err := <-done; err != nil {
			t.Error(err)
		}
	}

	gateways[0].Freeze()
	master := w.switchOver()
	dialAndRun(t, gateways[1].Addr, "SET after frozen")
	gateways[0].Thaw()
	dialAndRun(t, gateways[0].Addr).Expect("GET after", "$frozen")
	if status := gateways[0].Stop(); status != 0 {
		t.Errorf("the gateway ended with status %d", status)
	}
	for _, n := range w.Nodes {
		lab.Eventually(t, n.Name+" to list the gateway that is left", func() error {
			list, err := n.Client.Gateways(t.Context(), "")
			if len(list) != 1 || list[0].Name != gateways[1].Name || !list[0].Durable || list[0].Master != master.Addr || list[0].State != api.GatewayServing {
				return fmt.Errorf("it lists %+v: %w", list, err)
			}
			return nil
		})
	}
}

// countUntil fails unless each INCR on one connection gives the next number.
func countUntil(stop <-chan struct{}, addr, key string) error {
	conn, err := lab.Dial(addr, lab.Patience)
	if err != nil {
		return err
	}
	defer conn.Close()
	for n := int64(1); ; n++ {
		if got, err := conn.Do("INCR", key); got != n {
			return fmt.Errorf("INCR gave %v, want %d: %w", got, n, err)
		}
		select {
		case <-stop:
			return nil
		default:
		}
	}
}

func TestGatewaySharesConnectionsAndNoLogin(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 0, lab.Config("user app on >pw ~app:* +@all")), api.SettingsPatch{})
	var apps, others []*lab.Wire
	for range 20 {
		apps, others = append(apps, g.client("AUTH app pw", "GET app:1")), append(others, g.client("PING", "GET key:1"))
	}
	g.awaitMetric("redis_connections", 2)
	apps[0].Expect("GET key:1", "-NOPERM")
	apps[1].Expect("AUTH app wrong", "-WRONGPASS")

	// WAIT on a new connection would confirm at once what it never wrote.
	others[2].Expect("SET key:2 x", "+OK")
	published := g.Master.Calls("publish")
	others[2].Expect("WAIT 0 1", ":0")
	if g.Master.Calls("publish") != published+1 {
		t.Error("WAIT ran without a PUBLISH before it")
	}

	// The shared connection stays logged in, and a newcomer must not get in by it.
	g.Master.Do("CONFIG", "SET", "requirepass", "new")
	others[0].Expect("GET key:1", "$1")
	newcomer := g.client()
	for range 3 {
		newcomer.Expect("GET key:1", "-NOAUTH")
	}
	newcomer.Expect("SYNC", "-ERR the gateway does not carry replication")
	newcomer.Close()
	others[1].Send("POST / HTTP/1.1\r\nSET key:1 forged\r\n")
	others[1].ExpectClosed()

	g.Master.Do("CLIENT", "KILL", "ID", apps[2].Do("CLIENT ID").Text)
	apps[2].ExpectClosed()
	g.Master.Do("ACL", "DELUSER", "app")
	g.awaitMetric("redis_connections", 1)
	apps[3].Send("GET app:1\r\n")
	apps[3].ExpectClosed()
}

func TestGatewaySpreadsReads(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 2), api.SettingsPatch{})
	clients := []*lab.Wire{dialAndRun(t, g.gateway.ReadsAddr), dialAndRun(t, g.gateway.ReadsAddr)}
	readFrom := func(want ...*lab.Redis) {
		t.Helper()
		lab.Eventually(t, "the clients to be on the right servers", func() error {
			seen := clients[0].Do("INFO server").Text + clients[1].Do("INFO server").Text
			for _, r := range g.All() {
				if on := strings.Contains(seen, fmt.Sprintf("tcp_port:%d\r", r.Port)); on != (r == want[0] || r == want[len(want)-1]) {
					return fmt.Errorf("that a client is on %s is %t", r.Addr, on)
				}
			}
			return nil
		})
	}
	readFrom(g.Replicas...)
	keys := map[string]bool{}
	for i, cursor := 0, "0"; i == 0 || cursor != "0"; i++ {
		reply := clients[i%2].Do("SCAN " + cursor)
		if len(reply.Items) != 2 {
			t.Fatalf("SCAN gave %s", reply)
		}
		cursor = reply.Items[0].Text
		for _, key := range reply.Items[1].Items {
			keys[key.Text] = true
		}
	}
	if len(keys) != 100 {
		t.Errorf("a scan over both connections found %d keys of 100", len(keys))
	}
	g.MustCLI("instance", "drain", "cache", g.Replicas[0].Addr)
	readFrom(g.Replicas[1])
	g.Replicas[1].Kill()
	readFrom(g.Master)
	clients[0].Expect("SET key:1 x", "-READONLY")
	g.MustCLI("instance", "undrain", "cache", g.Replicas[0].Addr)
	readFrom(g.Replicas[0])
}

func TestGatewayFinishesWhatIsInFlightWhenItStops(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 0, lab.Proxied()), api.SettingsPatch{})
	idle, busy, worker := g.client("PING"), g.client("MULTI", "INCR count"), g.blocked(g.Master, "BLPOP jobs 0")
	stopped := make(chan int)
	go func() { stopped <- g.gateway.Stop() }()
	idle.ExpectClosed()
	worker.ExpectClosed()
	busy.Expect("EXEC", "*[:1]")
	busy.ExpectClosed()
	if status := <-stopped; status != 0 {
		t.Errorf("the gateway ended with status %d", status)
	}
}
