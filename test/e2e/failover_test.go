package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// watched is a cluster that watches a group named cache, which holds 100 keys.
type watched struct {
	*lab.Cluster
	*lab.Group
	t *testing.T
}

func startWatched(t *testing.T, nodes int, downAfter time.Duration, options ...lab.RedisOption) watched {
	t.Helper()
	w := watched{lab.StartCluster(t, nodes), lab.StartGroup(t, 2, options...), t}
	w.Master.Fill(100)
	w.CatchUp()
	w.AddGroup("cache", w.Group, api.SettingsPatch{DownAfter: lab.Duration(downAfter)})
	return w
}

// replaced waits until every node names a master other than old, which takes writes and has the keys, and
// which every other running server follows.
func (w watched) replaced(old *lab.Redis) *lab.Redis {
	w.t.Helper()
	master := w.At(w.NewMaster("cache", old.Addr))
	lab.Eventually(w.t, "the servers to take their new roles", func() error {
		errs := []error{master.Client.Set(w.t.Context(), "probe", 1, 0).Err()}
		for _, r := range w.Except(master) {
			if r.Awake() {
				errs = append(errs, r.Follows(master.Addr))
			}
		}
		for _, n := range w.Awake() {
			errs = append(errs, n.Names("cache", master.Addr))
		}
		return errors.Join(errs...)
	})
	if got := master.Do("GET", "key:99"); got != "99" {
		w.t.Errorf("the new master has %v for the last key written", got)
	}
	return master
}

// onlyFailover returns the one failover in the history, once it is done.
func (w watched) onlyFailover() api.Failover {
	w.t.Helper()
	var history []api.Failover
	lab.Eventually(w.t, "one finished failover in the history", func() (err error) {
		history, err = w.Client().History(w.t.Context(), "cache")
		if err == nil && (len(history) != 1 || history[0].Outcome != api.OutcomeDone) {
			err = fmt.Errorf("it is %+v", history)
		}
		return err
	})
	return history[0]
}

// untouched checks that no node has named another master and no replica has been told anything.
func (w watched) untouched() error {
	_, err := w.Check("cache", func(g api.Group) error {
		if g.Master != w.Master.Addr || g.Failover != nil {
			return errors.New("want the first master and no failover")
		}
		return nil
	})
	for _, r := range w.Replicas {
		if upstream := r.Info().Upstream(); upstream != w.Master.Addr {
			err = errors.Join(err, fmt.Errorf("%s follows %q", r.Addr, upstream))
		}
	}
	return err
}

func (w watched) fullResyncs() (n int64) {
	for _, r := range w.All() {
		if r.Awake() {
			n += r.Info().Int("sync_full")
		}
	}
	return n
}

// With an hour of down-after, only the proof of a crash can explain the failover.
func TestCrashSkipsDownAfter(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 3, time.Hour)
	w.Master.Kill()
	master := w.replaced(w.Master)
	if f := w.onlyFailover(); f.Cause != "crash" || f.From != w.Master.Addr || f.To != master.Addr {
		t.Errorf("the history has %+v", f)
	}
	if n := w.fullResyncs(); n != 0 {
		t.Errorf("the other replica needed %d full resyncs", n)
	}
	if got := w.MustCLI("master", "cache"); got != master.Addr+"\n" {
		t.Errorf("regent master prints %q, want %s", got, master.Addr)
	}
	if got, err := lab.SentinelLookup("cache", w.SentinelAddrs()...)(); got != master.Addr {
		t.Errorf("the Sentinel port names %q, want %s: %v", got, master.Addr, err)
	}

	w.Master.Start()
	w.Healthy("cache", 2)
	w.Master.CatchUp(master)
	if got := w.Master.Do("GET", "key:99"); got != "99" {
		t.Errorf("the old master came back with %v for the last key", got)
	}
}

func TestCrashPromotesTheLeastLaggingReplica(t *testing.T) {
	t.Parallel()
	// Each replica lags in turn, so that no order of addresses can pass for a choice.
	for lagging := range 2 {
		t.Run(fmt.Sprint("replica ", lagging, " lags"), func(t *testing.T) {
			t.Parallel()
			w := startWatched(t, 1, time.Second, lab.Proxied())
			slices.SortFunc(w.Replicas, func(a, b *lab.Redis) int { return strings.Compare(a.Addr, b.Addr) })
			behind, ahead := w.Replicas[lagging], w.Replicas[1-lagging]
			w.Master.Proxy.BlackHole(behind)
			writer := lab.StartWriter(t, lab.WriterConfig{Lookup: lab.Always(w.Master.DirectAddr), Wait: 1})
			writer.Progress(20)
			w.Master.Kill()
			w.Master.Proxy.Heal()
			if master := w.replaced(w.Master); master != ahead {
				t.Errorf("%s was promoted, though %s had more", master.Addr, ahead.Addr)
			}
			behind.CatchUp(ahead)
			writer.Verify(behind)
		})
	}
}

