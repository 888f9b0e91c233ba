//go:build chaos && linux

package chaos

import (
	"crypto/rand"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

const (
	// downAfter is short, so that many faults outlast it and many do not. So is failoverTimeout.
	downAfter       = 500 * time.Millisecond
	failoverTimeout = 3 * time.Second
	// syncDelay is the least repl-diskless-sync-delay that gives Regent time to stop a replica.
	syncDelay = "2"
	// replTimeout is how many seconds a replica waits for a sync from a host that has since been reset.
	replTimeout = "15"
)

// terms are the settings that decide what a group is promised.
type terms struct {
	minAcks      int
	maxLoss      time.Duration
	maxLossBytes int
}

// tightTerms has bounds that a second or two of writes exceed.
func tightTerms(minAcks int) terms { return terms{minAcks, 2 * time.Second, 4 << 10} }

// defaultTerms has the bounds of a group that sets none.
func defaultTerms(minAcks int) terms { return terms{minAcks, 10 * time.Second, 1 << 20} }

func (t terms) settings() api.SettingsPatch {
	patch := api.SettingsPatch{DownAfter: lab.Duration(downAfter), FailoverTimeout: lab.Duration(failoverTimeout), MinAcks: &t.minAcks}
	if t != defaultTerms(t.minAcks) {
		patch.MaxLoss, patch.MaxLossBytes = new(api.DurationLimit(t.maxLoss)), new(api.SizeLimit(t.maxLossBytes))
	}
	return patch
}

// world is three coordinators and some groups, each process on a host of its own, with their writers.
type world struct {
	t       *testing.T
	net     *network
	cluster *lab.Cluster
	nodes   []*node
	groups  []*group
	// gateways is empty if the writers go straight to the servers.
	gateways []*gateway
	// office is the host of the writers that look the master up.
	office *host
	// examiner is a server on no host, which loads copies of the others' files.
	examiner *lab.Redis
	*observer
}

type node struct {
	*lab.Node
	host *host
}

type group struct {
	name    string
	servers []*server
	// A group has writers, whose writes go into the ledger, or the gateways' clients, whose go into the history.
	writers []*writer
	clients []*client
	history history
	// rushUntil is when the clients take up their pauses again, in Unix nanoseconds.
	rushUntil atomic.Int64
	*ledger
	// note adds a line to the timeline.
	note func(format string, args ...any)
}

type server struct {
	*lab.Redis
	host *host
	// keeps is what survives a kill.
	keeps persistence
	// holder is its page in the group's ledger.
	holder *holder
	// steady is held through each reading and each start, freeze and end, so that no reading spans two lives.
	steady sync.Mutex
}

type persistence struct {
	name   string
	config []string
}

// A killed process loses nothing that it has written, so no fsync is needed: a power cut is made by
// truncating the file. A server that saves nothing still has the snapshot of its last full sync.
var (
	keepsRDB     = persistence{"its snapshot", []string{"save 2 1"}}
	keepsAOF     = persistence{"its append-only file", []string{"appendonly yes", "appendfsync no"}}
	keepsNothing = persistence{"no file of its own", nil}
)

// newWorld starts a healthy group for each list of servers, and its writers.
func newWorld(t *testing.T, terms terms, groups ...[]persistence) *world {
	w := newIdleWorld(t, terms, groups...)
	for _, g := range w.groups {
		w.startWriters(g)
	}
	return w
}

func newIdleWorld(t *testing.T, terms terms, groups ...[]persistence) *world {
	w := &world{t: t, net: newNetwork(t)}
	w.examiner = lab.StartRedis(t)
	w.examiner.Kill()
	w.office = w.net.addHost("office")
	var places []lab.Host
	for i := range 3 {
		w.nodes = append(w.nodes, &node{host: w.net.addHost(fmt.Sprint("n", i+1))})
		places = append(places, w.nodes[i].host.Host)
	}
	w.cluster = lab.StartCluster(t, 3, lab.OnHosts(places...), lab.Secret(rand.Text()))
	for i, n := range w.nodes {
		n.Node = w.cluster.Nodes[i]
	}
	for i, servers := range groups {
		w.groups = append(w.groups, w.startGroup(string(rune('a'+i)), servers, terms))
	}
	w.observer = startObserver(w)
	for _, g := range w.groups {
		w.cluster.Healthy(g.name, len(g.servers)-1)
		g.allRecovered()
	}
	w.startReaders()
	return w
}

func (w *world) startGroup(name string, servers []persistence, terms terms) *group {
	g := &group{name: name, ledger: &ledger{terms: terms}}
	for i, keeps := range servers {
		s := &server{host: w.net.addHost(fmt.Sprint(g.name, i+1)), keeps: keeps}
		options := []lab.RedisOption{lab.OnHost(s.host.Host), lab.Config(s.keeps.config...), lab.Config("repl-timeout " + replTimeout)}
		if i > 0 {
			options = append(options, lab.ReplicaOf(g.servers[0].Addr))
		}
		// The last of a larger group is preferred, so that failovers also go through a catch-up.
		if i == 3 {
			options = append(options, lab.Config("replica-priority 50"))
		}
		s.Redis = lab.StartRedis(w.t, options...)
		s.holder = g.addHolder(s.host.name, s.Addr)
		g.started(s.holder, s.bootUpstream(), time.Now())
		g.servers = append(g.servers, s)
	}
	for _, s := range g.servers[1:] {
		s.CatchUp(g.servers[0].Redis)
	}
	// The first syncs need no delay.
	for _, s := range g.servers {
		s.Do("CONFIG", "SET", "repl-diskless-sync-delay", syncDelay)
		s.Do("CONFIG", "REWRITE")
	}
	w.cluster.Define(g.name, api.GroupSpec{Addr: g.servers[0].Addr, SettingsPatch: terms.settings()})
	return g
}

// at is the server with that address, or nil.
func (g *group) at(addr string) *server {
	if i := slices.IndexFunc(g.servers, func(s *server) bool { return s.Addr == addr }); i >= 0 {
		return g.servers[i]
	}
	return nil
}

func (g *group) except(s *server) []*server {
	return slices.DeleteFunc(slices.Clone(g.servers), func(other *server) bool { return other == s })
}

func (g *group) hosts() (hosts []*host) {
	for _, s := range g.servers {
		hosts = append(hosts, s.host)
	}
	return hosts
}

func (w *world) nodeHosts() (hosts []*host) {
	for _, n := range w.nodes {
		hosts = append(hosts, n.host)
	}
	return hosts
}
