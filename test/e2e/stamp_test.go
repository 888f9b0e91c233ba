package e2e

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestStampFollowsTheWritesAndTheMaster(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 2), api.SettingsPatch{})
	if keys := w.Master.Keys(); keys != 100 {
		t.Errorf("the stamped master has %d keys, want 100", keys)
	}

	writer := lab.StartWriter(t, lab.WriterConfig{Lookup: w.Lookup("cache")})
	for range 2 {
		stamped(t, w.Master, offsetOf(w.Master)+1, w.All()...)
	}
	writer.Stop()

	t.Log("with no client writing, a promotion is stamped, and so is a master that has lost its stamp")
	w.Master.Kill()
	master := w.At(w.NewMaster("cache", w.Master.Addr))
	stamped(t, master, 0, w.Replicas...)
	master.Do("FUNCTION", "FLUSH")
	stamped(t, master, 0, master)
}

func TestMasterThatStaysThroughARestartIsStampedAgain(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 0, wholeAOF), api.SettingsPatch{})
	w.Master.Restart()
	w.servesAll(w.Master, 100)
	stamped(t, w.Master, 0, w.Master)
}

// staysUnstamped has clients write for several of the stamp's periods.
func (w watched) staysUnstamped() {
	w.t.Helper()
	lab.Consistently(w.t, 2*holdFor, "the lack of a stamp", func() error {
		w.Master.Do("INCR", "writes")
		if calls := w.Master.Calls("function|load"); calls > 0 {
			return fmt.Errorf("the master has had %d calls of FUNCTION LOAD", calls)
		}
		return nil
	})
}

func TestStampIsNotWrittenUntilItIsTurnedOn(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 1), api.SettingsPatch{Stamp: new(false)})
	w.staysUnstamped()
	w.MustCLI("group", "set", "cache", "--stamp=true")
	stamped(t, w.Master, 0, w.All()...)
}

func TestPausedGroupIsNotStampedUntilItIsResumed(t *testing.T) {
	t.Parallel()
	w := watched{lab.StartCluster(t, 1), lab.StartGroup(t, 1), t}
	w.MustCLI("group", "add", "cache", w.Master.Addr, "--paused")
	w.Healthy("cache", 1)
	w.staysUnstamped()
	w.MustCLI("group", "resume", "cache")
	stamped(t, w.Master, 0, w.All()...)
}

func TestGroupThatRefusesTheStampStillFailsOver(t *testing.T) {
	t.Parallel()
	w := watchAsUser(t, 2, "-function -fcall -fcall_ro", api.SettingsPatch{})
	w.instance(w.Master, "known to refuse the stamp", func(in api.Instance) bool { return in.Cannot["stamp"] != "" })
	w.switchesAndFailsOver()
	w.Replicas[0].Start()
	master := w.settled()
	w.servesAll(master, 100)

	grantAll(w.All()...)
	w.MustCLI("failover", "cache")
	stamped(t, w.healed(), 0, w.All()...)
}

// The stamp is a write, so the pause holds it up. That must not look like a master that hangs.
func TestWritePauseLongerThanDownAfterIsNoFailure(t *testing.T) {
	t.Parallel()
	const downAfter = 2 * time.Second
	w := startWatched(t, 1, downAfter)
	stamped(t, w.Master, 0, w.Master)
	_, err := w.Master.Client.TxPipelined(t.Context(), func(tx redis.Pipeliner) error {
		tx.Incr(t.Context(), "writes")
		tx.Do(t.Context(), "FUNCTION", "FLUSH")
		tx.Do(t.Context(), "CLIENT", "PAUSE", time.Hour.Milliseconds(), "WRITE")
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	lab.Eventually(t, "a stamp to be held up", func() error {
		if w.Master.Info().Int("blocked_clients") == 0 {
			return errors.New("no client is blocked")
		}
		return nil
	})
	lab.Consistently(t, 2*downAfter, "the roles", w.untouched)
	w.Master.Do("CLIENT", "UNPAUSE")
	stamped(t, w.Master, 0, w.All()...)
	w.healedUnder(w.Master)
}

// The master pings its replicas each second, so that its offset moves with no client writing.
func TestIdleGroupWritesNothingToRedisOrRaft(t *testing.T) {
	t.Parallel()
	w := watchFilled(t, lab.StartGroup(t, 2, lab.Config("repl-ping-replica-period 1")), api.SettingsPatch{})
	w.Master.Fill(200)
	w.inSync(w.All()...)
	var last string
	var since time.Time
	lab.Eventually(t, "five seconds without a write", func() error {
		view, err := w.Client().Cluster(t.Context())
		if err != nil {
			return err
		}
		if now := fmt.Sprintf("%d stamps and %d commits", w.Master.Calls("function|load"), view.CommitIndex); now != last {
			last, since = now, time.Now()
		}
		if time.Since(since) < 5*time.Second {
			return fmt.Errorf("it came to %s only %s ago", last, time.Since(since))
		}
		return nil
	})
}
