package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"regent/coordinator/api"
	"regent/raftstore"
	"regent/test/lab"
)

func (n *node) shows(other *node, state, problem string) error {
	s := n.Status()
	i := slices.IndexFunc(s.Nodes, func(m api.Node) bool { return m.Name == other.config.Name })
	if i < 0 || s.Nodes[i].State != state || !strings.Contains(s.Nodes[i].Problem, problem) ||
		s.Nodes[i].Alive != (state == api.NodeOK || state == api.NodeImpaired) {
		return fmt.Errorf("%s does not show %s as %s (%s): %+v", n.config.Name, other.config.Name, state, problem, s)
	}
	return nil
}

// allShow waits until all the nodes say the same of one, and of the cluster's tolerance.
func allShow(t *testing.T, nodes []*node, other *node, state, problem string, tolerance int) {
	t.Helper()
	lab.Eventually(t, "every node to say so", func() error {
		for _, n := range nodes {
			if err := n.shows(other, state, problem); err != nil {
				return err
			}
			if s := n.Status(); s.FailureTolerance != tolerance || (len(s.Problems()) == 0) != (state == api.NodeOK) {
				return fmt.Errorf("want a tolerance of %d: %+v", tolerance, s)
			}
		}
		return nil
	})
}

// misdirect has n's calls to other go to a closed port, while gossip and other's calls to n carry on.
func (n *node) misdirect(other *node) (heal func()) {
	right, wrong := other.self(), other.self()
	wrong.Addr, wrong.Boot = lab.Addr(n.t), right.Boot+1
	n.known.learn(wrong)
	return func() {
		n.known.mu.Lock()
		defer n.known.mu.Unlock()
		n.known.nodes[right.ID] = knownNode{Node: right}
	}
}

func TestAFollowerCountsOnlyWhileItStoresTheLog(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	release := nodes[2].hang()
	create(t, "a", nodes[:2]...)
	allShow(t, nodes, nodes[2], api.NodeBehind, "disk", 0)
	nodes[0].awaitLog("a node is behind")
	release()
	allShow(t, nodes, nodes[2], api.NodeOK, "", 1)

	nodes[1].locked(func() { nodes[1].fault = func() error { return errors.New("no space left") } })
	create(t, "b", nodes[0], nodes[2])
	allShow(t, nodes, nodes[1], api.NodeBehind, "fault", 0)
}

func TestFollowersThatCannotReachEachOtherCouldElectNobody(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	heal := nodes[1].misdirect(nodes[2])
	allShow(t, nodes, nodes[1], api.NodeImpaired, "cannot connect to "+nodes[2].config.Name, 0)
	heal()
	allShow(t, nodes, nodes[1], api.NodeOK, "", 1)

	defer nodes[2].misdirect(nodes[0])()
	allShow(t, nodes, nodes[2], api.NodeImpaired, "cannot connect to "+nodes[0].config.Name, 0)
}

func TestWithoutALeaderNothingIsTolerated(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	nodes[0].kill()
	allShow(t, nodes[1:], nodes[0], api.NodeDown, "does not answer", 0)
	nodes[1].kill()
	allShow(t, nodes[2:], nodes[1], api.NodeDown, "does not answer", 0)
	lab.Eventually(t, "the lack of a leader", func() error { return contains(fmt.Sprint(nodes[2].Status().Problems()), "has no leader") })
}

func TestAGroupsQuorumLowersTheTolerance(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 3)
	leader, u := nodes[0], creation("all")
	u.State.Settings.Quorum = 3
	must(t, leader.Commit(t.Context(), leader.leadership(), u))
	allShow(t, nodes, leader, api.NodeOK, "", 0)
	must(t, contains(nodes[1].Status().ToleranceNote, "all needs 3 voters"))
	must(t, leader.Commit(t.Context(), leader.leadership(), raftstore.Update{Name: "all", Version: leader.group("all").Version}))
	allShow(t, nodes, leader, api.NodeOK, "", 1)
}

