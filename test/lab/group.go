package lab

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// Group is a master with its replicas. The fields keep the roles that the servers started with.
type Group struct {
	Master   *Redis
	Replicas []*Redis

	t       testing.TB
	options []RedisOption
}

// StartGroup starts a master and its replicas, all with the same options, and waits until every link
// carries writes.
func StartGroup(t testing.TB, replicas int, options ...RedisOption) *Group {
	t.Helper()
	g := &Group{Master: StartRedis(t, options...), t: t, options: options}
	for range replicas {
		g.startReplica(nil)
	}
	g.awaitLinks()
	return g
}

// AddReplica starts one more replica of g.Master, with the group's options and these, and waits for its
// link.
func (g *Group) AddReplica(options ...RedisOption) *Redis {
	g.t.Helper()
	r := g.startReplica(options)
	g.awaitLink(r)
	return r
}

func (g *Group) startReplica(options []RedisOption) *Redis {
	g.t.Helper()
	r := StartRedis(g.t, slices.Concat(g.options, []RedisOption{ReplicaOf(g.Master.Addr)}, options)...)
	g.Replicas = append(g.Replicas, r)
	return r
}

func (g *Group) awaitLinks() {
	g.t.Helper()
	for _, r := range g.Replicas {
		g.awaitLink(r)
	}
}

// awaitLink also waits for the master's side. After a diskless sync, the master sends nothing until the
// replica's next acknowledgement, which would take up to a second if it were not asked for.
func (g *Group) awaitLink(r *Redis) {
	g.t.Helper()
	Eventually(g.t, "the link of "+r.Addr, func() error { return r.Has("master_link_status", "up") })
	Eventually(g.t, "the master to have its replicas online", func() error {
		info, err := g.Master.TryInfo()
		for i := range info.Int("connected_slaves") {
			if line := info[fmt.Sprint("slave", i)]; !strings.Contains(line, "state=online") {
				return fmt.Errorf("it lists %s", line)
			}
		}
		return err
	})
	r.acknowledge()
	r.CatchUp(g.Master)
}

// acknowledge makes a replica report its offset now. The command has no reply, so PING follows it.
func (r *Redis) acknowledge() {
	conn, err := Dial(r.DirectAddr, Patience)
	if err != nil {
		return
	}
	defer conn.Close()
	if r.options.password != "" {
		_, _ = conn.Do("AUTH", r.options.password)
	}
	_ = conn.Send("REPLCONF", "GETACK", "*")
	_, _ = conn.Do("PING")
}

// All is the master and then the replicas.
func (g *Group) All() []*Redis { return append([]*Redis{g.Master}, g.Replicas...) }

// At is the member with that address. Any other address fails the test.
func (g *Group) At(addr string) *Redis {
	g.t.Helper()
	for _, r := range g.All() {
		if r.Addr == addr {
			return r
		}
	}
	g.t.Fatalf("%q is no member of the group that started under %s", addr, g.Master.Addr)
	return nil
}

// Except is every member but those given.
func (g *Group) Except(these ...*Redis) []*Redis {
	return slices.DeleteFunc(g.All(), func(r *Redis) bool { return slices.Contains(these, r) })
}

// CatchUp waits until every replica has what g.Master holds now.
func (g *Group) CatchUp() {
	g.t.Helper()
	for _, r := range g.Replicas {
		r.CatchUp(g.Master)
	}
}
