package e2e

import (
	"errors"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// catch sends a pipeline on a connection, and returns once the master's proxy holds it: it has left the gateway.
func (g gated) catch(wire *lab.Wire, pipeline, first string) *lab.Trap {
	g.t.Helper()
	trap := lab.SetTrap(g.t, g.gateway, func(command string) bool { return command == first }, g.Master.Proxy)
	wire.Send(pipeline)
	trap.Await()
	return trap
}

func TestGatewayDoubtsOnlyWritesInFlight(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 2, lab.Proxied()), api.SettingsPatch{})
	// CLIENT ID gives each a connection of its own, for the trap.
	own := func() *lab.Wire { return g.client("CLIENT ID", "MULTI", "DISCARD") }
	reader, writer, committer, unfinished, unconfirmed := own(), own(), own(), own(), g.client("SET plain 1")
	g.CatchUp()
	g.catch(reader, "GET key:1\r\nGET key:2\r\n", "get key:1")
	g.catch(writer, "GET key:3\r\nINCR doubted\r\nGET key:4\r\n", "get key:3")
	g.catch(committer, "MULTI\r\nINCR doubted\r\nEXEC\r\n", "multi")
	g.catch(unfinished, "GET key:5\r\nMULTI\r\nINCR once\r\n", "get key:5")
	g.Master.Kill()
	g.Master.Proxy.Cut()

	expectNext(t, reader, "$1", "$2")
	expectNext(t, writer, "-NOTRUN", "-INDOUBT", "-NOTRUN")
	expectNext(t, committer, "+OK", "+QUEUED", "-INDOUBT")
	expectNext(t, unfinished, "$5", "+OK", "+QUEUED")
	unfinished.Expect("EXEC", "*[:1]")
	writer.Expect("GET doubted", "$nil")
	committer.Expect("INCR doubted", ":1")
	unconfirmed.Expect("WAIT 1 0", ":0")
	unconfirmed.Expect("WAIT 1 0", ":1")
	g.awaitMetric("in_doubt_total", 2)
}

func TestGatewayStopsFeedingAMasterThatHangs(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 2, lab.Proxied()), neverDown(), "--doubt-after", "1500ms")
	early, late, departed := g.client("PING", "PING"), g.client("PING"), g.client("PING")
	worker := g.blocked(g.Master, "BLPOP jobs 0")
	g.MustCLI("group", "set", "cache", "--stamp=false")
	g.heartbeats(g.Master)
	g.catch(early, "INCR early\r\n", "incr early")
	g.Master.Freeze()
	expectNext(t, early, "-INDOUBT")

	late.Send("INCR late\r\n")
	departed.Send("INCR departed\r\n")
	g.awaitMetric("waiting_clients", 2)
	departed.Close()
	g.awaitMetric("waiting_clients", 1)
	g.MustCLI("group", "set", "cache", "--down-after", "500ms")
	expectNext(t, late, ":1")
	early.Expect("MGET early departed", "*[$nil $nil]")
	early.Expect("RPUSH jobs one", ":1")
	// The master's own pings to its replicas can leave the gateway without proof that the pop was not served.
	if got := worker.Next().String(); got != "*[$jobs $one]" && !strings.HasPrefix(got, "-INDOUBT") {
		t.Errorf("the worker got %s", got)
	}
}

// Sending it again each time that a write beside it is given up would keep the master busy for ever.
func TestGatewayRunsASlowReadOnce(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 0, lab.Proxied()), neverDown(), "--doubt-after", "1500ms", "--max-wait", "3s")
	reader, writer := g.client("PING", "PING"), g.client("PING", "PING")
	g.awaitMetric("redis_connections", 1)
	lab.Eventually(t, "both to be sent before the gateway finds the master quiet", func() error {
		g.gateway.Freeze()
		g.Master.Freeze()
		reader.Send("STRLEN key:10\r\n")
		writer.Send("INCR count\r\n")
		g.gateway.Thaw()
		write := writer.Next().String()
		g.Master.Thaw()
		if read := reader.Next().String(); !strings.HasPrefix(write, "-INDOUBT") || read != ":2" {
			return errors.New("they got " + write + " and " + read)
		}
		return nil
	})
	g.awaitMetric("resent_total", 0)
}

func TestGatewayDoubtsAPopThatWasServedOutOfItsSight(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 2, lab.Proxied()), api.SettingsPatch{})
	worker := g.blocked(g.Master, "BLPOP jobs 0")
	g.heartbeats(g.Master)
	g.Master.Proxy.BlackHole(g.gateway)
	g.Master.Do("RPUSH", "jobs", "lost", "next")
	g.CatchUp()
	g.Master.Kill()
	expectNext(t, worker, "-INDOUBT")
	worker.Expect("LRANGE jobs 0 -1", "*[$next]")
}

