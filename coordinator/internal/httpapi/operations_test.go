package httpapi

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

func TestOperations(t *testing.T) {
	r := newRig(t)
	const group = `"name":"cache"`
	for _, c := range []struct {
		request    string
		status     int
		text, call string
	}{
		{`PUT /v1/groups/cache {"addr":"a:1","paused":true}`, 201, group, `AddGroup["cache",{"addr":"a:1","paused":true}]`},
		{`PUT /v1/groups/cache {"addr":"a:1","down_after":"1s"}`, 200, group, `AddGroup["cache",{"addr":"a:1","down_after":"1s"}]`},
		{`PATCH /v1/groups/cache {"min_acks":0}`, 200, group, `SetGroup["cache",{"min_acks":0}]`},
		{"DELETE /v1/groups/cache", 204, "", `RemoveGroup["cache"]`},
		{"POST /v1/groups/cache/pause", 200, group, `PauseGroup["cache",true]`},
		{"POST /v1/groups/cache/resume", 200, group, `PauseGroup["cache",false]`},
		{"POST /v1/groups/cache/failover", 200, `"outcome":"done"`, `Failover["cache",{}]`},
		{`POST /v1/groups/cache/failover {"to":"c:1","dry_run":true}`, 200, "", `Failover["cache",{"to":"c:1","dry_run":true}]`},
		{"POST /v1/groups/cache/instances/[::1]:2/drain", 200, group, `ChangeInstance["cache","[::1]:2","drain"]`},
		{"GET /v1/groups/cache/doctor", 200, `{"findings":[],"unchecked":[]}`, `Doctor["cache"]`},
		{"GET /v1/doctor", 200, "", `Doctor[""]`},
		{"GET /v1/groups/cache/master?consistent=true", 200, "", "Syncnull"},
		{"DELETE /v1/cluster/nodes/n2", 204, "", `RemoveNode["n2"]`},
		{`POST /v1/cluster/transfer {"to":"n2"}`, 200, `"nodes"`, `TransferLeadership["n2"]`},
		{"GET /v1/cluster/backup", 200, "\x00state", "Backupnull"},
		{"POST /v1/cluster/restore " + strings.Repeat("x", 1<<20), 200, `{"groups":[]}`, "Restore[1048576]"},
		{"GET /v1/groups", 200, `{"groups":[{` + group, ""},
		{"GET /metrics", 200, "regent_groups 1", ""},
	} {
		r.expect(c.request, c.status, c.text)
		if got := r.ops.drain(); got != c.call {
			t.Errorf("%.60s called %s, want %s", c.request, got, c.call)
		}
	}
}