func TestASnapshotThatCannotBeStoredIsLoud(t *testing.T) {
	takeTurn(t)
	nodes := startNodes(t, 2)
	n := nodes[1]
	create(t, "a", nodes...)
	dir := filepath.Join(n.config.DataDir, "snapshots")
	must(t, errors.Join(os.Remove(dir), os.WriteFile(dir, nil, 0o600)))
	if n.raft.Snapshot().Error() == nil {
		t.Fatal("it stored a snapshot in a file")
	}
	must(t, contains(n.logged(), `level=ERROR msg="cannot store a snapshot`))
	allShow(t, nodes, n, api.NodeImpaired, "cannot store a snapshot", 0)
	must(t, errors.Join(os.Remove(dir), os.Mkdir(dir, 0o700), n.raft.Snapshot().Error()))
	allShow(t, nodes, n, api.NodeOK, "", 0)
}

func TestWhoCanBeCountedOn(t *testing.T) {
	all := []string{"a/1", "b/1", "c/1", "d/1", "e/1"}
	change := func(e *evidence, id string, f func(*member)) {
		m := e.members[id]
		f(&m)
		e.members[id] = m
	}
	cut := func(e *evidence, from string, boot uint64, to ...string) {
		change(e, from, func(m *member) {
			m.report.Unreached = map[string]uint64{}
			for _, id := range to {
				m.report.Unreached[id] = boot
			}
		})
	}
	for name, c := range map[string]struct {
		prepare    func(*evidence)
		voters     int
		state      string
		dependable int
	}{
		"all is well":                       {func(*evidence) {}, 5, "", 5},
		"a non-voter":                       {func(*evidence) {}, 4, api.NodeImpaired, 4},
		"one that is catching up":           {func(e *evidence) { e.followers["e/1"] = behind }, 5, api.NodeBehind, 4},
		"one that stores and applies none":  {func(e *evidence) { change(e, "e/1", func(m *member) { m.report.Current = false }) }, 5, api.NodeImpaired, 4},
		"one that reaches only the leader":  {func(e *evidence) { cut(e, "e/1", 7, "b/1", "c/1", "d/1") }, 5, api.NodeImpaired, 4},
		"two broken links":                  {func(e *evidence) { cut(e, "e/1", 7, "d/1"); cut(e, "b/1", 7, "c/1") }, 5, api.NodeImpaired, 3},
		"a link to a run that has ended":    {func(e *evidence) { cut(e, "e/1", 6, "d/1") }, 5, "", 5},
		"one that the leader has just lost": {func(e *evidence) { e.followers["e/1"] = silent; cut(e, "b/1", 7, "e/1") }, 5, api.NodeDown, 4},
		"one that only calls out": {func(e *evidence) {
			e.followers["e/1"] = silent
			change(e, "e/1", func(m *member) { m.report.Leader = "" })
		}, 5, api.NodeUnreachable, 4},
		"one that lags under an earlier release": {func(e *evidence) {
			e.followers, e.olderLeader = nil, true
			change(e, "e/1", func(m *member) { m.report.Current = false })
		}, 5, api.NodeBehind, 4},
	} {
		e := evidence{self: "b/1", leader: "a/1", members: map[string]member{}, followers: map[string]progress{}}
		for _, id := range all {
			e.members[id], e.followers[id] = member{report: report{Term: 2, Leader: "a/1", Current: true}, answers: true, boot: 7}, level
		}
		c.prepare(&e)
		if conditions, dependable := e.assess(all, all[:c.voters]); conditions["e/1"].State != c.state || len(dependable) != c.dependable {
			t.Errorf("%s: %v, counting on %v; want e to be %q, and %d", name, conditions, dependable, c.state, c.dependable)
		}
	}
}

func TestALeaderOutlivesBadRequests(t *testing.T) {
	takeTurn(t)
	n := newNode(t, "solo")
	n.call = func(context.Context, *node, string, []byte) ([]byte, error) { panic("a bug") }
	n.start()
	settled(t, 1, n)
	_, err := n.Forward(t.Context(), "any", nil)
	wantError(t, err, api.CodeOutcomeUnknown, "met a bug")
	must(t, contains(n.logged(), "TestALeaderOutlivesBadRequests"))

	n.leaderRequests.Add(maxLeaderRequests)
	_, err = n.Forward(t.Context(), "any", nil)
	wantError(t, err, api.CodeUnavailable, "too many requests")
	n.leaderRequests.Add(-maxLeaderRequests)
	n.restoring.Lock()
	_, err = n.Restore(t.Context(), []byte("a second backup"))
	wantError(t, err, api.CodeInProgress, "another backup")
}