func TestGatewayWithoutAMasterOrANode(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 1), api.SettingsPatch{}, "--max-wait", "2s")
	plain, selecting, inMulti := g.client("PING"), g.client("PING"), g.client("MULTI", "INCR count")
	g.Kill()
	plain.Expect("INCR kept", ":1")

	// It comes back empty, and nobody is there to say whether it may be used.
	g.Replicas[0].CatchUp(g.Master)
	g.Master.Kill()
	g.Master.Start(slowSync...)
	g.awaitMetric("ready", 0)
	plain.Send("INCR kept\r\n")
	selecting.Send("SELECT 1\r\nSET in db1\r\n")
	inMulti.Send("INCR count\r\nEXEC\r\n")
	expectNext(t, plain, "-NOTRUN this command did not run")
	expectNext(t, selecting, "-NOTRUN")
	selecting.ExpectClosed()
	expectNext(t, inMulti, "-NOTRUN", "-EXECABORT")
	if n := g.Master.Keys(); n != 0 {
		t.Errorf("the restarted master has taken %d keys", n)
	}
	g.Start()
	g.awaitMetric("ready", 1)
	plain.Expect("MGET kept count", "*[$1 $nil]")
}

// A demotion by hand drops no client, so the old master answers them.
func TestGatewaySendsAgainWhatADemotedMasterRefused(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 2, lab.Proxied()), api.SettingsPatch{})
	client := g.client("CLIENT ID")
	g.MustCLI("group", "pause", "cache")
	trap := g.catch(client, "INCR count\r\nGET count\r\n", "incr count")
	// The gateway must not hear of the demotion before the write is refused.
	var heartbeats [2]*lab.Trap
	for listener := range heartbeats {
		heartbeats[listener] = lab.SetTrap(t, g.gateway, func(command string) bool { return command == "info replication" }, g.Master.Proxy)
		heartbeats[listener].Await()
	}
	g.Master.Do("REPLICAOF", "127.0.0.1", "0")
	before := g.gateway.Metric("regent_gateway_buffered_bytes")
	trap.Release()
	lab.Eventually(t, "the refusal to reach the gateway", func() error {
		if g.gateway.Metric("regent_gateway_buffered_bytes") <= before {
			return errors.New("it holds no more than before")
		}
		return nil
	})
	heartbeats[0].Release()
	heartbeats[1].Release()
	g.MustCLI("group", "resume", "cache")
	expectNext(t, client, ":1", "$1")
}

func TestDurableGatewayShowsNothingThatAReplicaLacks(t *testing.T) {
	t.Parallel()
	settings := confirming()
	settings.DownAfter = lab.Duration(time.Hour)
	g := startGated(t, lab.StartGroup(t, 2, lab.Proxied()), settings, "--durable")
	writer, reader, subscriber, pinger := g.client("SET seen old"), g.client("CLIENT ID"), g.client("PSUBSCRIBE *"), g.client("PING")
	writer.Expect("PUBLISH news first", ":1")
	expectNext(t, subscriber, "*[$pmessage $* $news $first]")

	// Only the gateway's side of the split brain reaches the master.
	g.Master.Proxy.BlackHole(g.Replicas[0], g.Replicas[1], g.Cluster)
	g.Master.Do("SET", "seen", "doomed")
	g.Master.Do("PUBLISH", "news", "doomed")
	reader.Send("GET seen\r\n")
	writer.Send("INCR count\r\n")
	lab.Eventually(t, "the gateway to find that it cannot confirm", func() error {
		if g.gateway.Ready() == nil {
			return errors.New("it is ready")
		}
		return nil
	})
	pinger.Expect("PING", "+PONG")
	g.MustCLI("group", "set", "cache", "--down-after", "500ms")
	expectNext(t, reader, "$old")
	// It was in flight or was kept back, as the barrier had or had not yet been found to be late.
	if got := writer.Next().String(); got != ":1" && !strings.HasPrefix(got, "-INDOUBT") {
		t.Errorf("the write got %s", got)
	}
	writer.Expect("PUBLISH news second", ":1")
	expectNext(t, subscriber, "*[$pmessage $* $news $second]")
}

func TestKillingADurableGatewayOrAllNodesLosesNothing(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 3, lab.StartGroup(t, 2), confirming())
	gateway := w.StartGateway("cache", "--durable")
	writer := lab.StartWriter(t, lab.WriterConfig{Lookup: lab.Always(gateway.Addr), Interval: time.Millisecond})
	writer.Progress(50)
	w.Kill()
	writer.Progress(50)
	gateway.Kill()
	w.Master.Kill()
	gateway.Launch()
	w.Start()
	master := w.replaced(w.Master)
	writer.Progress(50)
	writer.Verify(master)
}