func TestBadRequestsChangeNothing(t *testing.T) {
	r := newRig(t)
	const put = "PUT /v1/groups/cache "
	for request, text := range map[string]string{
		put:                                       "address of any member",
		put + `{"addr":"a"}`:                      "HOST:PORT",
		put + `{"addr":"a:1","down-after":"1s"}`:  "down_after, failover_timeout",
		put + `{"addr":"a:1","down_after":1000}`:  "down_after must be a duration",
		put + `{"addr":"a:1","down_after":"1ms"}`: "from 100ms",
		put + `{"addr":"a:1","quorum":1.5}`:       "whole number",
		put + `{"addr":"a:1","password":hunter2}`: "not valid JSON",
		put + `{"addr":"a:1"} {}`:                 "at byte 16",
		put + `null`:                              "JSON object",
		`PUT /v1/groups/a%20b {"addr":"a:1"}`:     "cannot name a group",
		`PATCH /v1/groups/cache {"min_acks":-1}`:  "min-acks",
		// Were either of these ignored, a rehearsal would be a real failover.
		`POST /v1/groups/cache/failover {"dryrun":true}`: "dry_run",
		"POST /v1/groups/cache/failover?dry_run=true":    "takes none",
		getCache + "/master?after=x":                     "whole number",
		getCache + "/master?after=1&wait=30":             "with a unit",
		getCache + "/master?after=1&wait=2h":             "at most 1h",
		getCache + "/master?wait=1s":                     "needs after",
		getCache + "/master?stale=maybe":                 "true or false",
		getCache + "/master?stale&consistent":            "contradict",
		getCache + "/replicas?max_lag=1s":                "max-lag",
		getCache + "/replicas?fallback=yes":              "give master",
		"GET /v1/events?after=-1":                        "whole number",
		"POST /v1/cluster/restore":                       "empty",
	} {
		if a := r.expect(request, 400, text); strings.Contains(a.body, "hunter2") {
			t.Errorf("the reply repeats a password: %s", a.body)
		}
	}
	large := put + strings.Repeat(" ", maxBodyBytes+1)
	r.expect(large, 413, "256 KiB")
	r.expect(large, 413, "256 KiB", "Transfer-Encoding: chunked")
	r.expect("GET /v2/groups", 404, "openapi.yaml")
	r.expect("GET /page/..%2Fopenapi.yaml", 404, "")
	if a := r.expect("GET /v1/groups/cache/failover", 405, "use POST"); a.header.Get("Allow") != "POST" {
		t.Errorf("Allow is %q", a.header.Get("Allow"))
	}
	if calls := r.ops.drain(); calls != "" {
		t.Errorf("called %s", calls)
	}
}

func TestRefusalsGetAFittingStatus(t *testing.T) {
	r := newRig(t)
	for err, status := range map[error]int{
		api.Errorf(api.CodeNotFound, "x"):                           404,
		fmt.Errorf("wrapped: %w", api.Errorf(api.CodeRefused, "x")): 409,
		api.Errorf(api.CodeRedis, "x"):                              422,
		api.Errorf(api.CodeUnavailable, "x"):                        503,
		context.DeadlineExceeded:                                    504,
		errors.New("x"):                                             500,
	} {
		r.ops.behave(err, 0)
		r.expect("POST /v1/groups/cache/failover", status, "")
	}
}

func TestSlowOperationOutlastsTheTimeOuts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.ops.behave(nil, 10*requestTimeout)
		r.expect("POST /v1/groups/cache/failover {}", 200, "done")
		r.expect("DELETE /v1/groups/cache", 204, "")
		r.expect(`POST /v1/groups/cache/verify {"sample":1}`, 200, `{"progress":{"done":0,"total":1}}`+"\n"+`{"report":{"group":"cache"`)
	})
}

func TestVerifyFailsByStatusOrByLine(t *testing.T) {
	r := newRig(t)
	r.ops.behave(api.Errorf(api.CodeRedis, "gone"), 0)
	r.expect("POST /v1/groups/cache/verify", 422, "gone")
	r.expect(`POST /v1/groups/cache/verify {"sample":1}`, 200, "}\n"+`{"error":{"code":"redis","message":"gone"}}`)
}

func TestHistoryIsNewestFirst(t *testing.T) {
	r := newRig(t)
	r.expect("GET /v1/history", 200, `{"failovers":[]}`)
	for name, ids := range map[string][]int64{"x": {3, 1}, "y": {4, 2}} {
		e := &view.Entry{Group: &api.Group{Name: name}}
		for _, id := range ids {
			e.History = append(e.History, api.Failover{ID: uint64(id), Started: time.Unix(id, 0)})
		}
		r.published.SetGroup(e)
	}
	for path, want := range map[string]string{"/v1/history": "4321", "/v1/history?limit=3": "432", "/v1/groups/x/history": "31"} {
		got := ""
		for _, match := range regexp.MustCompile(`"id":(\d)`).FindAllStringSubmatch(r.expect("GET "+path, 200, "").body, -1) {
			got += match[1]
		}
		if got != want {
			t.Errorf("%s gives %s, want %s", path, got, want)
		}
	}
	r.expect("GET /v1/groups/nope/history", 404, "")
}
