package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// Its connections outlive this if the change is made by hand, or the nodes may not run CLIENT KILL.
func TestDurableGatewayConfirmsNothingAcrossADemotionThatItMissed(t *testing.T) {
	t.Parallel()
	settings := confirming()
	settings.DownAfter = lab.Duration(time.Hour)
	g := startGated(t, lab.StartGroup(t, 1, lab.Proxied()), settings, "--durable")
	master, replica, client := g.Master, g.Replicas[0], g.client("CLIENT ID")
	g.Kill()
	replica.Do("REPLICAOF", "NO", "ONE")
	master.Do("CONFIG", "SET", "min-replicas-to-write", "0")
	barrier := lab.SetTrap(t, g.gateway, func(command string) bool { return strings.HasPrefix(command, "publish") }, master.Proxy)
	client.Send("INCR lost\r\n")
	barrier.Await()
	g.gateway.Freeze()
	master.Do("REPLICAOF", "127.0.0.1", replica.Port)
	master.CatchUp(replica)
	master.Do("REPLICAOF", "NO", "ONE")
	replica.Do("REPLICAOF", "127.0.0.1", master.Port)
	replica.CatchUp(master)
	barrier.Release()
	g.gateway.Thaw()
	expectNext(t, client, "-INDOUBT")
	client.Expect("GET lost", "$nil")
}

func TestGatewayDoubtsAPopWhoseLinkWasKilled(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 1), neverDown())
	worker := g.blocked(g.Master, "BLPOP jobs 0")
	g.heartbeats(g.Master)
	// Redis serves the pop, and closes its connection before it writes the reply.
	admin := lab.DialWire(t, g.Master.Addr)
	admin.Send("RPUSH jobs lost next\r\nCLIENT KILL TYPE normal\r\n")
	expectNext(t, worker, "-INDOUBT")
}

func TestGatewayCountsNoReplicaForAWriteThatTooFewConfirmed(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 2), api.SettingsPatch{})
	client := g.client("SET half confirmed")
	lab.Eventually(t, "a replica to confirm", func() error {
		if got := client.Do("WAIT 3 10").String(); got == ":0" {
			return fmt.Errorf("WAIT gives %s", got)
		}
		return nil
	})
	g.Master.Kill()
	g.replaced(g.Master)
	client.Expect("WAIT 1 0", ":0")
}

func TestGatewayPassesOnAKillAfterItHasReconnected(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 0), neverDown())
	subscriber := g.client("SUBSCRIBE news")
	g.Master.Do("CLIENT", "KILL", "TYPE", "normal")
	g.client("PING")
	g.heartbeats(g.Master)
	g.Master.Do("CLIENT", "KILL", "TYPE", "pubsub")
	subscriber.ExpectClosed()
}

func TestGatewayKeepsAClientThatAFullMasterTurnsAway(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 0), neverDown())
	client, admin := g.client("PING", "PING"), dialAndRun(t, g.Master.Addr, "CONFIG SET maxclients 1")
	client.Send("MULTI\r\n")
	lab.Eventually(t, "the gateway to try again", func() error {
		if stats := admin.Do("INFO stats").Text; strings.Contains(stats, "rejected_connections:0\r") || strings.Contains(stats, "rejected_connections:1\r") {
			return fmt.Errorf("the master says %s", stats)
		}
		return nil
	})
	admin.Expect("CONFIG SET maxclients 1000", "+OK")
	expectNext(t, client, "+OK")
}

func TestGatewayDropsWhatADepartedClientLeftBehindARead(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 0, lab.Proxied()), neverDown(), "--doubt-after", "500ms")
	client := g.client("CLIENT ID")
	trap := g.catch(client, "GET key:1\r\n", "get key:1")
	g.Master.Freeze()
	g.awaitMetric("ready", 0)
	client.Send("INCR departed\r\n")
	g.awaitMetric("waiting_clients", 1)
	client.Close()
	g.awaitMetric("clients", 0)
	g.Master.Thaw()
	trap.Release()
	g.client().Expect("GET departed", "$nil")
}

func TestGatewayEndsTheWaitOfADepartedClient(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 0), api.SettingsPatch{})
	client := g.client("PING", "SET on shared")
	client.Send("WAIT 5 0\r\n")
	lab.Eventually(t, "the client to block", func() error { return g.Master.Has("blocked_clients", "1") })
	client.Close()
	g.awaitMetric("clients", 0)
}

func TestGatewayThatFirstReachesItsMasterInAnAbortedSwitchover(t *testing.T) {
	t.Parallel()
	g := gated{watched: watchGroup(t, 1, lab.StartGroup(t, 1, lab.Proxied()), neverDown())}
	admin := dialAndRun(t, g.Master.Addr, "CONFIG SET maxclients 1")
	g.gateway = g.NewGateway("cache", lab.Host{}, patientGateway...)
	g.gateway.Launch()
	lab.Eventually(t, "the gateway to report", func() error {
		if list, err := g.Client().Gateways(t.Context(), "cache"); len(list) == 0 || list[0].Master == "" {
			return fmt.Errorf("the nodes list %+v: %w", list, err)
		}
		return nil
	})
	pause := lab.SetTrap(t, g.Cluster, func(command string) bool { return strings.HasPrefix(command, "client pause") }, g.Master.Proxy)
	done := make(chan lab.Result, 1)
	go func() { done <- g.CLI("failover", "cache") }()
	pause.Await()
	admin.Expect("CONFIG SET maxclients 1000", "+OK")
	g.Replicas[0].Kill()
	// A target that is behind keeps the master from being parked, after which the gateway would start afresh.
	admin.Expect("SET ahead 1", "+OK")
	pause.Release()
	<-done

	client := g.client("INCR count")
	g.Master.Do("CONFIG", "SET", "min-replicas-to-write", "5")
	client.Expect("INCR count", "-NOREPLICAS")
}

func TestGatewayKeepsItsMasterWhileTheGroupIsAddedAgain(t *testing.T) {
	t.Parallel()
	g := startGated(t, lab.StartGroup(t, 1, lab.Proxied()), api.SettingsPatch{})
	worker := g.blocked(g.Master, "BLPOP jobs 0")
	g.MustCLI("group", "remove", "cache")
	g.client("GET key:1")
	// The first route names no process, and this makes that last.
	g.Master.Proxy.Delay(20*time.Millisecond, g.Cluster)
	g.AddGroup("cache", g.Group, api.SettingsPatch{})
	g.client("RPUSH jobs one")
	expectNext(t, worker, "*[$jobs $one]")
}
