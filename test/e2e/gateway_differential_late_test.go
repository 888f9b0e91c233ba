package e2e

import (
	"errors"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// The nodes may not drop clients here, so the parked master still answers the late gateway.
func TestDurableGatewayThatHearsOfASwitchoverLateReadsNothingStale(t *testing.T) {
	t.Parallel()
	settings := neverDown()
	settings.MinAcks, settings.User, settings.Password = new(1), new("regent"), new("secret")
	g := startGated(t, lab.StartGroup(t, 2, lab.Proxied(), lab.Config("user regent on >secret ~* &* +@all -client|kill")), settings, "--durable")
	routes := lab.StartProxy(t, g.Nodes[0].HTTPAddr)
	late := g.NewGateway("cache", lab.Host{}, append([]string{"--durable", "--addr", routes.Addr}, patientGateway...)...)
	late.Start()
	client := dialAndRun(t, late.Addr, "SET k old", "GET k")
	repointing := lab.SetTrap(t, nil, func(command string) bool {
		return strings.HasPrefix(command, "replicaof") && !strings.HasSuffix(command, " 0") && strings.ContainsAny(command[len(command)-1:], "0123456789")
	}, g.Master.Proxy)

	routes.Stall()
	late.Freeze()
	if _, err := g.Client().Failover(t.Context(), "cache", api.FailoverRequest{NoWait: true}); err != nil {
		t.Fatal(err)
	}
	repointing.Await()
	g.NewMaster("cache", g.Master.Addr)
	g.client("SET k new")
	gets := g.Master.Calls("get")
	client.Send("GET k\r\n")
	late.Thaw()
	// The gateway may also find out first that this is no master, and then never asks it.
	_ = lab.Poll(time.Second, func() error {
		if g.Master.Calls("get") == gets {
			return errors.New("it has not been asked")
		}
		return nil
	})
	routes.Heal()
	expectNext(t, client, "$new")
}
