// Package standin serves groups of simulated Redis 7 servers from the calling process, so that a benchmark can
// measure Regent without the cost of thousands of redis-server processes.
//
// A server has real sockets on loopback. Replication between the servers of a group happens in memory, with
// Redis's rules for roles, replication ids and offsets. Only what Regent does in a failover after a crash is
// simulated. Anything else, such as an unknown command or a full resync, fails the test.
package standin

import (
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"regent/test/lab"
)

// PingPeriod is the default of Redis's repl-ping-replica-period.
const PingPeriod = 10 * time.Second

// Group is a master with two replicas. The fields keep the roles that the servers started with.
type Group struct {
	Master   *Server
	Replicas []*Server

	t          testing.TB
	pingPeriod time.Duration
	running    sync.WaitGroup

	// mu guards every server of the group, so a write reaches the replicas before anyone can look.
	mu       sync.Mutex
	nextPing time.Time
}

// StartGroup runs a group until the test ends. It begins as a real one is after its first full syncs: linked and
// empty. A master pings its replicas every pingPeriod, which moves the offsets.
func StartGroup(t testing.TB, pingPeriod time.Duration) *Group {
	t.Helper()
	g := &Group{t: t, pingPeriod: pingPeriod, nextPing: time.Now().Add(pingPeriod)}
	g.Master = g.newServer()
	g.Replicas = []*Server{g.newServer(), g.newServer()}
	for _, r := range g.Replicas {
		r.following, r.upstream, r.replID = g.Master.Addr, g.Master, g.Master.replID
		g.Master.replicas = append(g.Master.replicas, r)
		g.Master.fullSyncs++
	}
	t.Cleanup(func() {
		for _, s := range g.All() {
			s.Kill()
		}
		g.running.Wait()
	})
	for _, s := range g.All() {
		g.running.Go(s.accept)
	}
	return g
}

func (g *Group) newServer() *Server {
	g.t.Helper()
	addr := lab.Addr(g.t)
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		g.t.Fatal(err)
	}
	return &Server{
		Addr: addr, group: g, listener: listener, runID: newID(), started: time.Now(),
		replication: replication{replID: newID(), prevID: noID, secondOffset: -1},
		keys:        map[string]string{}, calls: map[string]int{},
	}
}

// All is the master and then the replicas.
func (g *Group) All() []*Server { return append([]*Server{g.Master}, g.Replicas...) }

// Repointed reports whether one of the first replicas is now a master, with the other linked to it.
func (g *Group) Repointed() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.ContainsFunc(g.Replicas, func(r *Server) bool { return len(r.replicas) > 0 })
}

// sendDuePings is called before anything reads or moves an offset, which spares each group a timer.
func (g *Group) sendDuePings() {
	for ; time.Now().After(g.nextPing); g.nextPing = g.nextPing.Add(g.pingPeriod) {
		for _, s := range g.All() {
			if len(s.replicas) > 0 {
				s.propagate("ping")
			}
		}
	}
}
