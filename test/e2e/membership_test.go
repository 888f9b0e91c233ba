package e2e

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// membership is a cluster that watches one group, "cache", while its nodes come and go.
type membership struct {
	*lab.Cluster
	t     *testing.T
	redis *lab.Group
}

func startMembership(t *testing.T, nodes int, options ...lab.NodeOption) membership {
	m := membership{lab.StartCluster(t, nodes, options...), t, lab.StartGroup(t, 2)}
	m.redis.Master.Fill(100)
	m.redis.CatchUp()
	m.AddGroup("cache", m.redis, api.SettingsPatch{})
	return m
}

// voting waits until the nodes that are awake are exactly the voters of one cluster, and returns its id.
func (m membership) voting() (id string) {
	m.t.Helper()
	lab.Eventually(m.t, "the running nodes to be the voters", func() error {
		awake := m.Awake()
		for i, n := range awake {
			view, err := n.Client.Cluster(m.t.Context())
			if err != nil {
				return err
			}
			if i == 0 {
				id = view.ID
			}
			same := slices.EqualFunc(view.Nodes, awake, func(seen api.Node, n *lab.Node) bool {
				return seen.Name == n.Name && seen.Voter && seen.Alive && seen.PeerAddr == n.PeerAddr && seen.SentinelAddr == n.SentinelAddr
			})
			if !same || view.ID != id || view.Leader == "" {
				return fmt.Errorf("%+v", view)
			}
		}
		return nil
	})
	return id
}

func (m membership) master() *lab.Redis {
	m.t.Helper()
	return m.redis.At(m.Healthy("cache", 2).Master)
}

// failOverDuring kills the master, makes a change to the cluster at once, and waits for the group to be
// whole again. It returns the new master.
func (m membership) failOverDuring(change func()) *lab.Redis {
	m.t.Helper()
	old := m.master()
	old.Kill()
	change()
	master := m.redis.At(m.NewMaster("cache", old.Addr))
	old.Start()
	lab.Eventually(m.t, "the old master to follow", func() error { return old.Follows(master.Addr) })
	if keys := master.Keys(); keys != 100 {
		m.t.Fatalf("the new master has %d keys", keys)
	}
	return master
}

func (m membership) failOver() *lab.Redis {
	m.t.Helper()
	return m.failOverDuring(func() {})
}

// leavesInCharge checks that a paused group settles on the live master, that no look-up names another
// meanwhile, and that resuming it changes nothing.
func (m membership) leavesInCharge(master *lab.Redis) {
	m.t.Helper()
	lab.Eventually(m.t, "the live master to be named", func() error {
		addr, err := m.Lookup("cache")()
		if err == nil && addr != master.Addr {
			m.t.Fatalf("a look-up named %s, and the master is %s", addr, master.Addr)
		}
		return err
	})
	if !m.Healthy("cache", 2).Paused {
		m.t.Fatal("the group is not paused")
	}
	m.MustCLI("group", "resume", "cache")
	lab.Consistently(m.t, 1500*time.Millisecond, "the master to stay", func() error {
		return errors.Join(master.IsMaster(), m.redis.Except(master)[0].Follows(master.Addr))
	})
}

func awaitLogged(t *testing.T, n *lab.Node, text string) {
	t.Helper()
	lab.Eventually(t, n.Name+" to log "+text, func() error {
		if !strings.Contains(n.Log(), text) {
			return errors.New("it has not")
		}
		return nil
	})
}

func TestClusterGrowsAndReplacesANodeWhileAGroupFailsOver(t *testing.T) {
	t.Parallel()
	m := startMembership(t, 1, lab.Secret("a secret for this test"))
	id := m.voting()
	for range 2 {
		m.failOverDuring(func() { m.NewNode(); m.NewNode(); m.Start() })
		m.voting()
	}
	dead := m.Leader()
	m.failOverDuring(func() {
		dead.Kill()
		m.NewNode().Start()
		m.Leader()
		m.MustCLI("cluster", "remove", dead.Name)
	})
	if got := m.voting(); got != id {
		t.Errorf("cluster %s became %s", id, got)
	}
}

