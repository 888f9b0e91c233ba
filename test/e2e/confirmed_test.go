package e2e

import (
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// confirming is patient with min-acks 1.
func confirming() api.SettingsPatch {
	settings := patient()
	settings.MinAcks = new(1)
	return settings
}

// startConfirming starts a writer that looks the master up and confirms each write.
func (w watched) startConfirming() *lab.Writer {
	w.t.Helper()
	writer := lab.StartWriter(w.t, lab.WriterConfig{Lookup: w.Lookup("cache"), Wait: 1})
	writer.Progress(20)
	return writer
}

// Nothing proves that the survivor has every confirmed write, so the other copies may be quarantined.
func TestReplicaThatOutlivesAPowerCutIsPromotedOverShortenedFiles(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 2, wholeAOF), confirming())
	survivor, other := w.Replicas[0], w.Replicas[1]
	writer := w.startConfirming()
	cutMaster, cutOther := w.Master.MarkAOF(), other.MarkAOF()
	writer.Progress(50)
	writer.Stop()
	w.CatchUp()
	cutOther()
	cutMaster()
	w.Master.Start(slowSync...)
	other.Start()

	if master := w.settled(); master != survivor {
		t.Errorf("the master is %s, want %s", master.Addr, survivor.Addr)
	}
	writer.Verify(survivor)
}

// restartHolderAndMaster leaves the only copy of some confirmed writes on the first replica, which has lost
// its replication id. The second never had them, and the master is empty.
func (w watched) restartHolderAndMaster(writer *lab.Writer) {
	w.t.Helper()
	if len(writer.Missing(w.Replicas[1])) == 0 {
		w.t.Fatal("the other replica has the writes too")
	}
	w.Replicas[0].Kill()
	crash(w.Master)
	w.Master.Wipe()
	w.Master.Start(slowSync...)
	w.Replicas[0].Start()
}

// No sample and no stamp shows that the other replica is behind.
func TestOnlyHolderOfConfirmedWritesKeepsThemThroughItsRestart(t *testing.T) {
	t.Parallel()
	withAndWithoutStamp(t, confirming(), func(t *testing.T, settings api.SettingsPatch, _ bool) {
		w := watchFilled(t, lab.StartGroup(t, 2, lab.Proxied(), wholeAOF), settings)
		var writer *lab.Writer
		w.unseen(func() {
			writer = w.confirmWithout(w.Replicas[1])
			w.restartHolderAndMaster(writer)
		})
		w.keeps(writtenBy(writer))
	})
}

func TestOnlyHolderOfConfirmedWritesServesThemIfItsStampIsAhead(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 2, lab.Proxied(), wholeAOF), confirming())
	holder, cutOff := w.Replicas[0], w.Replicas[1]
	w.Master.Proxy.BlackHole(cutOff)
	writer := w.startConfirming()
	stamped(t, w.Master, offsetOf(cutOff)+1, holder)
	writer.Stop()
	w.restartHolderAndMaster(writer)
	writer.Verify(w.settled())
}

func TestMinAcksFailsOverAgainWhileTheFirstMasterStaysDead(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 3), confirming())
	writer := w.startConfirming()
	master := w.Master
	for range 2 {
		master.Kill()
		w.replaced(master)
		master = w.settled()
		writer.Progress(20)
		for _, r := range w.Except(master) {
			if r.Running() {
				w.instance(r, "proven", func(in api.Instance) bool { return in.Proven && in.LinkUp })
			}
		}
	}
	writer.Verify(master)
	w.quarantinedNothing()
}

func TestMinAcksServesAfterACleanRestartBesideALongDeadReplica(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"an append-only file", "a snapshot"} {
		t.Run("with "+name, func(t *testing.T) {
			t.Parallel()
			w := watchFilled(t, lab.StartGroup(t, 2, persistence[name]), confirming())
			dead := w.Replicas[1]
			writer := w.startConfirming()
			dead.Kill()
			w.instance(dead, "long dead", func(in api.Instance) bool {
				return !in.DownSince.IsZero() && time.Since(in.DownSince) > 3*time.Second
			})
			w.Master.Stop()
			w.Master.Start(slowSync...)
			master := w.settled()
			writer.Progress(20)
			writer.Verify(master)
			w.quarantinedNothing()
		})
	}
}
