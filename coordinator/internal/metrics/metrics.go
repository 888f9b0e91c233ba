// Package metrics shows a node's View to Prometheus. Everything is worked out when it is scraped, so
// a node that nobody scrapes pays nothing.
package metrics

import (
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

// Metrics is one node's registry.
type Metrics struct {
	registry *prometheus.Registry
}

// New returns the metrics of the view, with those of the Go runtime and the process.
func New(published *view.View, version string) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		&state{published: published, version: version},
		newFailovers(published, time.Now()),
	)
	return &Metrics{registry: registry}
}

// CountGossip adds the bytes that the node has sent as gossip, which change too often for the view.
func (m *Metrics) CountGossip(sent func() uint64) *Metrics {
	opts := prometheus.CounterOpts{Name: "regent_gossip_sent_bytes_total", Help: "The bytes that this node has sent in gossip packets."}
	m.registry.MustRegister(prometheus.NewCounterFunc(opts, func() float64 { return float64(sent()) }))
	return m
}

// Handler serves a scrape.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: 4})
}

// A Redis server's label is addr, because Prometheus keeps instance for the node that it scraped.
var (
	buildInfo        = describe("build_info", "The release that this node runs.", "version")
	inTouch          = describe("in_touch", "Whether this node is up to date with a leader.")
	isLeader         = describe("raft_is_leader", "Whether this node leads.")
	ready            = describe("ready", "Whether this node votes and is up to date with a leader, as /readyz says.")
	hasLeader        = describe("raft_has_leader", "Whether this node knows of a leader.")
	term             = describe("raft_term", "The Raft term, which grows with each election.")
	commitIndex      = describe("raft_commit_index", "The last log entry that this node knows to be committed.")
	appliedIndex     = describe("raft_applied_index", "The last log entry that this node has applied.")
	voters           = describe("cluster_voters", "The nodes that have a vote.")
	votersAlive      = describe("cluster_voters_alive", "The voters that take part.")
	failureTolerance = describe("cluster_failure_tolerance", "How many more voters may fail with every group still able to fail over.")
	nodeAlive        = describe("node_alive", "Whether a coordinator replicates and its state agrees; without a leader, whether it answers.", "node")
	nodeState        = describe("node_state", "1 for the state that a coordinator is in, and 0 for the others.", "node", "state")
	repairs          = describe("state_repairs_total", "How often this node, as the leader, has replaced another's state.")
	groupCount       = describe("groups", "The groups that this node watches.")

	groupState       = describe("group_state", "1 for the state that a group is in, and 0 for the others.", "group", "state")
	groupMaster      = describe("group_master", "The master on record.", "group", "addr")
	groupEpoch       = describe("group_epoch", "A number that grows each time the master changes.", "group")
	groupPaused      = describe("group_paused", "Whether automatic changes are off.", "group")
	groupVouched     = describe("group_vouched", "Whether this node answers look-ups for a group.", "group")
	groupQuorum      = describe("group_quorum", "The voters that must find the master down.", "group")
	groupVerdicts    = describe("group_down_verdicts", "The nodes that find the master down.", "group")
	groupDiagnosis   = describe("group_diagnosis", "1 while a diagnosis holds.", "group", "diagnosis", "severity", "addr")
	replicaCount     = describe("group_replicas", "The replicas on record.", "group")
	readableCount    = describe("group_readable_replicas", "The replicas that are fit to read from.", "group")
	promotableCount  = describe("group_promotable_replicas", "The replicas that a failover could choose now.", "group")
	instanceUp       = describe("instance_up", "Whether this node gets answers from a server.", "group", "addr")
	instanceOffset   = describe("instance_offset_bytes", "A server's replication offset.", "group", "addr")
	instanceInSync   = describe("instance_in_sync", "Whether a server is in the in-sync set.", "group", "addr")
	replicaLinkUp    = describe("replica_link_up", "Whether a replica reports its link as up.", "group", "addr")
	replicaReadable  = describe("replica_readable", "Whether a replica is fit to read from.", "group", "addr")
	replicaLagBytes  = describe("replica_lag_bytes", "The master's offset less the replica's.", "group", "addr")
	replicaLagPeriod = describe("replica_lag_seconds", "The age of the oldest master offset that a replica has not reached.", "group", "addr")
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("regent_"+name, help, labels, nil)
}

type sink chan<- prometheus.Metric

// put mends labels that are not UTF-8, which a Redis server can report and Prometheus refuses.
func (s sink) put(desc *prometheus.Desc, kind prometheus.ValueType, value float64, labels ...string) {
	for i, label := range labels {
		labels[i] = strings.ToValidUTF8(label, "\ufffd")
	}
	s <- prometheus.MustNewConstMetric(desc, kind, value, labels...)
}