func TestClusterSurvivesRestartsMovesAndAWipe(t *testing.T) {
	t.Parallel()
	m := startMembership(t, 3)
	id, master := m.voting(), m.failOver()

	m.Kill()
	m.Start()
	if got := m.master(); got != master {
		t.Fatalf("after a restart the master is %s, not %s", got.Addr, master.Addr)
	}
	if history, err := m.Client().History(t.Context(), "cache"); err != nil || len(history) != 1 {
		t.Fatalf("after a restart the history is %+v, %v", history, err)
	}

	m.Kill()
	for i, n := range m.Nodes {
		n.Move(lab.Host{IP: fmt.Sprintf("127.0.0.%d", i+2)})
		n.Join = []string{m.Nodes[0].PeerAddr}
	}
	m.Start()
	m.voting()

	wiped := m.Nodes[0] // Its --join names only itself.
	wiped.Kill()
	wiped.Wipe()
	wiped.Start()
	if got := m.voting(); got != id {
		t.Errorf("cluster %s became %s", id, got)
	}
	m.failOver()
}

func TestStoppedLeaderHandsOverAndQuorumIsGuarded(t *testing.T) {
	t.Parallel()
	c := lab.StartCluster(t, 3, lab.Flags("--election-timeout", "1s"))
	leader := c.Leader()
	if code := leader.Stop(); code != 0 {
		t.Errorf("exit status %d", code)
	}
	// A node writes this before it stops only if it has seen its successor.
	heir := c.Leader()
	if !strings.Contains(leader.Log(), "leader="+heir.Name) {
		t.Errorf("%s stopped before %s led", leader.Name, heir.Name)
	}
	if result := c.CLI("cluster", "remove", heir.Name); result.Code != 1 || !strings.Contains(result.Stderr, "break the quorum") {
		t.Errorf("removing a live node while one is down: %s", result)
	}
}

func TestNodeWithAWrongSecretStaysOut(t *testing.T) {
	t.Parallel()
	m := startMembership(t, 1, lab.Secret("a secret for this test"))
	stranger := lab.NewCluster(t, 1, lab.Secret("some other secret")).Nodes[0]
	stranger.Name, stranger.Join = "stranger", []string{m.Nodes[0].PeerAddr}
	stranger.Start()
	for _, n := range []*lab.Node{stranger, m.Nodes[0]} {
		awaitLogged(t, n, "different cluster secret")
	}
	m.voting()
	if groups, _ := stranger.Client.Groups(t.Context()); len(groups) > 0 {
		t.Errorf("the stranger read %+v", groups)
	}
}

func TestOldBackupNeverDemotesTheCurrentMaster(t *testing.T) {
	t.Parallel()
	m := startMembership(t, 1)
	backup := filepath.Join(t.TempDir(), "backup")
	m.MustCLI("cluster", "backup", backup)
	master := m.failOver()

	m.MustCLI("cluster", "restore", backup)
	m.leavesInCharge(master)

	m.Kill()
	m.Cluster = lab.StartCluster(t, 1)
	m.MustCLI("cluster", "restore", backup)
	m.leavesInCharge(master)
	m.failOver()
}

func TestRecoverFromASurvivorThatMissedAFailover(t *testing.T) {
	t.Parallel()
	m := startMembership(t, 3)
	old, survivor, other := m.voting(), m.Nodes[2], m.Nodes[0]
	recoverSurvivor := func() lab.Result {
		return lab.Run(t, nil, "cluster", "recover", "--data-dir", survivor.DataDir, "--yes")
	}
	if result := recoverSurvivor(); result.Code != 1 || !strings.Contains(result.Stderr, "locked by another process") {
		t.Fatalf("recovering a running node: %s", result)
	}
	survivor.Kill()
	master := m.failOver()
	m.Kill()

	if result := recoverSurvivor(); result.Code != 0 || !strings.Contains(result.Stdout, "cache") {
		t.Fatal(result)
	}
	survivor.Start()
	m.leavesInCharge(master)

	other.Launch()
	if code := other.Wait(); code != 1 {
		t.Errorf("a node of the old cluster ended with status %d", code)
	}
	awaitLogged(t, other, "`regent cluster recover` has replaced")
	other.Wipe()
	other.Start()
	if m.voting() == old {
		t.Error("the cluster kept its id")
	}
	m.failOver()
}
