package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"regent/coordinator/api"
	"regent/failover"
	"regent/test/lab"
	"regent/test/lab/tamper"
)

// firewall stands at the address that a node advertises, in front of its peer port.
type firewall struct {
	mu       sync.Mutex
	tcp, udp bool
	conns    []net.Conn
}

// behindFirewall must precede the node's start. Everything passes until set is called.
func behindFirewall(t *testing.T, n *lab.Node) *firewall {
	t.Helper()
	_, port, _ := net.SplitHostPort(n.PeerAddr)
	front := net.JoinHostPort("127.0.0.2", port)
	n.Flags = append(n.Flags, "--advertise", "127.0.0.2")
	listener, err := net.Listen("tcp", front)
	packets, err2 := net.ListenPacket("udp", front)
	back, err3 := net.ResolveUDPAddr("udp", n.PeerAddr)
	if err := errors.Join(err, err2, err3); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close(); packets.Close() })
	f := &firewall{tcp: true, udp: true}
	go func() {
		for buf := make([]byte, 64<<10); ; {
			size, _, err := packets.ReadFrom(buf)
			if err != nil {
				return
			}
			if _, udp := f.passes(); udp {
				_, _ = packets.WriteTo(buf[:size], back)
			}
		}
	}()
	go func() {
		for {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			out, err := net.Dial("tcp", n.PeerAddr)
			if err != nil {
				in.Close()
				continue
			}
			f.mu.Lock()
			f.conns = append(f.conns, in)
			f.mu.Unlock()
			go f.carry(in, out)
			go f.carry(out, in)
		}
	}()
	return f
}

func (f *firewall) carry(from, to net.Conn) {
	defer from.Close()
	defer to.Close()
	for buf := make([]byte, 32<<10); ; {
		size, err := from.Read(buf)
		if tcp, _ := f.passes(); tcp && err == nil {
			_, err = to.Write(buf[:size])
		}
		if err != nil {
			return
		}
	}
}

func (f *firewall) passes() (tcp, udp bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.tcp, f.udp
}

// set ends the connections that have lost bytes, when TCP passes again.
func (f *firewall) set(tcp, udp bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if tcp && !f.tcp {
		for _, conn := range f.conns {
			conn.Close()
		}
	}
	f.tcp, f.udp = tcp, udp
}

// serves checks the status of a GET, and that the body has some text.
func serves(n *lab.Node, path string, status int, text string) error {
	reply, err := http.Get("http://" + n.HTTPAddr + path)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	if err == nil && (reply.StatusCode != status || !strings.Contains(string(body), text)) {
		err = fmt.Errorf("%s%s gives %d %.300q, want %d and %q", n.Name, path, reply.StatusCode, body, status, text)
	}
	return err
}

// showEverywhere waits until the nodes all give another one of those states, and the cluster that tolerance.
func showEverywhere(t *testing.T, nodes []*lab.Node, other *lab.Node, tolerance int, states ...string) {
	t.Helper()
	lab.Eventually(t, fmt.Sprintf("%s to be %s on every node", other.Name, states), func() error {
		for _, n := range nodes {
			c, err := n.Client.Cluster(t.Context())
			if err != nil {
				return err
			}
			if c.FailureTolerance != tolerance || !slices.ContainsFunc(c.Nodes, func(m api.Node) bool { return m.Name == other.Name && slices.Contains(states, m.State) }) {
				return fmt.Errorf("%+v", c)
			}
		}
		return nil
	})
}

func TestAVoterCountsOnlyWhileItReplicates(t *testing.T) {
	t.Parallel()
	c := lab.NewCluster(t, 3, lab.Flags("--election-timeout", "1s"))
	odd := c.Nodes[2]
	wall := behindFirewall(t, odd)
	c.Start()
	showEverywhere(t, c.Nodes, odd, 1, api.NodeOK)
	watched{Cluster: c, t: t}.lead(c.Nodes[0])

	wall.set(false, true)
	showEverywhere(t, c.Nodes, odd, 0, api.NodeUnreachable)
	for _, n := range c.Nodes {
		if got := n.CLI("status", "--check"); got.Code != 1 || !strings.Contains(got.Stdout, "the leader cannot connect to it") {
			t.Errorf("%s: %s", n.Name, got)
		}
		if err := serves(n, "/metrics", 200, `regent_node_alive{node="n3"} 0`); err != nil {
			t.Error(err)
		}
	}
	if err := serves(odd, "/readyz", 503, "let TCP in"); err != nil {
		t.Error(err)
	}

	wall.set(true, false)
	showEverywhere(t, c.Nodes, odd, 1, api.NodeOK)
	lab.Eventually(t, "it to be ready without UDP", func() error { return serves(odd, "/readyz", 200, "ready") })
}

