//go:build clients

package clients

import (
	"testing"

	"regent/coordinator/api"
	"regent/test/lab"
)

// rueidis asks for each cached read with these commands. A change of master seldom falls between them by chance, and
// if the new master did not track the key, the client would keep the value for good.
func TestGatewayTracksACachedReadThatSpansASwitchover(t *testing.T) {
	t.Parallel()
	servers, c := lab.StartGroup(t, 2), lab.StartCluster(t, 3)
	c.AddGroup(group, servers, api.SettingsPatch{})
	w := lab.DialWire(t, c.StartGateway(group).Addr)
	w.Expect("HELLO 3", "%")
	w.Expect("CLIENT TRACKING ON OPTIN", "+OK")
	w.Expect("CLIENT CACHING YES", "+OK")
	w.Expect("MULTI", "+OK")
	w.Expect("GET cached", "+QUEUED")
	master := switchOver(t, c, servers, servers.Master)
	if got := w.Next().String(); got != ">[$invalidate _nil]" {
		t.Fatalf("after the switchover the client got %s, want an invalidation of everything", got)
	}
	w.Expect("EXEC", "*[_nil]")
	master.Do("SET", "cached", "1")
	w.Expect("PING", ">[$invalidate *[$cached]]")
}