func (s sink) gauge(desc *prometheus.Desc, value float64, labels ...string) {
	s.put(desc, prometheus.GaugeValue, value, labels...)
}

func (s sink) flag(desc *prometheus.Desc, holds bool, labels ...string) {
	value := 0.0
	if holds {
		value = 1
	}
	s.gauge(desc, value, labels...)
}

// state collects what holds now.
type state struct {
	published *view.View
	version   string
}

// Describe names nothing, which the registry takes as a collector whose series come and go.
func (*state) Describe(chan<- *prometheus.Desc) {}

func (s *state) Collect(metrics chan<- prometheus.Metric) {
	out := sink(metrics)
	out.gauge(buildInfo, 1, s.version)
	out.flag(inTouch, s.published.InTouch())
	out.flag(ready, s.published.Unready() == "")
	collectCluster(out, s.published.Cluster())
	entries := s.published.Groups()
	out.gauge(groupCount, float64(len(entries)))
	for _, e := range entries {
		out.flag(groupVouched, s.published.Vouches(e), e.Name)
		collectGroup(out, e.Group)
		collectInstances(out, e.Group)
	}
}

func collectCluster(out sink, c api.Cluster) {
	out.flag(hasLeader, c.Leader != "")
	out.flag(isLeader, c.Leader != "" && c.Leader == c.Node)
	out.gauge(term, float64(c.Term))
	out.gauge(commitIndex, float64(c.CommitIndex))
	out.gauge(appliedIndex, float64(c.AppliedIndex))
	out.gauge(failureTolerance, float64(c.FailureTolerance))
	out.gauge(voters, count(c.Nodes, func(n api.Node) bool { return n.Voter }))
	out.put(repairs, prometheus.CounterValue, float64(c.Repairs))
	out.gauge(votersAlive, count(c.Nodes, func(n api.Node) bool { return n.Voter && n.Alive }))
	for _, n := range c.Nodes {
		out.flag(nodeAlive, n.Alive, n.Name)
		for _, state := range []string{api.NodeOK, api.NodeImpaired, api.NodeBehind, api.NodeDiverged, api.NodeUnreachable, api.NodeDown} {
			out.flag(nodeState, n.State == state, n.Name, state)
		}
	}
}

func collectGroup(out sink, g *api.Group) {
	for _, name := range []string{api.StateHealthy, api.StateDegraded, api.StateDown, api.StateFailingOver, api.StateUnknown} {
		out.flag(groupState, g.State == name, g.Name, name)
	}
	out.gauge(groupMaster, 1, g.Name, g.Master)
	out.gauge(groupEpoch, float64(g.Epoch), g.Name)
	out.flag(groupPaused, g.Paused, g.Name)
	out.gauge(groupQuorum, float64(g.Quorum), g.Name)
	out.gauge(groupVerdicts, count(g.Verdicts, func(v api.Verdict) bool { return v.Down || v.Refused }), g.Name)
	seen := map[api.Diagnosis]bool{}
	for _, d := range g.Diagnoses {
		if d.Message = ""; !seen[d] {
			seen[d] = true
			out.gauge(groupDiagnosis, 1, g.Name, d.Name, d.Severity, d.Instance)
		}
	}
}

func collectInstances(out sink, g *api.Group) {
	out.gauge(replicaCount, count(g.Instances, func(i api.Instance) bool { return i.Addr != g.Master }), g.Name)
	out.gauge(readableCount, count(g.Instances, func(i api.Instance) bool { return i.Addr != g.Master && i.Readable }), g.Name)
	out.gauge(promotableCount, count(g.Instances, func(i api.Instance) bool { return i.Addr != g.Master && i.Promotable }), g.Name)
	for _, i := range g.Instances {
		out.flag(instanceUp, i.State != "down" && i.State != "unreachable" && i.State != "unknown", g.Name, i.Addr)
		out.gauge(instanceOffset, float64(i.Offset), g.Name, i.Addr)
		out.flag(instanceInSync, i.InSync, g.Name, i.Addr)
		if i.Addr != g.Master {
			out.flag(replicaLinkUp, i.LinkUp, g.Name, i.Addr)
			out.flag(replicaReadable, i.Readable, g.Name, i.Addr)
			out.gauge(replicaLagBytes, float64(i.LagBytes), g.Name, i.Addr)
			out.gauge(replicaLagPeriod, float64(i.LagMS)/1000, g.Name, i.Addr)
		}
	}
}

func count[T any](list []T, holds func(T) bool) (n float64) {
	for _, item := range list {
		if holds(item) {
			n++
		}
	}
	return n
}
