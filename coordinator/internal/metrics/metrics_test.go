package metrics

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

// expect scrapes, and wants each text at the start of a line, or at the start of none if it begins with !.
func expect(t *testing.T, m *Metrics, texts ...string) {
	t.Helper()
	w := httptest.NewRecorder()
	m.Handler().ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for _, text := range texts {
		text, absent := strings.CutPrefix(text, "!")
		if strings.Contains(w.Body.String(), "\n"+text) == absent {
			t.Fatalf("%s: present should be %t in\n%s", text, !absent, w.Body)
		}
	}
	if _, err := m.registry.Gather(); err != nil {
		t.Error(err)
	}
}

func TestState(t *testing.T) {
	published := view.New(false)
	m := New(published, "1.2.3")
	expect(t, m, "regent_in_touch 0", "regent_raft_is_leader 0", "regent_groups 0", "go_goroutines ", "process_open_fds ")

	published.SetInTouchUntil(time.Now().Add(time.Hour))
	published.SetCluster(api.Cluster{Node: "n1", Leader: "n1", Term: 4, Nodes: []api.Node{{Name: "n1", Voter: true, Alive: true}, {Name: "n2"}}})
	twice := api.Diagnosis{Name: "replica-down", Severity: "warning", Instance: "b:1"}
	published.SetGroup(&view.Entry{Group: &api.Group{
		Name: `a"}\`, Master: "a:1", State: api.StateDegraded, Diagnoses: []api.Diagnosis{twice, twice},
		Instances: []api.Instance{
			{Addr: "a:1", State: "ok", InSync: true},
			{Addr: "b:1", State: "down"},
			{Addr: "c\xff\n:1", State: "ok", Readable: true, LagMS: 1500},
		},
	}})
	const group = `group="a\"}\\"`
	expect(t, m, `regent_build_info{version="1.2.3"} 1`, "regent_raft_is_leader 1", "regent_raft_term 4",
		"regent_cluster_voters 1", `regent_node_alive{node="n2"} 0`,
		`regent_group_state{`+group+`,state="degraded"} 1`, `regent_group_state{`+group+`,state="healthy"} 0`,
		`regent_group_diagnosis{addr="b:1",diagnosis="replica-down",`+group+`,severity="warning"} 1`,
		`regent_group_replicas{`+group+`} 2`, `regent_group_readable_replicas{`+group+`} 1`,
		`regent_instance_in_sync{addr="a:1",`+group+`} 1`, `regent_instance_in_sync{addr="b:1",`+group+`} 0`,
		`regent_instance_up{addr="b:1",`+group+`} 0`, `!regent_replica_lag_bytes{addr="a:1"`,
		"regent_replica_lag_seconds{addr=\"c\ufffd\\n:1\","+group+"} 1.5")

	published.RemoveGroup(`a"}\`)
	expect(t, m, "!regent_group_state", "!regent_failovers_total")
}

func TestFailoversAreCountedOnceAndOnlyGrow(t *testing.T) {
	published := view.New(false)
	m := New(published, "")
	record := func(id uint64, outcome string, started time.Time) api.Failover {
		return api.Failover{ID: id, Kind: "failover", Cause: "crash", Outcome: outcome, Started: started, Ended: started.Add(time.Second),
			Steps: []api.Step{{Name: "announce", At: started.Add(20 * time.Millisecond)}}}
	}
	show := func(history ...api.Failover) {
		published.SetGroup(&view.Entry{Group: &api.Group{Name: "g"}, History: history})
	}
	const done = `regent_failovers_total{group="g",kind="failover",outcome="done"} `
	now := time.Now()

	beforeStart := record(1, api.OutcomeDone, now.Add(-time.Hour))
	show(record(2, api.OutcomeRunning, now), beforeStart)
	expect(t, m, done+"0", `regent_group_last_failover_duration_seconds{group="g"} 0.02`)
	show(record(2, api.OutcomeDone, now), beforeStart)
	expect(t, m, done+"1")
	expect(t, m, done+"1")
	show(record(4, api.OutcomeAborted, now), record(3, api.OutcomeDone, now))
	expect(t, m, done+"2", `regent_failovers_total{group="g",kind="failover",outcome="aborted"} 1`,
		`regent_failover_duration_seconds_bucket{kind="failover",le="0.01"} 0`,
		`regent_failover_duration_seconds_bucket{kind="failover",le="0.025"} 2`)
}