func TestHungMasterIsReplacedAfterDownAfterAndDemotedOnWaking(t *testing.T) {
	t.Parallel()
	const downAfter = 2 * time.Second
	w := startWatched(t, 3, downAfter)
	frozen := time.Now()
	w.Master.Freeze()
	lab.Eventually(t, "the first sign of a failover", func() error {
		if w.untouched() == nil {
			return errors.New("there is none")
		}
		return nil
	})
	// The time counts from a probe that may have been sent just before the freeze, and not yet served.
	const inFlight = 100 * time.Millisecond
	if after := time.Since(frozen); after < downAfter-inFlight {
		t.Errorf("the failover began after %s, with a down-after of %s", after, downAfter)
	}
	master := w.replaced(w.Master)
	if f := w.onlyFailover(); f.Cause != "timeout" {
		t.Errorf("the history has %+v", f)
	}

	w.Master.Thaw()
	if g := w.Healthy("cache", 2); g.Master != master.Addr {
		t.Errorf("the master is %s after the old one woke, want %s", g.Master, master.Addr)
	}
	lab.Eventually(t, "the old master to follow", func() error { return w.Master.Follows(master.Addr) })
	if err := w.Master.Client.Set(t.Context(), "late", 1, 0).Err(); err == nil {
		t.Error("the old master still takes writes")
	}
}

func TestShortHangAndDroppedConnectionsAreNoFailure(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 3, 10*time.Second)
	w.Master.Freeze()
	lab.Consistently(t, time.Second, "the master's place while it hangs", w.untouched)
	w.Master.Thaw()
	w.Master.Do("CLIENT", "KILL", "TYPE", "replica")
	w.Master.Do("CLIENT", "KILL", "TYPE", "normal")
	lab.Consistently(t, time.Second, "the master's place after it dropped its clients", w.untouched)
	w.Healthy("cache", 2)
}

func TestMasterAndLeaderVanishTogether(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 3, time.Second)
	leader := w.Leader()
	leader.Freeze()
	w.Master.Freeze()
	master := w.replaced(w.Master)

	leader.Thaw()
	w.Master.Thaw()
	if again := w.replaced(w.Master); again != master {
		t.Errorf("the master went from %s to %s when the two woke", master.Addr, again.Addr)
	}
	w.Healthy("cache", 2)
	w.onlyFailover()
}

func TestManualFailoverLosesNothing(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 3, 5*time.Second)
	resyncs := w.fullResyncs()
	writer := lab.StartWriter(t, lab.WriterConfig{Lookup: lab.SentinelLookup("cache", w.SentinelAddrs()...), Interval: 2 * time.Millisecond})
	writer.Progress(100)

	var plan api.Failover
	if err := json.Unmarshal([]byte(w.MustCLI("failover", "cache", "--dry-run", "--json")), &plan); err != nil {
		t.Fatal(err)
	}
	if err := w.untouched(); err != nil || plan.Outcome != api.OutcomeDryRun || w.At(plan.To) == w.Master {
		t.Fatalf("the dry run gave %+v: %v", plan, err)
	}

	// Once to the best replica, and then back by name.
	w.MustCLI("failover", "cache")
	second := w.replaced(w.Master)
	if ack := writer.Progress(100); ack.Addr != second.Addr {
		t.Errorf("the writer is on %s, want %s", ack.Addr, second.Addr)
	}
	w.Healthy("cache", 2)
	w.MustCLI("failover", "cache", "--to", w.Master.Addr)
	if third := w.replaced(second); third != w.Master {
		t.Fatalf("the master is %s, want %s", third.Addr, w.Master.Addr)
	}
	writer.Progress(100)
	writer.Verify(w.Master)
	if n := w.fullResyncs() - resyncs; n != 0 {
		t.Errorf("there were %d full resyncs", n)
	}
}

