package e2e

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// steadyLeader is for tests that hold connections open. A busy machine can stall the nodes into an
// election, and a node that goes without a leader closes its Sentinel clients.
var steadyLeader = lab.Flags("--election-timeout", "2s")

// overheard is everything that one Sentinel port has published, as lines of a channel and a payload.
type overheard struct {
	t     *testing.T
	mu    sync.Mutex
	lines []string
}

func overhear(t *testing.T, addr string) *overheard {
	o, w := &overheard{t: t}, lab.DialWire(t, addr)
	w.Expect("PSUBSCRIBE *", "*[$psubscribe")
	go func() {
		for message, err := w.TryNext(); err == nil; message, err = w.TryNext() {
			o.mu.Lock()
			o.lines = append(o.lines, message.Items[2].Text+" "+message.Items[3].Text)
			o.mu.Unlock()
		}
	}()
	return o
}

func (o *overheard) all() []string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.lines)
}

// await waits for lines with these beginnings, in this order.
func (o *overheard) await(prefixes ...string) {
	o.t.Helper()
	lab.Eventually(o.t, "events on the Sentinel port", func() error {
		lines, rest := o.all(), prefixes
		for _, line := range lines {
			if len(rest) > 0 && strings.HasPrefix(line+" ", rest[0]+" ") {
				rest = rest[1:]
			}
		}
		if len(rest) > 0 {
			return fmt.Errorf("no %q in its turn among\n%s", rest[0], strings.Join(lines, "\n"))
		}
		return nil
	})
}

func spaced(r *lab.Redis) string { return fmt.Sprint(r.Host, " ", r.Port) }

func replicaPayload(r, master *lab.Redis) string {
	return fmt.Sprintf("slave %s %s @ cache %s", r.Addr, spaced(r), spaced(master))
}

// bothCoordinators start one of each kind, and return its Sentinel port.
var bothCoordinators = map[string]func(*testing.T) string{
	"sentinel": func(t *testing.T) string { return lab.StartSentinels(t, 1).Nodes[0].Addr },
	"regent":   func(t *testing.T) string { return lab.StartCluster(t, 1).Nodes[0].SentinelAddr },
}

func TestStuckFailoverHasSentinelsEvent(t *testing.T) {
	t.Parallel()
	for name, start := range bothCoordinators {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, addr := lab.StartGroup(t, 1, lab.Config("replica-priority 0")), start(t)
			heard, admin := overhear(t, addr), lab.DialWire(t, addr)
			admin.Expect("SENTINEL MONITOR cache "+spaced(g.Master)+" 1", "+OK")
			admin.Expect("SENTINEL SET cache down-after-milliseconds 1000", "+OK")
			awaitOffered(t, admin, g.Replicas...)
			g.Master.Kill()
			heard.await("-failover-abort-no-good-slave master cache " + spaced(g.Master))
		})
	}
}

