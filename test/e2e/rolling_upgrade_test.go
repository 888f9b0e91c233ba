package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// upgraded is a group under writes, with what every node must report about it whichever release the node runs.
type upgraded struct {
	watched
	writer          *lab.Writer
	master, drained *lab.Redis
	settings        api.Settings
	epoch           uint64
	// history is as the leader of each failover reported it, newest first.
	history []api.Failover
}

func TestCompatRollingUpgradeKeepsTheGroupItsHistoryAndItsBackup(t *testing.T) {
	t.Parallel()
	const password = "hunter2"
	released, secret := lab.Released(t), lab.Secret("0123456789abcdef0123456789abcdef")
	u := &upgraded{watched: watched{lab.StartCluster(t, 3, lab.Running(released), secret, steadyLeader), lab.StartGroup(t, 3, lab.Password(password)), t}}
	u.master, u.drained = u.Master, u.Replicas[2]
	u.Master.Fill(100)
	added := u.AddGroup("cache", u.Group, api.SettingsPatch{
		Password: new(password), MinAcks: new(1), ParallelSyncs: new(2), MaxLagBytes: new(int64(1 << 24)),
		DownAfter: lab.Duration(4 * time.Second), FailoverTimeout: lab.Duration(25 * time.Second), MaxLag: lab.Duration(20 * time.Second),
	})
	u.settings, u.epoch = added.Settings, added.Epoch
	u.run(released, "instance", "drain", "cache", u.drained.Addr)
	// The writer confirms each write with WAIT, so no failover may lose one.
	u.writer = lab.StartWriter(t, lab.WriterConfig{
		Lookup: lab.SentinelLookup("cache", u.SentinelAddrs()...), Wait: 1, Password: password, Interval: 20 * time.Millisecond,
	})

	t.Log("the release makes a history and a backup")
	u.crash()
	served := u.servedNames()
	u.switchOver(released)
	// Some names appear only during a passing trouble, such as a replica's lag, so those count that were there twice.
	served = without(served, without(served, u.servedNames()))
	backup, saved := filepath.Join(t.TempDir(), "regent.backup"), u.history
	u.run(released, "cluster", "backup", backup)

	t.Log("one node is upgraded, and a node of each release leads a failover")
	last, followers := u.Leader(), u.Followers()
	upgrade(followers[0])
	u.whole()
	u.crashUnder(last)
	u.crashUnder(followers[0])

	t.Log("the second node is upgraded, and the third while it leads")
	upgrade(followers[1])
	u.whole()
	u.crashUnder(last)
	upgrade(last)
	u.whole()

	t.Log("after the same events, the new nodes serve every name that the release did")
	u.crash()
	u.switchOver(released)
	lab.Eventually(t, "the release's names", func() error {
		if missing := without(served, u.servedNames()); len(missing) > 0 {
			return fmt.Errorf("no node serves %q", missing)
		}
		return nil
	})

	t.Log("a new cluster restores the release's backup")
	u.Kill()
	u.Cluster = lab.StartCluster(t, 1, secret)
	u.MustCLI("cluster", "restore", backup)
	restored := u.Await("cache", "a paused group under the present master, in a later epoch", func(g api.Group) error {
		if !g.Paused || g.Master != u.master.Addr || g.Epoch <= u.epoch {
			return errors.New("it is not")
		}
		return nil
	})
	u.epoch, u.history = restored.Epoch, saved
	lab.Eventually(t, "the master to be confirmed, so that the group may resume", func() error {
		_, err := u.Client().ResumeGroup(t.Context(), "cache")
		return err
	})
	u.whole()
	u.writer.Verify(u.master)
}

func without(names, others []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(others, name) })
}