func TestCompatHealthIsKnownBesideNodesOfAnEarlierRelease(t *testing.T) {
	t.Parallel()
	c := lab.NewCluster(t, 3, lab.Running(lab.Released(t)), steadyLeader)
	w := watched{c, lab.StartGroup(t, 1), t}
	newer, last := c.Nodes[0], c.Nodes[2]
	newer.Binary = ""
	c.Start()
	showEverywhere(t, c.Nodes[:1], last, 1, api.NodeOK)
	// The others drop this setting, and their snapshots lack it.
	w.lead(newer)
	w.AddGroup("cache", w.Group, api.SettingsPatch{MaxLoss: new(api.DurationLimit(holdFor))})
	w.lead(c.Nodes[1])
	showEverywhere(t, c.Nodes[:1], last, 1, api.NodeOK)
	last.Stop()
	showEverywhere(t, c.Nodes[:1], last, 0, api.NodeDown)

	upgrade(last)
	showEverywhere(t, []*lab.Node{newer, last}, last, 1, api.NodeOK)
	upgrade(c.Nodes[1])
	showEverywhere(t, c.Nodes, last, 1, api.NodeOK)
	for _, n := range c.Nodes {
		if _, err := n.Client.Master(t.Context(), "cache", api.MasterQuery{Consistent: true}); err != nil {
			t.Error(err)
		}
		if log := n.Log(); strings.Contains(log, "differ") {
			t.Errorf("%s raised a false alarm", n.Name)
		}
	}
}

func TestANodeWithAWrongStateNeverNamesItsMaster(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 3, lab.StartGroup(t, 1), neverDown(), steadyLeader)
	leader, odd := w.Leader(), w.Followers()[0]
	// An ordinary update of the group may come first, and leave nothing to repair.
	lab.Eventually(t, "a repair", func() error {
		odd.Kill()
		tamper.LastUpdate(t, odd.DataDir, odd.Name, "cache", func(g *failover.Group) { g.Master = w.Replicas[0].Addr })
		odd.Start()
		for _, consistent := range []bool{true, false} {
			lab.Eventually(t, "it to answer", func() error {
				got, err := odd.Client.Master(t.Context(), "cache", api.MasterQuery{Consistent: consistent})
				if err == nil && got.Addr != w.Master.Addr {
					t.Fatalf("it names %s", got.Addr)
				}
				return err
			})
		}
		showEverywhere(t, w.Nodes, odd, 1, api.NodeOK)
		if serves(leader, "/metrics", 200, "regent_state_repairs_total 0") == nil {
			return errors.New("none is counted")
		}
		return serves(leader, "/metrics", 200, "regent_state_repairs_total ")
	})
}

func TestALoneSurvivorAnswersFromTheEndOfItsLog(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 3, lab.StartGroup(t, 2), neverDown())
	alone, master := w.Followers()[0], w.Replicas[0]
	w.MustCLI("failover", "cache", "--to", master.Addr)
	w.healedUnder(master)
	w.Kill()

	alone.Start()
	lab.Eventually(t, "it to name the master", func() error {
		addr, err := lab.SentinelLookup("cache", alone.SentinelAddr)()
		if err == nil && addr != master.Addr {
			t.Fatalf("it names %s", addr)
		}
		return errors.Join(err, alone.Names("cache", master.Addr))
	})
	if err := serves(alone, "/readyz", 503, "no leader"); err != nil {
		t.Error(err)
	}
	w.Replicas[1].Do("REPLICAOF", "NO", "ONE")
	lab.Eventually(t, "it to fall silent", func() error { return silentOn(t, alone) })
	if got := w.Replicas[1].IsMaster(); got != nil {
		t.Errorf("without a leader, it has changed a role: %v", got)
	}
}
