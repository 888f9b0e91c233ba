package hooks

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
	"regent/test/lab"
)

// The tests that write scripts are not parallel: a file that is open for writing while another test
// forks cannot be executed.

var switched = api.Event{
	Type: "+switch-master", Group: "cache", Epoch: 2, From: "127.0.0.1:7001", To: "[::1]:7002", Payload: "cache 127.0.0.1 7001 ::1 7002",
}

// script returns a program that adds a line of its arguments to path+".out", and then runs body.
func script(t *testing.T, body string) string {
	path := filepath.Join(t.TempDir(), "a hook")
	text := "#!/bin/sh\necho \"$(printf '<%s>' \"$@\")\" >> \"$0.out\"\n" + body + "\n"
	if err := os.WriteFile(path, []byte(text), 0o700); err != nil {
		t.Fatal(err)
	}
	return path
}

func read(path string) string {
	text, _ := os.ReadFile(path)
	return string(text)
}

type rig struct {
	*Runner
	t   *testing.T
	log string
}

func newRig(t *testing.T, hooks ...Hook) *rig {
	published := view.New(false)
	published.SetCluster(api.Cluster{Node: "n1", Leader: "n1"})
	published.SetInTouchUntil(time.Now().Add(time.Hour))
	published.Events.Publish(switched) // What came before New runs nothing.
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { log.Close() })
	r, err := New(hooks, published, slog.New(slog.NewTextHandler(log, nil)))
	if err != nil {
		t.Fatal(err)
	}
	r.scripts.retryDelay = 100 * time.Microsecond
	for _, w := range r.webhooks {
		w.retryDelay = time.Millisecond
	}
	return &rig{Runner: r, t: t, log: log.Name()}
}

// publish shows each switch before it tells of it, as a node does.
func (r *rig) publish(events ...api.Event) {
	for _, e := range events {
		if e.Type == "+switch-master" {
			r.published.SetGroup(&view.Entry{Group: &api.Group{Name: e.Group, Master: e.To, Epoch: e.Epoch}})
		}
		r.published.Events.Publish(e)
	}
}

func (r *rig) run(events ...api.Event) {
	r.publish(events...)
	done := make(chan struct{})
	go func() {
		r.Run(r.t.Context())
		close(done)
	}()
	r.t.Cleanup(func() { <-done })
}

// expectCalls waits until the script has had exactly these calls, in any order, and no job is left.
func (r *rig) expectCalls(script string, want ...string) {
	r.t.Helper()
	slices.Sort(want)
	lab.Eventually(r.t, "the script's calls", func() error {
		left := len(r.Pending())
		got := strings.Split(strings.TrimSpace(read(script+".out")), "\n")
		if slices.Sort(got); left > 0 || !slices.Equal(got, want) {
			return fmt.Errorf("got %q with %d jobs left, want %q", got, left, want)
		}
		return nil
	})
}

func (r *rig) expectEvent(kind, payload string) (found api.Event) {
	r.t.Helper()
	lab.Eventually(r.t, kind, func() error {
		events, _, _ := r.published.Events.After(0)
		for _, found = range events {
			if found.Type == kind && strings.HasPrefix(found.Payload, payload) {
				return nil
			}
		}
		return fmt.Errorf("got %v, want the payload %q", events, payload)
	})
	return found
}

func TestScriptsGetSentinelsArguments(t *testing.T) {
	notify, reconfig := script(t, ""), script(t, "")
	r := newRig(t, Hook{Group: "cache", NotificationScript: notify}, Hook{ClientReconfigScript: reconfig})
	r.run(
		api.Event{Type: "+sdown", Group: "other", Payload: "master other"},
		api.Event{Type: "+slave", Group: "cache", Payload: "slave"},
		api.Event{Type: "+sdown", Group: "cache", Payload: "$(true); * `x`"},
		switched,
	)
	r.expectCalls(notify, "<+sdown><$(true); * `x`>", "<+switch-master><cache 127.0.0.1 7001 ::1 7002>")
	r.expectCalls(reconfig, "<cache><leader><start><127.0.0.1><7001><::1><7002>")
}

