package e2e

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"regent/coordinator/api"
	"regent/test/lab"
)

// fromTemplates prepares nodes with no --join, each with a sentinel.conf that names one of the servers.
func fromTemplates(t *testing.T, g *lab.Group, size, quorum int, lines string, options ...lab.NodeOption) watched {
	w := watched{lab.NewCluster(t, size, options...), g, t}
	g.Master.Fill(100)
	for i, n := range w.Nodes {
		text := fmt.Sprintf("sentinel monitor cache %s %d\nsentinel down-after-milliseconds cache 1000\n%s", spaced(g.All()[i%len(g.All())]), quorum, lines)
		n.Join, n.Flags = nil, append(n.Flags, "--config", lab.Replace(t, filepath.Join(t.TempDir(), "sentinel.conf"), text))
	}
	return w
}

// oneCluster waits until the nodes that run are all the voters of one cluster, and returns its id.
func (w watched) oneCluster() (id string) {
	w.t.Helper()
	lab.Eventually(w.t, "one cluster of all the nodes", func() error {
		for i, n := range w.Awake() {
			c, err := n.Client.Cluster(w.t.Context())
			if err != nil {
				return err
			}
			if i == 0 {
				id = c.ID
			}
			if c.ID != id || c.Leader == "" || len(c.Nodes) != len(w.Awake()) || slices.ContainsFunc(c.Nodes, func(n api.Node) bool { return !n.Voter }) {
				return fmt.Errorf("want the cluster %q, and have %+v", id, c)
			}
		}
		return nil
	})
	return id
}

func TestFilesThatNameNoOtherNodeFormOneCluster(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 2, lab.Password("redis-pass-12"))
	w := fromTemplates(t, g, 3, 2, "sentinel auth-pass cache redis-pass-12", lab.Secret("the secret of this one cluster"))
	first, second, third := w.Nodes[0], w.Nodes[1], w.Nodes[2]

	// Alone, a node says why it forms nothing, and tells whoever starts next where the master is.
	second.Start()
	awaitLogged(t, second, "has a quorum of 2, so fewer nodes could never fail it over")
	cliSays(t, second.CLI("status", "--check"), 1, "quorum of 2")
	lab.Eventually(t, "a node that waits to name the master", func() error {
		if addr, err := lab.SentinelLookup("cache", second.SentinelAddr)(); addr != g.Master.Addr {
			return errors.Join(err, fmt.Errorf("it names %q", addr))
		}
		return nil
	})
	first.Start()
	id := w.oneCluster()
	w.healedUnder(g.Master)

	g.Master.Kill()
	master := w.replaced(g.Master)
	// The file of the last node names a replica.
	third.Start()
	if got := w.oneCluster(); got != id {
		t.Errorf("the cluster %s became %s", id, got)
	}
	w.Await("cache", "no node to pass for a Sentinel", func(g api.Group) error {
		if g.Master != master.Addr || len(g.Sentinels) > 0 {
			return fmt.Errorf("the Sentinels are %v", g.Sentinels)
		}
		return nil
	})
}

func TestNodesThatWouldEachBeAQuorumFormOneCluster(t *testing.T) {
	t.Parallel()
	w := fromTemplates(t, lab.StartGroup(t, 0), 3, 1, "")
	w.Start()
	id := w.oneCluster()
	w.healedUnder(w.Master)

	// The cluster does not know where to call, so only Redis can keep the node from forming its own.
	wiped := w.Followers()[0]
	wiped.Kill()
	wiped.Wipe()
	wiped.Move(lab.Host{})
	wiped.Start()
	if got := w.oneCluster(); got != id {
		t.Errorf("the cluster %s became %s", id, got)
	}
}

