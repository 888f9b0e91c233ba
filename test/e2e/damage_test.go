package e2e

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"regent/coordinator/api"
	"regent/test/lab"
)

// flipTerms flips a bit in the term of each log entry that holds text, wherever the file has a copy of one.
func flipTerms(t *testing.T, n *lab.Node, text string) {
	t.Helper()
	path := filepath.Join(n.DataDir, "raft.db")
	data, err := os.ReadFile(path)
	if err != nil || !bytes.Contains(data, []byte(text)) {
		t.Fatalf("%s has no entry with %s: %v", path, text, err)
	}
	// In MessagePack an entry's data comes before its term.
	term := []byte("\xa4Term")
	for at := 0; bytes.Contains(data[at:], []byte(text)); {
		at += bytes.Index(data[at:], []byte(text))
		next := bytes.Index(data[at:], term)
		if next < 0 {
			break
		}
		at += next + len(term)
		data[at] ^= 1
	}
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
}

func refusesAsDamaged(t *testing.T, n *lab.Node) {
	t.Helper()
	n.Launch()
	lab.Eventually(t, n.Name+" to exit", func() error {
		if n.Running() {
			return errors.New("it runs")
		}
		return nil
	})
	if status := n.Wait(); status == 0 || !strings.Contains(n.Log(), "is damaged") || !strings.Contains(n.Log(), "move it aside") {
		t.Fatalf("it ended with status %d:\n%s", status, n.Log())
	}
}

func TestFollowerWithAFlippedTermRefusesToStartAndIsReplaced(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 3, lab.StartGroup(t, 1), api.SettingsPatch{})
	master, follower := w.Replicas[0], w.Followers()[0]
	w.MustCLI("failover", "cache", "--to", master.Addr)
	names := func() error { return follower.Names("cache", master.Addr) }
	lab.Eventually(t, "the follower to name the new master", names)
	follower.Kill()
	flipTerms(t, follower, `"master":"`+master.Addr+`"`)
	refusesAsDamaged(t, follower)

	follower.Wipe()
	follower.Start()
	lab.Eventually(t, "the emptied follower to name the master", names)
}

func TestCompatReleasesTakeTurnsAtOneDataDirectory(t *testing.T) {
	t.Parallel()
	released := lab.Released(t)
	c, g := lab.StartCluster(t, 1, lab.Running(released)), lab.StartGroup(t, 0)
	n := c.Nodes[0]
	c.AddGroup("cache", g, api.SettingsPatch{})
	// A clean stop leaves a snapshot, and a kill leaves entries after it.
	stop := func() { n.Stop() }
	for i, turn := range []struct {
		end    func()
		binary string
	}{{stop, ""}, {n.Kill, released}, {n.Kill, ""}, {stop, released}, {stop, ""}} {
		turn.end()
		n.Binary = turn.binary
		n.Start()
		c.Leader()
		c.Await("cache", "the setting of the last turn", func(g api.Group) error {
			if g.Settings.ParallelSyncs != i+1 {
				return errors.New(lab.Describe(g))
			}
			return nil
		})
		c.MustCLI("group", "set", "cache", "--parallel-syncs", strconv.Itoa(i+2))
	}
	n.Kill()
	flipTerms(t, n, `"parallel_syncs":2`)
	refusesAsDamaged(t, n)
}