func TestOnlyTheLeaderOfAFailoverIsToldSo(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct {
		leader      bool
		cause, want string
	}{{true, "manual", "leader"}, {false, "crash", "observer"}, {true, "outside", "observer"}} {
		r.published.SetGroup(&view.Entry{Group: &api.Group{Name: "cache", Paused: true}, History: []api.Failover{{Epoch: 2, Cause: c.cause}}})
		if got := r.role(switched, c.leader); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestSecretsStayOutOfTheEnvironment(t *testing.T) {
	for _, name := range []string{"REGENT_SECRET", "REGENT_TOKEN", "REGENT_ADDR", "PAGER_KEY"} {
		t.Setenv(name, "x")
	}
	notify := script(t, `echo "$REGENT_SECRET,$REGENT_TOKEN,$REGENT_ADDR,$PAGER_KEY" > "$0.out"`)
	r := newRig(t, Hook{NotificationScript: notify})
	r.run(switched)
	r.expectCalls(notify, ",,x,x")
}

func TestExitStatusDecidesOnRetries(t *testing.T) {
	for _, c := range []struct {
		body, outcome string
		runs          int
	}{{"exit 1", "0 1", maxRuns}, {"exit 2", "0 2", 1}, {"kill -9 $$", "9 0", maxRuns}} {
		notify := script(t, c.body)
		r := newRig(t, Hook{NotificationScript: notify})
		r.run(api.Event{Type: "+odown", Payload: "p"})
		r.expectEvent("-script-error", notify+" "+c.outcome)
		r.expectCalls(notify, slices.Repeat([]string{"<+odown><p>"}, c.runs)...)
	}
}

func TestTimeLimitEndsTheScriptAndItsChildren(t *testing.T) {
	notify := script(t, `[ -s "$0.child" ] && exit 0; sleep 600 & echo $! > "$0.child"; wait`)
	r := newRig(t, Hook{NotificationScript: notify})
	r.scripts.timeLimit = 500 * time.Millisecond
	r.run(switched)
	r.expectEvent("-script-timeout", notify+" ")
	lab.Eventually(t, "the child has ended and the retry has succeeded", func() error {
		pid, err := strconv.Atoi(strings.TrimSpace(read(notify + ".child")))
		if err != nil {
			return err
		}
		alive := syscall.Kill(pid, 0) == nil && !strings.Contains(read(fmt.Sprintf("/proc/%d/stat", pid)), ") Z ")
		if calls := strings.Count(read(notify+".out"), "\n"); alive || calls < 2 || len(r.Pending()) > 0 {
			return fmt.Errorf("child alive: %v, after %d calls", alive, calls)
		}
		return nil
	})
}

func TestQueueIsBoundedAndKeepsReconfigJobs(t *testing.T) {
	r := newRig(t)
	s := r.scripts
	for i := range maxRunning + 1 {
		s.notify("early", api.Event{Payload: fmt.Sprint(i)})
	}
	running, _ := s.takeDue()
	if len(running) != maxRunning {
		t.Fatalf("%d jobs start at once", len(running))
	}
	const groups = 1000
	for i := range groups {
		r.publish(api.Event{Type: "+switch-master", Group: fmt.Sprint(i), To: "c:3"})
		s.reconfigure("reconfig", fmt.Sprint(i), move{from: "a:1", to: "b:2"})
		s.reconfigure("reconfig", fmt.Sprint(i), move{from: "b:2", to: "c:3"})
		s.notify("flood", api.Event{Payload: fmt.Sprint(i)})
	}
	jobs := s.pending()
	if len(jobs) != maxQueued+groups || !jobs[maxRunning-1].Running || jobs[maxRunning].Argv[0] != "reconfig" || jobs[len(jobs)-1].Argv[2] != "999" {
		t.Fatalf("got %d jobs, the first waiting one %v", len(jobs), jobs[maxRunning].Argv)
	}
	if due, _ := s.takeDue(); len(due) != 0 {
		t.Fatalf("%d more jobs start", len(due))
	}
	s.finish(running[0], nil)
	if due, _ := s.takeDue(); len(due) != 1 || due[0].Argv[0] != "reconfig" {
		t.Fatalf("the free place goes to %v", due)
	}
}

func TestReconfigIsNotRetriedForAReplacedMaster(t *testing.T) {
	reconfig := script(t, `[ "$7" = 7003 ]`)
	r := newRig(t, Hook{ClientReconfigScript: reconfig})
	r.scripts.retryDelay = time.Hour
	r.run(switched)
	lab.Eventually(t, "a retry is waiting", func() error {
		if jobs := r.Pending(); len(jobs) != 1 || time.Until(jobs[0].At) < time.Minute {
			return fmt.Errorf("got %v", jobs)
		}
		return nil
	})
	r.publish(api.Event{Type: "+switch-master", Group: "cache", From: "b:7002", To: "c:7003"})
	r.expectCalls(reconfig, "<cache><leader><start><127.0.0.1><7001><::1><7002>", "<cache><leader><start><b><7002><c><7003>")
}

func TestBadHooksAreRefused(t *testing.T) {
	plain := script(t, "")
	if err := os.Chmod(plain, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, h := range []Hook{
		{NotificationScript: plain}, {NotificationScript: "sh"}, {ClientReconfigScript: t.TempDir()},
		{Webhook: "ftp://localhost/s3cret"}, {Webhook: "http:///s3cret"}, {Webhook: "http://a b/s3cret"},
	} {
		if _, err := New([]Hook{h}, view.New(false), slog.Default()); err == nil || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%+v: got %v", h, err)
		}
	}
}

func TestWebhookRetriesAndKeepsTheOrder(t *testing.T) {
	var requests atomic.Int32
	received := make(chan notice, 16)
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		var n notice
		if err := json.NewDecoder(req.Body).Decode(&n); err != nil || req.Header.Get("Content-Type") != "application/json" {
			t.Errorf("not JSON: %v", err)
		}
		received <- n
		if requests.Add(1) == 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
		} else if n.Type == "redirected" {
			http.Redirect(w, req, "/elsewhere", http.StatusTemporaryRedirect)
		}
	}))
	defer receiver.Close()
	newRig(t, Hook{Webhook: receiver.URL}, Hook{Group: "cache", Webhook: receiver.URL}).run(switched, api.Event{Type: "redirected"}, api.Event{Type: "last"})
	for _, want := range []string{"+switch-master", "+switch-master", "redirected", "last"} {
		select {
		case n := <-received:
			if n.Type != want || n.Node != "n1" || !n.Leader {
				t.Fatalf("got %+v, want %s from the leader n1", n, want)
			}
		case <-time.After(lab.Patience):
			t.Fatalf("%s never came", want)
		}
	}
}

