package e2e

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

const (
	// parkAddr is what a parked server follows.
	parkAddr = "127.0.0.1:0"
	// holdFor is how long a test watches for an action that must not come. It spans a round of INFO and
	// several of the leader's retries.
	holdFor = 1500 * time.Millisecond
)

var (
	// noPings keeps the offsets of an idle group still, so that a snapshot stays up to date.
	noPings = lab.Config("repl-ping-replica-period 3600", "repl-timeout 7200")
	// alwaysAOF loses nothing in a kill.
	alwaysAOF = lab.Config("appendonly yes", "appendfsync always")
	// slowSync is for a restart. It gives Regent all the time that a loaded machine needs to act before
	// the replicas copy the master, where Redis's default gives it 5 s.
	slowSync = []string{"--repl-diskless-sync-delay", "60"}
)

// watchGroup is startWatched for a group and settings of the test's own.
func watchGroup(t *testing.T, nodes int, g *lab.Group, settings api.SettingsPatch, options ...lab.NodeOption) watched {
	t.Helper()
	w := watched{lab.StartCluster(t, nodes, options...), g, t}
	w.Master.Fill(100)
	w.CatchUp()
	w.AddGroup("cache", g, settings)
	return w
}

// neverDown is the settings under which silence and refusal start no failover.
func neverDown() api.SettingsPatch {
	return api.SettingsPatch{DownAfter: lab.Duration(time.Hour), FastFailover: new(false)}
}

// healed waits until the group is healthy and the servers themselves agree: one is the master and takes
// writes, and the others follow it. It checks that all have the first 100 keys, and returns the master.
func (w watched) healed() (master *lab.Redis) {
	w.t.Helper()
	w.Await("cache", "the group to heal", func(g api.Group) error {
		master = w.At(g.Master)
		errs := []error{lab.IsHealthy(len(w.Replicas))(g), master.IsMaster()}
		for _, r := range w.Except(master) {
			errs = append(errs, r.Follows(master.Addr))
		}
		if err := errors.Join(errs...); err != nil {
			return err
		}
		return master.Client.Set(w.t.Context(), "probe", 1, 0).Err()
	})
	for _, r := range w.All() {
		if r != master {
			r.CatchUp(master)
		}
		if err := hasKeys(r, 100); err != nil {
			w.t.Error(err)
		}
	}
	return master
}

// healedUnder is healed for a test that knows which server must be the master.
func (w watched) healedUnder(want *lab.Redis) {
	w.t.Helper()
	if master := w.healed(); master != want {
		w.t.Fatalf("the master is %s, want %s", master.Addr, want.Addr)
	}
}

// replacedBy is replaced for a test that knows which server must take over.
func (w watched) replacedBy(old, want *lab.Redis) {
	w.t.Helper()
	if master := w.replaced(old); master != want {
		w.t.Fatalf("%s was promoted, want %s", master.Addr, want.Addr)
	}
}

// hasKeys checks that a server holds what Fill(n) wrote.
func hasKeys(r *lab.Redis, n int) error {
	exists := []any{"EXISTS"}
	for i := range n {
		exists = append(exists, fmt.Sprint("key:", i))
	}
	got, err := r.Client.Do(context.Background(), exists...).Int()
	if err == nil && got != n {
		err = fmt.Errorf("%s has %d of the %d keys", r.Addr, got, n)
	}
	return err
}

func diagnosed(name, pattern string) func(api.Group) error {
	message := regexp.MustCompile(pattern)
	return func(g api.Group) error {
		if !slices.ContainsFunc(g.Diagnoses, func(d api.Diagnosis) bool { return d.Name == name && message.MatchString(d.Message) }) {
			return fmt.Errorf("want %s, saying %q", name, pattern)
		}
		return nil
	}
}

// says waits for a diagnosis whose message matches the pattern.
func (w watched) says(name, pattern string) {
	w.t.Helper()
	w.Await("cache", "the diagnosis "+name, diagnosed(name, pattern))
}

// waits sees that a failover is blocked for a reason that matches the pattern, and stays so.
func (w watched) waits(pattern string) {
	w.t.Helper()
	w.says("failover-blocked", pattern)
	lab.Consistently(w.t, holdFor, "the wait", func() error {
		_, err := w.Check("cache", func(g api.Group) error {
			if g.Master != w.Master.Addr || g.Failover == nil {
				return errors.New("want the first master, and the failover still open")
			}
			return nil
		})
		return err
	})
}

// instance waits until every node's picture of a server passes the check.
func (w watched) instance(r *lab.Redis, what string, check func(api.Instance) bool) {
	w.t.Helper()
	w.Await("cache", r.Addr+" to be "+what, func(g api.Group) error {
		if !slices.ContainsFunc(g.Instances, func(in api.Instance) bool { return in.Addr == r.Addr && check(in) }) {
			return errors.New("it is not")
		}
		return nil
	})
}

// seen waits until Regent has read a server's present offset.
func (w watched) seen(r *lab.Redis) {
	w.t.Helper()
	offset := r.Info().Int("master_repl_offset")
	w.instance(r, fmt.Sprint("seen at offset ", offset), func(in api.Instance) bool { return in.Offset >= offset })
}

// unseen makes several faults into one, by having them happen while no node runs. The nodes stand still for
// longer than a stall takes to count as one, so that they always read every server afresh.
func (w watched) unseen(faults func()) {
	w.t.Helper()
	awake := w.Awake()
	for _, n := range awake {
		n.Freeze()
	}
	lab.Consistently(w.t, time.Second+100*time.Millisecond, "the stall", func() error {
		if len(w.Awake()) > 0 {
			return errors.New("a node runs")
		}
		return nil
	})
	faults()
	for _, n := range awake {
		n.Thaw()
	}
}

// confirmWithout has writes confirmed by WAIT 1 while some replicas of a proxied master receive nothing.
// They stay cut off.
func (w watched) confirmWithout(behind ...lab.Peer) *lab.Writer {
	w.t.Helper()
	w.Master.Proxy.BlackHole(behind...)
	writer := lab.StartWriter(w.t, lab.WriterConfig{Lookup: lab.Always(w.Master.DirectAddr), Wait: 1})
	writer.Progress(30)
	writer.Stop()
	return writer
}

// crash kills a proxied server, and lets those who were cut off from it see that.
func crash(r *lab.Redis) {
	r.Kill()
	r.Proxy.Heal()
}

// finished waits until the history has n changes, all ended, and returns them oldest first.
func (w watched) finished(n int) (history []api.Failover) {
	w.t.Helper()
	lab.Eventually(w.t, fmt.Sprint(n, " ended changes in the history"), func() (err error) {
		history, err = w.Client().History(w.t.Context(), "cache")
		if err == nil && (len(history) != n || slices.ContainsFunc(history, func(f api.Failover) bool { return f.Ended.IsZero() })) {
			err = fmt.Errorf("it is %+v", history)
		}
		return err
	})
	slices.SortFunc(history, func(a, b api.Failover) int { return int(a.ID) - int(b.ID) })
	return history
}

// stepAt returns when a failover took the step of that name, or the zero time.
func stepAt(f api.Failover, name string) time.Time {
	for _, step := range f.Steps {
		if step.Name == name {
			return step.At
		}
	}
	return time.Time{}
}

func isParked(r *lab.Redis) error {
	info, err := r.TryInfo()
	if err == nil && info.Upstream() != parkAddr {
		err = fmt.Errorf("%s follows %q", r.Addr, info.Upstream())
	}
	return err
}