// run runs a command of another binary against the cluster.
func (u *upgraded) run(binary string, args ...string) {
	u.t.Helper()
	cmd := exec.CommandContext(u.t.Context(), binary, args...)
	cmd.Env = append(os.Environ(), u.CLIEnv()...)
	if out, err := cmd.CombinedOutput(); err != nil {
		u.t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
}

func (u *upgraded) crash() {
	u.t.Helper()
	u.writer.Progress(5)
	u.master.Kill()
	successor := u.replaced(u.master)
	u.master.Start()
	u.failedOverTo(successor)
}

// crashUnder repeats the crash if an election came between, as one may on a loaded machine.
func (u *upgraded) crashUnder(leader *lab.Node) {
	u.t.Helper()
	lab.Within(u.t, 3*lab.Patience, "a failover led by "+leader.Name, func() error {
		u.lead(leader)
		u.healed()
		before, err := leader.Client.Cluster(u.t.Context())
		if err != nil {
			return err
		}
		u.crash()
		after, err := leader.Client.Cluster(u.t.Context())
		if err == nil && (before.Leader != leader.Name || after.Term != before.Term) {
			err = fmt.Errorf("%s led in term %d, and %s in term %d", before.Leader, before.Term, after.Leader, after.Term)
		}
		return err
	})
}

func (u *upgraded) switchOver(binary string) {
	u.t.Helper()
	successor := u.Except(u.master, u.drained)[0]
	u.run(binary, "failover", "cache", "--to", successor.Addr)
	u.failedOverTo(successor)
}

func (u *upgraded) failedOverTo(successor *lab.Redis) {
	u.t.Helper()
	u.healedUnder(successor)
	var history []api.Failover
	lab.Eventually(u.t, "the failover's record, on top of the earlier ones", func() (err error) {
		if history, err = u.Leader().Client.History(u.t.Context(), "cache"); err != nil {
			return err
		}
		// An attempt that was aborted adds a record too.
		added := len(history) - len(u.history)
		if added < 1 || len(u.history) > 0 && !reflect.DeepEqual(history[added:], u.history) {
			return fmt.Errorf("the history is\n%+v, and was\n%+v", history, u.history)
		}
		if f := history[0]; f.Outcome != api.OutcomeDone || f.From != u.master.Addr || f.To != successor.Addr || f.Epoch <= u.epoch {
			return fmt.Errorf("the latest is %+v", f)
		}
		return nil
	})
	u.master, u.epoch, u.history = successor, history[0].Epoch, history
	u.whole()
}

// whole checks the look-ups, the group and its history on every node, and the writes on the master.
func (u *upgraded) whole() {
	u.t.Helper()
	u.healedUnder(u.master)
	u.Await("cache", "the group as it was stored", func(g api.Group) error {
		// The release does not know these settings.
		g.Settings.MaxLoss, g.Settings.MaxLossBytes, g.Settings.Stamp, g.Settings.RewriteConfig = nil, nil, nil, ""
		if g.Paused || g.Epoch != u.epoch || !reflect.DeepEqual(g.Settings, u.settings) {
			return fmt.Errorf("it has %+v, want %+v in epoch %d and no pause", g.Settings, u.settings, u.epoch)
		}
		for _, in := range g.Instances {
			if in.Drained != (u.At(in.Addr) == u.drained) {
				return fmt.Errorf("%s is drained: %t", in.Addr, in.Drained)
			}
		}
		return nil
	})
	for _, n := range u.Nodes {
		lab.Eventually(u.t, n.Name+" to give the master and the history", func() error {
			if addr, err := lab.SentinelLookup("cache", n.SentinelAddr)(); addr != u.master.Addr {
				return errors.Join(fmt.Errorf("its Sentinel port names %q, want %s", addr, u.master.Addr), err)
			}
			history, err := n.Client.History(u.t.Context(), "cache")
			if err == nil && !reflect.DeepEqual(history, u.history) {
				err = fmt.Errorf("its history is\n%+v, want\n%+v", history, u.history)
			}
			return errors.Join(err, n.Names("cache", u.master.Addr))
		})
	}
	if lost := u.writer.Missing(u.master); len(lost) > 0 {
		u.t.Fatalf("%s lacks the confirmed writes %v", u.master.Addr, lost)
	}
}