func TestWebhookURLStaysOutOfTheLog(t *testing.T) {
	r := newRig(t, Hook{Webhook: "http://user:s3cret@" + lab.Addr(t) + "/s3cret?key=s3cret"})
	r.run(switched)
	lab.Eventually(t, "the failure is logged", func() error {
		if log := read(r.log); !strings.Contains(log, "tries=5") || strings.Contains(log, "s3cret") {
			return fmt.Errorf("the log is %q", log)
		}
		return nil
	})
}

func TestFullWebhookQueueLosesItsOldest(t *testing.T) {
	w, err := newWebhook("http://localhost", slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	for id := range uint64(webhookQueue + 1) {
		w.add(notice{Event: api.Event{ID: id + 1}})
	}
	if oldest := <-w.queue; oldest.ID != 2 {
		t.Fatalf("the oldest is %d", oldest.ID)
	}
}

func TestWebhookQueueIsBoundedInBytes(t *testing.T) {
	w, err := newWebhook("http://localhost", slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	long := strings.Repeat("x", webhookQueueBytes/4)
	for id := range uint64(100) {
		w.add(notice{Event: api.Event{ID: id + 1, Message: long}})
	}
	if oldest := <-w.queue; oldest.ID != 97 {
		t.Fatalf("the oldest is %d", oldest.ID)
	}
}

func TestWebhooksReplyIsBounded(t *testing.T) {
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/header" {
			w.Header().Set("Long", strings.Repeat("x", 1<<20))
		}
		for chunk := make([]byte, 4096); ; {
			if _, err := w.Write(chunk); err != nil {
				return
			}
		}
	}))
	defer receiver.Close()
	for path, want := range map[string]string{"/header": "exceeded 65536 bytes", "/body": "<nil>"} {
		w, err := newWebhook(receiver.URL+path, slog.New(slog.DiscardHandler))
		if err != nil {
			t.Fatal(err)
		}
		w.client.Timeout = 0 // Only the bound may end the endless body.
		if _, err := w.post(t.Context(), notice{}); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %s", path, err, want)
		}
	}
}
