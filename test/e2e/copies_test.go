package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// wholeAOF loses nothing in a kill, like alwaysAOF, and never waits for a busy disk.
var wholeAOF = lab.Config("appendonly yes", "appendfsync no")

// persistence is the ways in which a server may keep its data. Each has Redis's default shutdown-timeout,
// with which a master that is told to stop first lets its replicas catch up.
var persistence = map[string]lab.RedisOption{
	"an append-only file": lab.Config("shutdown-timeout 10", "appendonly yes", "appendfsync no"),
	"a snapshot":          lab.Config("shutdown-timeout 10", "save 3600 1"),
	"no persistence":      lab.Config("shutdown-timeout 10"),
}

// patient is the settings under which a master is soon down, and no wait ends until timeOut.
func patient() api.SettingsPatch {
	return api.SettingsPatch{DownAfter: lab.Duration(time.Second), FailoverTimeout: lab.Duration(time.Hour)}
}

// timeOut lets failover-timeout pass. A timeout that was short from the start would race the test.
func (w watched) timeOut() {
	w.t.Helper()
	w.MustCLI("group", "set", "cache", "--failover-timeout", "1s")
}

// watchNew has one node watch a group that has had no writes. It waits for any append-only files, and for
// the stamp unless that is off.
func watchNew(t *testing.T, g *lab.Group, settings api.SettingsPatch) watched {
	t.Helper()
	w := watched{lab.StartCluster(t, 1), g, t}
	w.AddGroup("cache", g, settings)
	w.filed()
	if settings.Stamp == nil {
		stamped(t, w.Master, 0, w.All()...)
	}
	return w
}

// watchFilled is watchNew for a group that holds 100 keys.
func watchFilled(t *testing.T, g *lab.Group, settings api.SettingsPatch) watched {
	t.Helper()
	g.Master.Fill(100)
	g.CatchUp()
	return watchNew(t, g, settings)
}

func (w watched) filed() {
	w.t.Helper()
	for _, r := range w.All() {
		r.AwaitAOF()
	}
}

// settled waits until Regent has made up its mind about every server that runs: one is the master, and
// each other follows it or is quarantined. It ends the master's slowSync, and returns the master.
func (w watched) settled() (master *lab.Redis) {
	w.t.Helper()
	w.Await("cache", "the group to settle", func(g api.Group) error {
		master = w.At(g.Master)
		if g.Failover != nil || g.State != api.StateHealthy && g.State != api.StateDegraded || !g.Instances[0].Proven {
			return errors.New("want a proven master and no failover")
		}
		if err := errors.Join(master.IsMaster(), master.Has("run_id", g.Instances[0].RunID)); err != nil {
			return err
		}
		errs := []error{master.Client.ConfigSet(w.t.Context(), "repl-diskless-sync-delay", "0").Err()}
		for _, r := range w.Except(master) {
			if r.Awake() && !instanceOf(g, r).Quarantined {
				errs = append(errs, r.Follows(master.Addr))
			}
		}
		return errors.Join(errs...)
	})
	return master
}

// servesAll checks that the group settles under want with what Fill(n) wrote, and that nothing was ever
// quarantined.
func (w watched) servesAll(want *lab.Redis, n int) {
	w.t.Helper()
	master := w.settled()
	if err := hasKeys(master, n); err != nil || master != want {
		w.t.Fatalf("the master is %s, want %s; %v", master.Addr, want.Addr, err)
	}
	w.takesWrites()
	w.quarantinedNothing()
}

// takesWrites waits until a client that looks the master up has a write acknowledged.
func (w watched) takesWrites() {
	w.t.Helper()
	writer := lab.StartWriter(w.t, lab.WriterConfig{Lookup: w.Lookup("cache")})
	writer.Progress(1)
	writer.Stop()
}

// keeps checks that once the group has settled, the master or a quarantined server passes the check.
func (w watched) keeps(check func(*lab.Redis) error) {
	w.t.Helper()
	w.settled()
	lab.Consistently(w.t, holdFor, "a copy of every write", func() error {
		_, err := w.Check("cache", func(g api.Group) error {
			var errs []error
			for _, r := range w.All() {
				if r.Addr == g.Master || instanceOf(g, r).Quarantined {
					err := check(r)
					if err == nil {
						return nil
					}
					errs = append(errs, err)
				}
			}
			return errors.Join(errs...)
		})
		return err
	})
}

func filledTo(n int) func(*lab.Redis) error {
	return func(r *lab.Redis) error { return hasKeys(r, n) }
}

func writtenBy(writer *lab.Writer) func(*lab.Redis) error {
	return func(r *lab.Redis) error {
		if lost := writer.Missing(r); len(lost) > 0 {
			return fmt.Errorf("%s lacks %d acknowledged writes, from %s", r.Addr, len(lost), lost[0])
		}
		return nil
	}
}

// quarantinedNothing goes by the logs, which outlive a node's restart and a quarantine that was lifted.
func (w watched) quarantinedNothing() {
	w.t.Helper()
	for _, n := range w.Nodes {
		for line := range strings.Lines(n.Log()) {
			if strings.Contains(line, "event=+quarantine") {
				w.t.Fatalf("%s logged: %s", n.Name, line)
			}
		}
	}
}

// instanceOf returns the zero Instance for a server that is no member.
func instanceOf(g api.Group, r *lab.Redis) api.Instance {
	if at := slices.IndexFunc(g.Instances, func(in api.Instance) bool { return in.Addr == r.Addr }); at >= 0 {
		return g.Instances[at]
	}
	return api.Instance{}
}

func (w watched) inSync(servers ...*lab.Redis) {
	w.t.Helper()
	for _, r := range servers {
		w.instance(r, "in the in-sync set", func(in api.Instance) bool { return in.InSync && in.OutOfSync == "" })
	}
}

func (w watched) outOfSync(r *lab.Redis) {
	w.t.Helper()
	w.instance(r, "outside the in-sync set, for a reason", func(in api.Instance) bool { return !in.InSync && in.OutOfSync != "" })
}

// stamped waits until the servers have a stamp with the master's id, at that offset or later.
func stamped(t *testing.T, master *lab.Redis, offset int64, servers ...*lab.Redis) {
	t.Helper()
	for _, r := range servers {
		lab.Eventually(t, "a stamp on "+r.Addr, func() error {
			stamp, err := r.Stamp()
			if id := replID(master); err == nil && (stamp.ID != id || stamp.Offset < offset) {
				err = fmt.Errorf("it has %v, want %s and at least %d", stamp, id, offset)
			}
			return err
		})
	}
}

// withAndWithoutStamp runs a test with the settings as given, and again with the stamp turned off.
func withAndWithoutStamp(t *testing.T, settings api.SettingsPatch, test func(t *testing.T, settings api.SettingsPatch, stamp bool)) {
	off := settings
	off.Stamp = new(false)
	for name, settings := range map[string]api.SettingsPatch{"with the stamp": settings, "without": off} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, settings, settings.Stamp == nil)
		})
	}
}