func TestCompatClustersOfOneFromTheLastReleaseBecomeOne(t *testing.T) {
	t.Parallel()
	w := fromTemplates(t, lab.StartGroup(t, 1), 3, 2, "", lab.Running(lab.Released(t)))
	w.Start()
	w.Diagnosed("cache", "quorum-too-high")
	// A node that holds more than its file has is the one to stay.
	keeper := w.Nodes[1]
	cliSays(t, keeper.CLI("group", "set", "cache", "--parallel-syncs", "7"), 0, "cache")
	before, err := keeper.Client.Cluster(t.Context())
	for _, n := range []*lab.Node{keeper, w.Nodes[0], w.Nodes[2]} {
		n.Stop()
		n.Binary = ""
		n.Start()
		lab.Eventually(t, "the node that stays to announce itself", func() error {
			if w.Master.Calls("publish") == 0 {
				return errors.New("nothing is published")
			}
			return nil
		})
	}
	if id := w.oneCluster(); id != before.ID {
		t.Errorf("the cluster is %s, want %s: %v", id, before.ID, err)
	}
	if kept, _ := filepath.Glob(filepath.Join(w.Nodes[0].DataDir, "former-*", "raft.db")); len(kept) != 1 {
		t.Errorf("the former state is in %q", kept)
	}
	w.Await("cache", "the setting that no file has", func(g api.Group) error {
		if g.Settings.ParallelSyncs != 7 {
			return fmt.Errorf("the settings are %+v", g.Settings)
		}
		return nil
	})
	w.healedUnder(w.Master)
	w.Master.Kill()
	w.replaced(w.Master)
}

func TestNodesThatStartBeforeRedisEndInOneCluster(t *testing.T) {
	t.Parallel()
	w := fromTemplates(t, lab.StartGroup(t, 0), 2, 1, "")
	w.Master.Kill()
	w.Start()
	for _, n := range w.Nodes {
		awaitLogged(t, n, "formed a new cluster")
	}
	w.Master.Start()
	w.oneCluster()
}

func TestAClusterOfOneWithAJoinReportsAnother(t *testing.T) {
	t.Parallel()
	w := fromTemplates(t, lab.StartGroup(t, 0), 2, 1, "")
	for _, n := range w.Nodes {
		n.Join = []string{n.PeerAddr}
	}
	w.Start()
	for _, n := range w.Nodes {
		awaitLogged(t, n, "another cluster with this secret watches the same master")
	}
}

func TestFilesThatNameOnlySentinelsThatAreGoneSayWhatToDelete(t *testing.T) {
	t.Parallel()
	gone := fmt.Sprintf("sentinel known-sentinel cache 127.0.0.1 %d %040d\nsentinel known-sentinel cache 127.0.0.1 0 %040d", lab.Port(t)-2000, 1, 2)
	w := fromTemplates(t, lab.StartGroup(t, 0), 2, 2, gone)
	w.Start()
	awaitLogged(t, w.Nodes[0], "or delete its known-sentinel line")
	cliSays(t, w.Nodes[0].CLI("status", "--check"), 1, "known-sentinel")
}

func TestEachAddressOfABindLineIsServed(t *testing.T) {
	t.Parallel()
	master, port := lab.StartRedis(t), strconv.Itoa(lab.Port(t))
	conf := lab.Replace(t, filepath.Join(t.TempDir(), "sentinel.conf"), fmt.Sprintf(
		"bind 127.0.0.2 127.0.0.1 -::1\nsentinel announce-ip 0.0.0.0\nport %s\nsentinel monitor g %s 1\n", port, spaced(master)))
	lab.StartProcess(t, "regent", lab.Command(t, nil, "serve", "--config", conf, "--http-port", strconv.Itoa(lab.Port(t)), "--peer-port", strconv.Itoa(lab.Port(t))))
	for _, host := range []string{"127.0.0.2", "127.0.0.1"} {
		lab.Eventually(t, "the master's address at "+host, func() error {
			addr, err := lab.SentinelLookup("g", host+":"+port)()
			if err == nil && addr != master.Addr {
				err = fmt.Errorf("it names %s", addr)
			}
			return err
		})
	}
}
