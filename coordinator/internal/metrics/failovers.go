package metrics

import (
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

var (
	failoverCount = describe("failovers_total", "The changes of master that have ended since this node started.", "group", "kind", "outcome")
	lastAt        = describe("group_last_failover_timestamp_seconds", "When the last change of master began.", "group", "kind", "cause")
	lastTook      = describe("group_last_failover_duration_seconds", "How long the last change of master took to announce the new one.", "group")
)

// failovers turns the groups' bounded histories into counters that only grow.
type failovers struct {
	published *view.View
	// since excludes what a restarted node finds in its log, which Prometheus would take for new.
	since     time.Time
	durations *prometheus.HistogramVec

	mu      sync.Mutex
	tallies map[string]*tally
}

type tally struct {
	counts  map[result]float64
	counted map[identity]bool
}

type result struct{ kind, outcome string }

// identity includes the time because ids begin again when a group is removed and added.
type identity struct {
	id      uint64
	started int64
}

func newFailovers(published *view.View, since time.Time) *failovers {
	f := &failovers{published: published, since: since}
	f.durations = prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name:    "regent_failover_duration_seconds",
		Help:    "The time from the start of a change of master to the announcement of the new one.",
		Buckets: []float64{.005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 120},
	}, []string{"kind"})
	f.durations.WithLabelValues("failover")
	f.durations.WithLabelValues("switchover")
	return f
}

// newTally starts each series at zero, without which Prometheus would miss a group's first failover.
func newTally() *tally {
	return &tally{counts: map[result]float64{
		{"failover", api.OutcomeDone}: 0, {"failover", api.OutcomeAborted}: 0,
		{"switchover", api.OutcomeDone}: 0, {"switchover", api.OutcomeAborted}: 0,
	}}
}

func (*failovers) Describe(chan<- *prometheus.Desc) {}

func (f *failovers) Collect(metrics chan<- prometheus.Metric) {
	out := sink(metrics)
	f.mu.Lock()
	defer f.mu.Unlock()
	tallies := map[string]*tally{}
	for _, e := range f.published.Groups() {
		t := f.tallies[e.Name]
		if t == nil {
			t = newTally()
		}
		tallies[e.Name] = t
		f.count(t, e.History)
		for r, n := range t.counts {
			out.put(failoverCount, prometheus.CounterValue, n, e.Name, r.kind, r.outcome)
		}
		if i := slices.IndexFunc(e.History, func(h api.Failover) bool { return h.Outcome == api.OutcomeDone }); i >= 0 {
			last := e.History[i]
			out.gauge(lastAt, float64(last.Started.UnixMilli())/1000, e.Name, last.Kind, last.Cause)
			out.gauge(lastTook, secondsToAnnounce(last), e.Name)
		}
	}
	f.tallies = tallies
	f.durations.Collect(metrics)
}

func (f *failovers) count(t *tally, history []api.Failover) {
	counted := map[identity]bool{}
	for _, h := range history {
		if h.Outcome == api.OutcomeRunning || h.Ended.Before(f.since) {
			continue
		}
		id := identity{h.ID, h.Started.UnixNano()}
		counted[id] = true
		if t.counted[id] {
			continue
		}
		t.counts[result{h.Kind, h.Outcome}]++
		if h.Outcome == api.OutcomeDone {
			f.durations.WithLabelValues(h.Kind).Observe(secondsToAnnounce(h))
		}
	}
	t.counted = counted
}

// secondsToAnnounce is never negative, though two leaders' clocks may have stamped the two ends.
func secondsToAnnounce(h api.Failover) float64 {
	end := h.Ended
	if i := slices.IndexFunc(h.Steps, func(s api.Step) bool { return s.Name == "announce" }); i >= 0 {
		end = h.Steps[i].At
	}
	return max(0, end.Sub(h.Started).Seconds())
}