// Both live through the same story, and both are held to the same lines.
func TestSentinelEventsMatchSentinels(t *testing.T) {
	t.Parallel()
	for name, start := range bothCoordinators {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := lab.StartGroup(t, 1)
			old, chosen, other := g.Master, g.Replicas[0], g.AddReplica(lab.Config("replica-priority 0"))
			addr := start(t)
			heard, admin := overhear(t, addr), lab.DialWire(t, addr)
			master := "master cache " + spaced(old)

			admin.Expect("SENTINEL MONITOR cache "+spaced(old)+" 1", "+OK")
			admin.Expect("SENTINEL SET cache down-after-milliseconds 2000 failover-timeout 5000", "+OK")
			heard.await("+monitor "+master+" quorum 1", "+set "+master+" down-after-milliseconds 2000")
			heard.await("+slave " + replicaPayload(chosen, old))
			heard.await("+slave " + replicaPayload(other, old))
			awaitOffered(t, admin, chosen, other)

			old.Kill()
			heard.await(
				"+sdown "+master, "+odown "+master+" #quorum 1/1", "+try-failover "+master,
				"+selected-slave "+replicaPayload(chosen, old), "+promoted-slave "+replicaPayload(chosen, old),
				"+failover-state-reconf-slaves "+master, "+slave-reconf-sent "+replicaPayload(other, old),
				"+slave-reconf-done "+replicaPayload(other, old), "+failover-end "+master,
			)
			switched := "+switch-master cache " + spaced(old) + " " + spaced(chosen)
			heard.await("+new-epoch", switched, "+slave "+replicaPayload(other, chosen))
			heard.await(switched, "+slave "+replicaPayload(old, chosen), "+sdown "+replicaPayload(old, chosen))

			old.Start()
			heard.await("-sdown " + replicaPayload(old, chosen))
			admin.Expect("SENTINEL RESET cache", ":1")
			admin.Expect("SENTINEL REMOVE cache", "+OK")
			heard.await("+reset-master master cache "+spaced(chosen), "-monitor master cache "+spaced(chosen))
		})
	}
}

// awaitOffered waits until clients would read from exactly these replicas.
func awaitOffered(t *testing.T, w *lab.Wire, replicas ...*lab.Redis) {
	t.Helper()
	var want []string
	for _, r := range replicas {
		want = append(want, r.Addr)
	}
	slices.Sort(want)
	lab.Eventually(t, "the replicas on offer", func() error {
		var got []string
		for _, record := range w.Do("SENTINEL REPLICAS cache").Items {
			if f := record.Fields(); f["flags"] == "slave" && f["s-down-time"] == "" && f["runid"] != "" {
				got = append(got, f["name"])
			}
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			return fmt.Errorf("got %v, want %v", got, want)
		}
		return nil
	})
}

func TestSentinelPortOnEveryNode(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 2)
	c := lab.StartCluster(t, 3, steadyLeader)
	var ports []*lab.Wire
	var heard []*overheard
	for _, n := range c.Nodes {
		ports, heard = append(ports, lab.DialWire(t, n.SentinelAddr)), append(heard, overhear(t, n.SentinelAddr))
	}

	t.Log("a script sets the group up on each node in turn")
	for _, w := range ports {
		w.Expect("SENTINEL MONITOR cache "+spaced(g.Master)+" 2", "+OK")
		w.Expect("SENTINEL SET cache down-after-milliseconds 4000", "+OK")
		if got := w.Do("SENTINEL MASTER cache").Fields()["down-after-milliseconds"]; got != "4000" {
			t.Fatalf("down-after is %q straight after SET", got)
		}
	}
	c.Healthy("cache", 2)
	ports[0].Expect("SENTINEL RESET *", ":1")
	ports[0].Expect("SENTINEL CKQUORUM cache", "+OK 3 usable")
	if replicas := ports[0].Do("SENTINEL REPLICAS cache").Items; len(replicas) != 2 {
		t.Fatalf("RESET left %v", replicas)
	}

	t.Log("a switchover is announced once on each, after its answers have changed")
	var announced []*lab.Wire
	for _, n := range c.Nodes {
		w := lab.DialWire(t, n.SentinelAddr)
		w.Expect("SUBSCRIBE +switch-master", "*[$subscribe")
		announced = append(announced, w)
	}
	writer := lab.StartWriter(t, lab.WriterConfig{Lookup: lab.SentinelLookup("cache", c.SentinelAddrs()...)})
	writer.Progress(5)
	lab.DialWire(t, c.Followers()[0].SentinelAddr).Expect("SENTINEL FAILOVER cache COORDINATED", "+OK")
	for i, w := range announced {
		words := strings.Fields(w.Next().Items[2].Text)
		ports[i].Expect("SENTINEL GET-MASTER-ADDR-BY-NAME cache", fmt.Sprintf("*[$%s $%s]", words[3], words[4]))
	}
	master := g.At(c.NewMaster("cache", g.Master.Addr))
	c.Healthy("cache", 2)
	writer.Progress(5)
	writer.Verify(master)

	t.Log("the script removes the group on each")
	for i, w := range ports {
		w.Expect("SENTINEL REMOVE cache", "+OK")
		w.Expect("SENTINEL GET-MASTER-ADDR-BY-NAME cache", "*nil")
		for _, r := range g.Except(master) {
			heard[i].await("+switch-master cache "+spaced(g.Master)+" "+spaced(master), "+slave "+replicaPayload(r, master), "-monitor")
		}
		heard[i].await("+slave-reconf-done " + replicaPayload(g.Master, master))
		if all := strings.Join(heard[i].all(), "\n"); strings.Count(all, "+switch-master") != 1 || strings.Count(all, "+monitor") != 1 {
			t.Errorf("%s repeated itself:\n%s", c.Nodes[i].Name, all)
		}
	}
}

