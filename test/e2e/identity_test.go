package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestServerWithTwoAddressesIsOneMember(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1), api.SettingsPatch{MinAcks: new(1)})
	replica := w.Replicas[0]
	alias := lab.StartProxy(t, replica.Addr)
	asked := lab.SetTrap(t, w.Cluster, func(command string) bool { return command == "info" }, alias)
	replica.Do("CONFIG", "SET", "replica-announce-port", alias.Addr[len("127.0.0.1:"):])
	w.Master.Do("CLIENT", "KILL", "TYPE", "replica")
	asked.Release()
	w.healedUnder(w.Master)
	lab.Consistently(t, holdFor, "a group of two", func() error {
		_, err := w.Check("cache", func(g api.Group) error {
			if len(g.Instances) != 2 {
				return errors.New("the alias is a member")
			}
			return nil
		})
		return err
	})

	// Counted twice, it would block the failover, or be told to follow itself after it.
	w.Master.Kill()
	w.NewMaster("cache", w.Master.Addr)
	w.Master.Start()
	w.healedUnder(replica)
}

func TestServerOfAnotherGroupIsNeverTaken(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 1, time.Second)
	other := lab.StartGroup(t, 1)
	other.Master.Do("SET", "theirs", 1)
	w.AddGroup("other", other, api.SettingsPatch{})
	cliSays(t, w.CLI("group", "add", "third", other.Replicas[0].Addr), 1, "other")

	gone := w.Replicas[0]
	gone.Kill()
	newcomer := other.AddReplica(lab.OnPort(gone.Port))
	w.says("quarantined", "group other")
	w.Healthy("other", 2)
	cliSays(t, w.CLI("instance", "adopt", "cache", newcomer.Addr), 1, "belongs to the group other")

	w.Master.Kill()
	w.replacedBy(w.Master, w.Replicas[1])
	lab.Consistently(t, holdFor, "the other group's replica", func() error { return newcomer.Follows(other.Master.Addr) })
	if newcomer.Keys() != 1 {
		t.Errorf("it has %d keys, want its own one", newcomer.Keys())
	}
}

// foreignSnapshot has a server start with 1,000 keys, and the replication id, of an unrelated group.
func foreignSnapshot(t *testing.T) lab.RedisOption {
	t.Helper()
	elsewhere := lab.StartGroup(t, 1)
	elsewhere.Master.Do("DEBUG", "POPULATE", 1000, "theirs")
	elsewhere.Master.Do("SAVE")
	for _, r := range elsewhere.All() {
		r.Kill()
	}
	return lab.Config("dir " + elsewhere.Master.Dir)
}

func TestStrangerAtTheMastersAddressIsNotCopied(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1), neverDown())
	data := foreignSnapshot(t)
	w.Master.Kill()
	lab.StartRedis(t, lab.OnPort(w.Master.Port), data, lab.Config("repl-diskless-sync-delay 60"))
	w.replacedBy(w.Master, w.Replicas[0])
	if err := hasKeys(w.Replicas[0], 100); err != nil {
		t.Error(err)
	}
}

func TestReplicaThatSomethingElseRepointsIsBroughtBack(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 1, time.Second)
	w.Master.Kill()
	master := w.replaced(w.Master)
	replica := w.Except(w.Master, master)[0]
	for range 2 {
		replica.Do("REPLICAOF", w.Master.Host, w.Master.Port)
		lab.Eventually(t, "the replica to follow the master again", func() error { return replica.Follows(master.Addr) })
	}
	cliSays(t, w.CLI("events", "cache"), 0, `\+fix-slave-config[^\n]*followed `+w.Master.Addr)
	w.onlyFailover()
}

func TestNodesWithDifferentSeedsNameOneMaster(t *testing.T) {
	t.Parallel()
	w := watched{lab.NewCluster(t, 3), lab.StartGroup(t, 2), t}
	w.Master.Fill(100)
	for i, seed := range w.All() {
		file := filepath.Join(t.TempDir(), "sentinel.conf")
		if err := os.WriteFile(file, fmt.Appendf(nil, "sentinel monitor cache %s 2\n", spaced(seed)), 0o600); err != nil {
			t.Fatal(err)
		}
		w.Nodes[i].Flags = []string{"--config", file}
	}
	w.Start()
	w.healedUnder(w.Master)

	// A seed counts only once: the node whose file names the old master does not go back to it.
	w.Master.Kill()
	master := w.replaced(w.Master)
	w.Nodes[0].Restart()
	w.Master.Start()
	w.healedUnder(master)
}
