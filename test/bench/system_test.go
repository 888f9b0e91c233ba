//go:build bench

package bench

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"regent/coordinator/api"
	"regent/test/lab"
)

// A system is Regent or Sentinel.
type system struct {
	name  string
	start func(*testing.T) *trio
}

var (
	regent   = system{"regent", startRegent}
	sentinel = system{"sentinel", startSentinel}
)

// A trio is three running coordinators. Once it watches a group, the measuring code reaches it only
// through the Sentinel protocol, so both systems meet the same client.
type trio struct {
	t *testing.T
	// addrs are the Sentinel ports of processes, in the same order.
	addrs     []string
	processes []*lab.Process
	// Exactly one of these is set.
	cluster   *lab.Cluster
	sentinels *lab.Sentinels
}

func startRegent(t *testing.T) *trio { return regentTrio(t, lab.StartCluster(t, 3)) }

func regentTrio(t *testing.T, c *lab.Cluster) *trio {
	tr := &trio{t: t, addrs: c.SentinelAddrs(), cluster: c}
	for _, n := range c.Nodes {
		tr.processes = append(tr.processes, n.Process)
	}
	return tr
}

func startSentinel(t *testing.T) *trio {
	s := lab.StartSentinels(t, 3)
	tr := &trio{t: t, addrs: s.Addrs(), sentinels: s}
	for _, n := range s.Nodes {
		tr.processes = append(tr.processes, n.Process)
	}
	return tr
}

// sentinelFailoverTimeout favours Sentinel. It waits twice this long after a split vote, and its
// default is three minutes.
const sentinelFailoverTimeout = "3000"

func groupName(i int) string { return fmt.Sprint("g", i) }

// watch returns when every coordinator knows every member of the groups, which are named by groupName.
// Sentinel has no counterpart of minAcks.
func (tr *trio) watch(downAfter time.Duration, minAcks int, groups ...*lab.Group) {
	var defining errgroup.Group
	defining.SetLimit(16)
	for i, g := range groups {
		if tr.cluster == nil {
			tr.sentinels.Monitor(groupName(i), g, downAfter, "failover-timeout", sentinelFailoverTimeout)
			continue
		}
		defining.Go(func() error {
			settings := api.SettingsPatch{DownAfter: lab.Duration(downAfter), MinAcks: &minAcks}
			tr.cluster.Define(groupName(i), api.GroupSpec{Addr: g.Master.Addr, SettingsPatch: settings})
			return nil
		})
	}
	_ = defining.Wait()
	for i, g := range groups {
		if tr.cluster != nil {
			tr.cluster.Healthy(groupName(i), len(g.Replicas))
		} else {
			tr.sentinels.AwaitGroup(groupName(i), len(g.Replicas))
		}
	}
}

// leader is the index of the Raft leader. Sentinels have no standing leader, so any of them will do.
func (tr *trio) leader() int {
	if tr.cluster == nil {
		return rand.IntN(len(tr.processes))
	}
	return slices.Index(tr.cluster.Nodes, tr.cluster.Leader())
}

func (tr *trio) peer() lab.Peer {
	if tr.cluster != nil {
		return tr.cluster
	}
	return tr.sentinels
}

func (tr *trio) lookup() func() (string, error) { return lab.SentinelLookup(groupName(0), tr.addrs...) }

// settled waits until the first group has a master among members that all the others follow.
func (tr *trio) settled(members ...*lab.Redis) (master *lab.Redis) {
	lab.Within(tr.t, 2*time.Minute, "the group to settle", func() error {
		addr, err := tr.lookup()()
		if err != nil {
			return err
		}
		at := slices.IndexFunc(members, func(r *lab.Redis) bool { return r.Addr == addr })
		if at < 0 {
			return fmt.Errorf("the master is %s", addr)
		}
		master = members[at]
		info, err := master.TryInfo()
		errs := []error{err, master.IsMaster()}
		for _, r := range members {
			if r != master {
				errs = append(errs, r.Follows(addr), r.Has("master_replid", info["master_replid"]))
			}
		}
		return errors.Join(errs...)
	})
	return master
}

// offBeat waits a random time as long as the longest heartbeat, Sentinel's hello, so that a fault bears
// no relation to any tick that began with the set-up.
func offBeat() { time.Sleep(200*time.Millisecond + rand.N(2*time.Second)) }

// A trial is one run: fresh coordinators that watch a fresh master with two replicas.
type trial struct {
	*trio
	group *lab.Group
	// yield lets the next trial go ahead while this one only waits for a timer of Sentinel's.
	yield func()
}

// trials makes n runs. Regent's have the machine to themselves. Sentinel's, which are nearly all
// waiting, are set up together and then take turns.
func trials(t *testing.T, sys system, n int, measure func(*testing.T, trial)) {
	var all, ready sync.WaitGroup
	var turn sync.Mutex
	overlap := sys.name == sentinel.name
	if overlap {
		ready.Add(n)
	}
	for i := range n {
		if !overlap {
			all.Wait()
			ready.Add(1)
		}
		all.Go(func() {
			isReady := sync.OnceFunc(ready.Done)
			defer isReady()
			t.Run(fmt.Sprint(sys.name, "-", i+1), func(t *testing.T) {
				g, tr := lab.StartGroup(t, 2), sys.start(t)
				tr.watch(downAfter, 0, g)
				g.Master.Fill(1000)
				g.CatchUp()
				isReady()
				ready.Wait()
				turn.Lock()
				yield := sync.OnceFunc(turn.Unlock)
				defer yield()
				measure(t, trial{tr, g, yield})
			})
		})
	}
	all.Wait()
}