func TestSentinelPortReportsAPeerThatGoesAndComesBack(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 1)
	c := lab.StartCluster(t, 3, steadyLeader)
	c.AddGroup("cache", g, api.SettingsPatch{})
	heard, peer := overhear(t, c.Leader().SentinelAddr), c.Followers()[0]
	id := lab.DialWire(t, peer.SentinelAddr).Do("SENTINEL MYID").Text
	about := fmt.Sprintf("sentinel %s %s @ cache %s", id, strings.Replace(peer.SentinelAddr, ":", " ", 1), spaced(g.Master))
	peer.Kill()
	heard.await("+sdown " + about)
	peer.Start()
	heard.await("-sdown "+about, "+sentinel "+about)
}

func TestSentinelPortHidesALaggingReplica(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 1)
	fit, lagging := g.Replicas[0], g.AddReplica()
	c := lab.StartCluster(t, 1)
	c.AddGroup("cache", g, api.SettingsPatch{MaxLag: lab.Duration(time.Second), DownAfter: lab.Duration(time.Minute)})
	heard, w := overhear(t, c.Nodes[0].SentinelAddr), lab.DialWire(t, c.Nodes[0].SentinelAddr)
	awaitOffered(t, w, fit, lagging)

	// A replica that is paused for writes answers probes and applies nothing.
	lagging.Do("CLIENT", "PAUSE", 60_000, "WRITE")
	g.Master.Fill(10)
	heard.await("+sdown " + replicaPayload(lagging, g.Master))
	awaitOffered(t, w, fit)

	lagging.Do("CLIENT", "UNPAUSE")
	heard.await("-sdown " + replicaPayload(lagging, g.Master))
	awaitOffered(t, w, fit, lagging)
}

func TestSentinelPortClosesWhenTheNodeCannotVouch(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 1)
	c := lab.StartCluster(t, 3)
	c.AddGroup("cache", g, api.SettingsPatch{})
	last := c.Nodes[0]
	lookup := lab.SentinelLookup("cache", last.SentinelAddr)
	c.Nodes[1].Kill()
	c.Nodes[2].Kill()

	var subscriber *lab.Wire
	lab.Eventually(t, "an answer without a quorum", func() error {
		subscriber = lab.DialWire(t, last.SentinelAddr)
		subscriber.Send("SENTINEL CKQUORUM cache\r\nSUBSCRIBE +switch-master\r\n")
		if reply, err := subscriber.TryNext(); !strings.HasPrefix(reply.Text, "NOQUORUM") {
			return fmt.Errorf("got %v, %v", reply, err) //nolint:errorlint // err may be nil.
		}
		_, err := lookup()
		return err
	})
	subscriber.Next()

	// This is what the node would see if the others had failed over behind a partition.
	g.Replicas[0].Do("REPLICAOF", "NO", "ONE")
	subscriber.ExpectClosed()
	if master, err := lookup(); err == nil {
		t.Fatalf("the node still names %s", master)
	}
}
