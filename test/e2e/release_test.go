package e2e

import (
	"errors"
	"slices"
	"testing"

	"regent/coordinator/api"
	"regent/test/lab"
)

// watchReleased has nodes of an earlier release, which knows neither the stamp nor the in-sync set, watch g.
func watchReleased(t *testing.T, nodes int, g *lab.Group) watched {
	t.Helper()
	released := lab.Released(t)
	w := watched{lab.StartCluster(t, nodes, lab.Running(released), steadyLeader), g, t}
	w.Master.Fill(100)
	w.AddGroup("cache", g, api.SettingsPatch{})
	if stamp, err := w.Master.Stamp(); err == nil {
		t.Fatalf("the earlier release wrote the stamp %v", stamp)
	}
	return w
}

func upgrade(n *lab.Node) {
	n.Stop()
	n.Binary = ""
	n.Start()
}

func (w watched) lead(n *lab.Node) {
	w.t.Helper()
	lab.Eventually(w.t, n.Name+" to lead", func() error {
		if w.Leader() == n {
			return nil
		}
		_, err := w.Client().TransferLeadership(w.t.Context(), n.Name)
		return errors.Join(errors.New("it did not"), err)
	})
}

func TestCompatGroupOfAnEarlierReleaseGainsTheStampAndTheInSyncSet(t *testing.T) {
	t.Parallel()
	w := watchReleased(t, 1, lab.StartGroup(t, 1, lab.Proxied(), wholeAOF))
	upgrade(w.Nodes[0])
	stamped(t, w.Master, 0, w.All()...)
	w.inSync(w.All()...)

	// The earlier release would promote the replica.
	w.leaveBehind()
	w.Master.Start()
	w.servesAll(w.Master, 1000)
}

func TestCompatRollingUpgradeOutlivesAnOlderLeaderThatDropsTheNewFields(t *testing.T) {
	t.Parallel()
	w := watchReleased(t, 3, lab.StartGroup(t, 2, wholeAOF))
	writer := lab.StartWriter(t, lab.WriterConfig{Lookup: w.Lookup("cache")})
	older, followers := w.Leader(), w.Followers()
	newer := followers[0]
	// gains asks the one node, since the earlier release reports no set.
	gains := func(master *lab.Redis) {
		t.Helper()
		w.lead(newer)
		stamped(t, master, offsetOf(master), w.All()...)
		lab.Eventually(t, "every member to be in the in-sync set", func() error {
			g, err := newer.Client.Group(t.Context(), "cache")
			if err == nil && slices.ContainsFunc(g.Instances, func(in api.Instance) bool { return !in.InSync }) {
				err = errors.New(lab.Describe(g))
			}
			return err
		})
	}
	upgrade(newer)
	gains(w.Master)

	t.Log("the older leader promotes a master, and leaves it with its predecessor's stamp")
	w.lead(older)
	w.healed()
	master := w.Replicas[0]
	w.MustCLI("failover", "cache", "--to", master.Addr)
	w.healedUnder(master)
	writer.Progress(20)
	gains(master)

	upgrade(followers[1])
	upgrade(older)
	w.healedUnder(master)
	writer.Progress(20)
	writer.Verify(master)

	t.Log("both facts then see the group through a power cut that the master does not return from")
	w.filed()
	w.unseen(func() {
		for _, r := range w.Except(master) {
			r.CatchUp(master)
			r.Kill()
		}
		master.Kill()
	})
	for _, r := range w.Except(master) {
		r.Start()
	}
	w.Leader()
	w.timeOut()
	w.NewMaster("cache", master.Addr)
	successor := w.settled()
	w.servesAll(successor, 100)
	writer.Verify(successor)
}
