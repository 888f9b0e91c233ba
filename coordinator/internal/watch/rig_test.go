package watch

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/redislink"
	"regent/coordinator/internal/schedule"
	"regent/coordinator/internal/view"
	"regent/failover"
	"regent/raftstore"
)

// rig is one node of a cluster, with its log and its servers, all in memory and on the test's own clock.
type rig struct {
	t       *testing.T
	config  Config
	started time.Time
	// stamping is for the groups that are started next.
	stamping bool

	mu   sync.Mutex
	term Term
	// outOfTouch is for the ticks, and peers are the other voters.
	outOfTouch bool
	peers      []string
	groups     map[string]*Group
	redis      map[string]*redis
	entries    map[string]*view.Entry
	verdicts   map[string]failover.Verdict
	events     []string
	// done has the role changes, in order.
	done []string
	// open counts the connections that have been used and not closed.
	open int
	// commits is closed to let them through, and commitErr fails them.
	commits   chan struct{}
	commitErr error
}

// redis is one server. It holds no keys, and all of a group's are at one offset.
type redis struct {
	failover.Sample
	hung bool
	// died is closed when it does.
	died                      chan struct{}
	visits, listeners, stamps int
}

func (s *redis) dead() bool {
	select {
	case <-s.died:
		return true
	default:
		return false
	}
}

const roundTrip = time.Millisecond

func withRig(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{
			t: t, started: time.Now(), commits: make(chan struct{}), groups: map[string]*Group{}, redis: map[string]*redis{},
			entries: map[string]*view.Entry{}, verdicts: map[string]failover.Verdict{},
		}
		close(r.commits)
		r.term = &term{r}
		r.config = Config{Node: r, Queue: schedule.NewQueue(), Running: new(sync.WaitGroup), Log: slog.New(slog.DiscardHandler)}
		ctx, cancel := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { r.config.Queue.Run(ctx, r.started, r.tick) })
		defer func() {
			cancel()
			running.Wait()
			r.each((*Group).Stop)
			if r.config.Running.Wait(); r.open != 0 {
				t.Errorf("%d connections are left open", r.open)
			}
		}()
		test(r)
	})
}

// locked returns what read finds once all that can run has.
func locked[T any](r *rig, read func() T) T {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	return read()
}

func (r *rig) change(edit func()) { locked(r, func() bool { edit(); return true }) }

func (r *rig) each(do func(*Group)) {
	r.mu.Lock()
	var groups []*Group
	for _, g := range r.groups {
		groups = append(groups, g)
	}
	r.mu.Unlock()
	for _, g := range groups {
		do(g)
	}
}

func (r *rig) tick() {
	r.mu.Lock()
	outOfTouch := r.outOfTouch
	r.mu.Unlock()
	r.each(func(g *Group) { g.Tick(outOfTouch) })
}

// within lets time pass until cond, which is called under the rig's lock, holds.
func (r *rig) within(limit time.Duration, what string, cond func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(limit); !locked(r, cond); time.Sleep(roundTrip) {
		if time.Now().After(deadline) {
			r.t.Fatalf("waited %s for %s; the events were %q", limit, what, locked(r, func() []string { return r.events }))
		}
	}
}

func master(name string) string         { return name + "-m:1" }
func replica(name string, n int) string { return fmt.Sprintf("%s-r%d:1", name, n) }

// watch starts groups of a master and two replicas, and returns the first when all are healthy.
func (r *rig) watch(downAfter time.Duration, names ...string) *Group {
	r.t.Helper()
	for _, name := range names {
		addrs := []string{master(name), replica(name, 1), replica(name, 2)}
		r.change(func() {
			for _, addr := range addrs {
				r.redis[addr] = &redis{died: make(chan struct{}), Sample: failover.Sample{
					RunID: addr, Version: "7.0.15", Uptime: time.Hour, Priority: 100, ReplID: name, Offset: 1000, Keys: 10,
					Master: addr == addrs[0], WasLinked: addr != addrs[0], BacklogStart: 1,
				}}
				if addr != addrs[0] {
					r.redis[addr].Following = addrs[0]
				}
			}
		})
		settings := failover.DefaultSettings()
		settings.DownAfter, settings.NoStamp = downAfter, !r.stamping
		g := Start(r.config, &raftstore.Group{Version: 1, State: failover.NewGroup(name, settings, addrs...)}, nil)
		r.mu.Lock()
		r.groups[name] = g
		r.mu.Unlock()
	}
	for _, name := range names {
		r.within(5*time.Second, name+" to be healthy", func() bool { return r.entries[name].State == api.StateHealthy })
	}
	time.Sleep(2 * time.Second)
	return locked(r, func() *Group {
		r.events, r.done = nil, nil
		return r.groups[names[0]]
	})
}

func (r *rig) kill(addrs ...string) {
	r.change(func() {
		for _, addr := range addrs {
			close(r.redis[addr].died)
		}
	})
}

