package e2e

import (
	"errors"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestReplicaLeavesTheInSyncSetAfterMaxLossAndRejoins(t *testing.T) {
	t.Parallel()
	const maxLoss = 3 * time.Second
	for name, fault := range map[string]func(*lab.Proxy, ...lab.Peer){"unlinked": (*lab.Proxy).Cut, "behind": (*lab.Proxy).Stall} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := watchFilled(t, lab.StartGroup(t, 2, lab.Proxied()), api.SettingsPatch{MaxLoss: new(api.DurationLimit(maxLoss))})
			leaver := w.Replicas[0]
			w.inSync(w.All()...)
			lab.StartWriter(t, lab.WriterConfig{Lookup: w.Lookup("cache")})
			fault(w.Master.Proxy, leaver)
			w.outOfSync(leaver)
			w.inSync(w.Except(leaver)...)

			w.Master.Proxy.Heal()
			w.inSync(w.All()...)
		})
	}
}

func TestOutageOfEverythingLeavesTheInSyncSetAsItWas(t *testing.T) {
	t.Parallel()
	const maxLoss = 2 * time.Second
	settings := patient()
	settings.MaxLoss = new(api.DurationLimit(maxLoss))
	w := watchFilled(t, lab.StartGroup(t, 2), settings)
	w.inSync(w.All()...)
	w.unseen(func() {
		for _, r := range w.All() {
			r.Kill()
		}
	})
	lab.Consistently(t, 2*maxLoss, "the set", func() error {
		_, err := w.Check("cache", func(g api.Group) error {
			for _, in := range g.Instances {
				if !in.InSync {
					return errors.New(in.Addr + " has left it: " + in.OutOfSync)
				}
			}
			return nil
		})
		return err
	})
}

// leaveBehind cuts the only replica off until it has left the in-sync set, and then kills the master.
func (w watched) leaveBehind() (stale *lab.Redis) {
	w.t.Helper()
	stale = w.Replicas[0]
	w.MustCLI("group", "set", "cache", "--max-loss", "1s", "--down-after", "1s", "--failover-timeout", "1s")
	w.Master.Proxy.Cut(stale)
	w.Master.Fill(1000)
	w.outOfSync(stale)
	crash(w.Master)
	w.waits(w.Master.Addr)
	return stale
}

func TestReplicaOutsideTheInSyncSetIsPromotedOnlyByForce(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 1, lab.Proxied()), api.SettingsPatch{})
	stale := w.leaveBehind()
	cliSays(t, w.CLI("failover", "cache", "--force"), 0, "Loss")
	w.servesAll(stale, 100)
}

func TestReplicaOutsideTheInSyncSetIsPromotedOnceTheSetHasLostTheData(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 1, lab.Proxied()), api.SettingsPatch{})
	stale := w.leaveBehind()
	w.Master.Start(slowSync...)
	w.servesAll(stale, 100)
}

func TestMaxLossOffEndsTheWaitForAMaster(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 1, lab.Proxied()), api.SettingsPatch{})
	stale := w.leaveBehind()
	w.MustCLI("group", "set", "cache", "--max-loss", "off")
	w.servesAll(stale, 100)
}