func TestMinorityNeverActs(t *testing.T) {
	t.Parallel()
	t.Run("a leader left alone with a dead master", func(t *testing.T) {
		t.Parallel()
		w := startWatched(t, 3, time.Second)
		// Even a quorum of one must not stand in for a majority.
		w.MustCLI("group", "set", "cache", "--quorum", "1")
		followers := w.Followers()
		for _, n := range followers {
			n.Kill()
		}
		w.Master.Kill()
		lab.Consistently(t, 3*time.Second, "the roles", w.untouched)
		followers[0].Start()
		w.replaced(w.Master)
	})
	t.Run("a leader that alone cannot reach the master", func(t *testing.T) {
		t.Parallel()
		w := startWatched(t, 3, time.Second, lab.Proxied())
		leader := w.Leader()
		w.Master.Proxy.BlackHole(leader)
		lab.Eventually(t, "its verdict", func() error {
			g, err := leader.Client.Group(t.Context(), "cache")
			if err == nil && !slices.ContainsFunc(g.Verdicts, func(v api.Verdict) bool { return v.Node == leader.Name && v.Down }) {
				err = errors.New(lab.Describe(g))
			}
			return err
		})
		lab.Consistently(t, 2*time.Second, "the roles", w.untouched)
	})
}

func TestOneNodeAloneFailsOverAndRemembers(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 1, time.Second)
	w.Master.Kill()
	second := w.replaced(w.Master)
	w.onlyFailover()

	w.Nodes[0].Restart()
	w.Master.Start()
	if g := w.Healthy("cache", 2); g.Master != second.Addr {
		t.Fatalf("the master is %s after the node restarted, want %s", g.Master, second.Addr)
	}
	w.onlyFailover()
	second.Kill()
	w.replaced(second)
}

func TestBlockingLookupReturnsWithTheNewMaster(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 3, 5*time.Second)
	epoch := w.Healthy("cache", 2).Epoch
	began := time.Now()
	same, err := w.Client().Master(t.Context(), "cache", api.MasterQuery{After: epoch, Wait: 300 * time.Millisecond})
	if err != nil || same.Addr != w.Master.Addr || time.Since(began) < 300*time.Millisecond {
		t.Fatalf("with no change, the look-up gave %+v after %s: %v", same, time.Since(began), err)
	}

	type answer struct {
		api.Master
		err error
	}
	answers := make(chan answer, len(w.Nodes))
	for _, n := range w.Nodes {
		go func() {
			master, err := n.Client.Master(t.Context(), "cache", api.MasterQuery{After: epoch, Wait: time.Minute})
			answers <- answer{master, err}
		}()
	}
	awaitAnswers := func(want int) func() error {
		return func() error {
			if len(answers) != want {
				return fmt.Errorf("%d look-ups have returned", len(answers))
			}
			return nil
		}
	}
	lab.Consistently(t, 300*time.Millisecond, "the wait", awaitAnswers(0))
	w.Master.Kill()
	master := w.replaced(w.Master)
	lab.Eventually(t, "the look-ups to return", awaitAnswers(len(w.Nodes)))
	for range w.Nodes {
		if got := <-answers; got.err != nil || got.Addr != master.Addr || got.Epoch != epoch+1 {
			t.Errorf("a look-up gave %+v, want %s in epoch %d", got, master.Addr, epoch+1)
		}
	}
}

func TestLeaderThatCannotReachTheReplicasIsRelieved(t *testing.T) {
	t.Parallel()
	w := startWatched(t, 3, time.Second, lab.Proxied())
	blind := w.Leader()
	for _, r := range w.Replicas {
		r.Proxy.BlackHole(blind)
	}
	w.Master.Kill()
	w.replaced(w.Master)
	if w.Leader() == blind {
		t.Error("the node that reaches no replica still leads")
	}
}

func TestStalledNodeDoesNotSayThatADeadMasterIsBack(t *testing.T) {
	t.Parallel()
	c, g := lab.StartCluster(t, 1), lab.StartGroup(t, 0)
	c.AddGroup("cache", g, api.SettingsPatch{DownAfter: lab.Duration(500 * time.Millisecond)})
	node := c.Nodes[0]
	g.Master.Freeze()
	c.Diagnosed("cache", "master-down")
	node.Freeze()
	if conn, err := lab.Dial(node.SentinelAddr, time.Second); err == nil {
		// Waiting for this answer is what makes the stall last.
		_, _ = conn.Do("PING")
		conn.Close()
	}
	node.Thaw()
	lab.Consistently(t, 1500*time.Millisecond, "the master to stay down", func() error {
		if log := node.Log(); strings.Contains(log, "-sdown") || strings.Contains(log, "-odown") {
			return errors.New("it was announced as back")
		}
		return nil
	})
	g.Master.Thaw()
	awaitLogged(t, node, "-sdown")
}