func (r *rig) lead(t Term) {
	r.change(func() { r.term = t })
	r.each((*Group).LeadershipChanged)
}

func (r *rig) State() NodeState {
	r.mu.Lock()
	defer r.mu.Unlock()
	cluster := api.Cluster{Node: "n1", Leader: "n1"}
	for _, name := range append([]string{"n1"}, r.peers...) {
		cluster.Nodes = append(cluster.Nodes, api.Node{Name: name, Voter: true, Alive: true})
	}
	return NodeState{Term: r.term, Cluster: cluster, Started: r.started, Live: true, Owner: func(string, string) string { return "" }}
}

func (r *rig) ShareVerdict(group string, v failover.Verdict) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.verdicts[group] = v
}

func (r *rig) Publish(group string, entry *view.Entry, events []api.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.entries[group] = entry
	for _, e := range events {
		r.events = append(r.events, e.Type)
	}
}

func (r *rig) Server(addr string) Server { return &server{rig: r, addr: addr} }

type term struct{ *rig }

func (*term) Fence() *redislink.Fence { return nil }

func (t *term) Commit(u raftstore.Update) error {
	t.mu.Lock()
	g, commits := t.groups[u.Name], t.commits
	t.mu.Unlock()
	<-commits
	time.Sleep(roundTrip)
	t.mu.Lock()
	err := t.commitErr
	t.mu.Unlock()
	switch old := g.Stored(); {
	case err != nil:
		return err
	case u.Version != old.Version:
		t.t.Errorf("a decision on version %d was committed over version %d", u.Version, old.Version)
		return errors.New("conflict")
	default:
		g.Committed(&raftstore.Group{Version: old.Version + 1, State: *u.State, Records: slices.Concat(old.Records, u.Records)}, u.Events)
		return nil
	}
}

type server struct {
	*rig
	addr string
	used bool
}

func (c *server) Visit(ctx context.Context, v Visit) failover.Reply {
	v.Sent()
	time.Sleep(roundTrip)
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.used {
		c.used, c.open = true, c.open+1
	}
	s := c.redis[c.addr]
	switch s.visits++; {
	case s.dead():
		return failover.Reply{Status: failover.Refused}
	case s.hung:
		c.mu.Unlock()
		defer c.mu.Lock()
		select {
		case <-ctx.Done():
		case <-time.After(v.Group.State.Settings.DownAfter + failover.Tick):
		}
		return failover.Reply{Status: failover.Silent}
	}
	reply := failover.Reply{Status: failover.Answered, Fenced: v.Term != nil, Done: v.Job.RunID == s.RunID}
	switch {
	case !reply.Done:
	case v.Job.Stamp.ID != "":
		s.Stamp, s.stamps, reply.Refusals = v.Job.Stamp, s.stamps+1, map[failover.Task]string{failover.TaskStamp: ""}
	case v.Job.Promote:
		s.Master, s.Following, s.PrevID, s.PrevEnd, s.ReplID = true, "", s.ReplID, s.Offset, c.addr
		c.done = append(c.done, "promote")
	case v.Job.Follow == failover.ParkAddr:
		s.Master, s.Following = false, failover.ParkAddr
		c.done = append(c.done, "park")
	case v.Job.Follow != "":
		s.Master, s.Following = false, v.Job.Follow
		c.done = append(c.done, "repoint")
	}
	if v.Job.Info {
		reply.Sample = c.sample(s)
	}
	return reply
}

func (c *server) sample(s *redis) *failover.Sample {
	upstream := c.redis[s.Following]
	if s.LinkUp = upstream != nil && !upstream.dead(); s.LinkUp {
		s.ReplID, s.PrevID, s.PrevEnd = upstream.ReplID, upstream.PrevID, upstream.PrevEnd
	}
	sample := s.Sample
	name, _, _ := strings.Cut(c.addr, "-")
	for _, addr := range []string{replica(name, 1), replica(name, 2)} {
		if other := c.redis[addr]; other.Following == c.addr && !other.dead() {
			sample.Replicas = append(sample.Replicas, failover.Follower{Addr: addr, Online: true, Offset: other.Offset})
		}
	}
	return &sample
}

func (c *server) Redial(context.Context, raftstore.Access) {}
func (c *server) AwaitPort(context.Context) bool           { return false }

func (c *server) Listen(ctx context.Context, _ *raftstore.Group, connected func(), _ func(redislink.Hello)) bool {
	count := func(n int) *redis {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.redis[c.addr].listeners += n
		return c.redis[c.addr]
	}
	s := count(1)
	defer count(-1)
	if s.dead() {
		return false
	}
	connected()
	select {
	case <-ctx.Done():
	case <-s.died:
	}
	return true
}

func (c *server) Close() {
	if c.used {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.used, c.open = false, c.open-1
	}
}
