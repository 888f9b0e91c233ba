//go:build chaos && linux

package chaos

import (
	"crypto/rand"
	"fmt"
	"slices"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// downAfter is short, so that many faults outlast it and many do not.
const downAfter = 500 * time.Millisecond

// world is three coordinators and some groups, each process on a host of its own, with their writers.
type world struct {
	t       *testing.T
	net     *network
	cluster *lab.Cluster
	nodes   []*node
	groups  []*group
	// office is the host of the writers that look the master up.
	office *host
	*observer
}

type node struct {
	*lab.Node
	host *host
}

type group struct {
	name    string
	servers []*server
	writers []*lab.Writer
	// victim is the server last killed, until its copy of the data has been replaced.
	victim *server
}

type server struct {
	*lab.Redis
	host *host
	// keeps is what survives a kill.
	keeps persistence
}

type persistence struct {
	name   string
	config []string
}

// A killed process loses nothing that it has written, so no fsync is needed. With everysec, Redis would
// put writes off while one ran.
var (
	keepsRDB     = persistence{"its snapshot", []string{"save 2 1"}}
	keepsAOF     = persistence{"its append-only file", []string{"appendonly yes", "appendfsync no"}}
	keepsNothing = persistence{"nothing", nil}
)

// newWorld starts a healthy group of each size.
func newWorld(t *testing.T, minAcks int, sizes ...int) *world {
	w := &world{t: t, net: newNetwork(t)}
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
	for i, size := range sizes {
		w.groups = append(w.groups, w.startGroup(i, size, minAcks))
	}
	w.observer = startObserver(w)
	for _, g := range w.groups {
		w.cluster.Healthy(g.name, len(g.servers)-1)
		w.startWriters(g)
	}
	return w
}

func (w *world) startGroup(index, size, minAcks int) *group {
	g := &group{name: string(rune('a' + index))}
	for i := range size {
		s := &server{host: w.net.addHost(fmt.Sprint(g.name, i+1)), keeps: []persistence{keepsRDB, keepsAOF, keepsNothing}[(index+i)%3]}
		options := []lab.RedisOption{lab.OnHost(s.host.Host), lab.Config(s.keeps.config...)}
		if i > 0 {
			options = append(options, lab.ReplicaOf(g.servers[0].Addr))
		}
		// The last of a larger group is preferred, so that failovers also go through a catch-up.
		if i == 3 {
			options = append(options, lab.Config("replica-priority 50"))
		}
		s.Redis = lab.StartRedis(w.t, options...)
		g.servers = append(g.servers, s)
	}
	for _, s := range g.servers[1:] {
		s.CatchUp(g.servers[0].Redis)
	}
	settings := api.SettingsPatch{DownAfter: lab.Duration(downAfter), MinAcks: &minAcks}
	w.cluster.Define(g.name, api.GroupSpec{Addr: g.servers[0].Addr, SettingsPatch: settings})
	return g
}

// startWriters puts a writer beside each server, which shares its partitions and writes to it whenever
// it will take a write, whatever the coordinators say. One more, in the office, asks each node in turn.
func (w *world) startWriters(g *group) {
	start := func(from *host, lookup func() (string, error)) {
		g.writers = append(g.writers, lab.StartWriter(w.t, lab.WriterConfig{
			Wait: 1, Interval: 10 * time.Millisecond, Timeout: time.Second, Dial: from.dial,
			Lookup: func() (string, error) {
				// Most writers are turned away most of the time, and must not spin.
				time.Sleep(30 * time.Millisecond)
				return lookup()
			},
		}))
	}
	asked := 0
	start(w.office, func() (string, error) {
		asked++
		conn, err := w.office.dial(w.nodes[asked%len(w.nodes)].SentinelAddr, downAfter)
		if err != nil {
			return "", err
		}
		defer conn.Close()
		return lab.NewConn(conn, downAfter).MasterAddr(g.name)
	})
	for _, s := range g.servers {
		start(s.host, lab.Always(s.Addr))
	}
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
