package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// switchesAndFailsOver takes a group through a switchover under writes, and then a crash.
func (w watched) switchesAndFailsOver() {
	w.t.Helper()
	writer := lab.StartWriter(w.t, lab.WriterConfig{Lookup: w.Lookup("cache")})
	writer.Progress(20)
	w.MustCLI("failover", "cache", "--to", w.Replicas[0].Addr)
	w.healedUnder(w.Replicas[0])
	writer.Progress(20)
	writer.Verify(w.Replicas[0])
	w.Replicas[0].Kill()
	w.replaced(w.Replicas[0])
}

func refusesNothing(g api.Group) error {
	if diagnosed("command-refused", "")(g) == nil {
		return errors.New("a refusal is reported")
	}
	return nil
}

func TestRenamedCommandsAreUsedByTheirNewNames(t *testing.T) {
	t.Parallel()
	renames := map[string]string{"REPLICAOF": "r-7f3", "CONFIG": "c-91b", "CLIENT": "k-2ce"}
	lines := []string{`rename-command SLAVEOF ""`}
	for usual, renamed := range renames {
		lines = append(lines, "rename-command "+usual+" "+renamed)
	}
	w := watchGroup(t, 1, lab.StartGroup(t, 2, lab.Config(lines...)), api.SettingsPatch{RenameCommands: renames})
	w.switchesAndFailsOver()
	w.finished(2)
	if _, err := w.Check("cache", refusesNothing); err != nil {
		t.Error(err)
	}
}

func TestDisabledCommandsAreDoneWithoutAndReported(t *testing.T) {
	t.Parallel()
	disabled := lab.Config(`rename-command REPLICAOF ""`, `rename-command CONFIG ""`, `rename-command CLIENT ""`)
	w := watchGroup(t, 1, lab.StartGroup(t, 2, disabled), api.SettingsPatch{MinAcks: new(1)})
	w.switchesAndFailsOver()
	for _, lack := range []string{"cannot save its config", "refuses CONFIG SET", "refuses CLIENT PAUSE", "refuses CLIENT KILL", "deposed leader"} {
		w.says("command-refused", lack)
	}
}

// watchAsUser has Regent log in as a user with every permission but those that the rules take away.
func watchAsUser(t *testing.T, replicas int, rules string, settings api.SettingsPatch) watched {
	t.Helper()
	settings.User, settings.Password = new("regent"), new("sesame")
	return watchGroup(t, 1, lab.StartGroup(t, replicas, lab.Config("user regent on >sesame &* +@all "+rules)), settings)
}

func grantAll(servers ...*lab.Redis) {
	for _, r := range servers {
		r.Do("ACL", "SETUSER", "regent", "+@all")
	}
}

func TestFailoverThatIsDeniedGoesAheadOnceGranted(t *testing.T) {
	t.Parallel()
	w := watchAsUser(t, 1, "-replicaof -slaveof", api.SettingsPatch{})
	replica := w.Replicas[0]
	w.Master.Kill()
	w.waits(replica.Addr + " cannot be parked or promoted: NOPERM")
	grantAll(replica)
	w.replacedBy(w.Master, replica)
	w.Await("cache", "the refusal to be withdrawn", refusesNothing)
}

func TestSwitchoverThatIsDeniedIsUndoneAndWorksOnceGranted(t *testing.T) {
	t.Parallel()
	for name, denied := range map[string]int{"on the master": 0, "on the replica": 1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := watchAsUser(t, 1, "", api.SettingsPatch{})
			server := w.All()[denied]
			server.Do("ACL", "SETUSER", "regent", "-replicaof", "-slaveof")
			writer := lab.StartWriter(t, lab.WriterConfig{Lookup: w.Lookup("cache")})
			writer.Progress(10)
			cliSays(t, w.CLI("failover", "cache"), 1, "NOPERM")
			w.healedUnder(w.Master)
			w.says("command-refused", server.Addr+" refuses REPLICAOF")
			writer.Progress(10)

			grantAll(server)
			lab.Eventually(t, "a switchover", func() error {
				f, err := w.Client().Failover(t.Context(), "cache", api.FailoverRequest{})
				if err == nil && f.Outcome != api.OutcomeDone {
					err = fmt.Errorf("it went %+v", f)
				}
				return err
			})
			w.healedUnder(w.Replicas[0])
			writer.Verify(w.Replicas[0])
			w.Await("cache", "the refusal to be withdrawn", refusesNothing)
		})
	}
}

func TestFenceIsRaisedOnceGranted(t *testing.T) {
	t.Parallel()
	w := watchAsUser(t, 1, "-client", api.SettingsPatch{})
	w.says("command-refused", "deposed leader")
	grantAll(w.All()...)
	w.Await("cache", "the refusal to be withdrawn", refusesNothing)
	for _, r := range w.All() {
		if clients := r.Do("CLIENT", "LIST").(string); !strings.Contains(clients, " name=regent-") {
			t.Errorf("no connection to %s carries the term:\n%s", r.Addr, clients)
		}
	}
}

func TestMasterThatDeniesInfoIsNotReplaced(t *testing.T) {
	t.Parallel()
	w := watchAsUser(t, 1, "", api.SettingsPatch{DownAfter: lab.Duration(time.Second)})
	w.Master.Do("ACL", "SETUSER", "regent", "-@all")
	w.says("access-denied", "NOPERM")
	lab.Consistently(t, 2*time.Second, "the roles", w.untouched)
	grantAll(w.Master)
	w.healedUnder(w.Master)
}
