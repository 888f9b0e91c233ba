package httpapi

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

const getCache = "GET /v1/groups/cache"

func TestLookUps(t *testing.T) {
	r := newRig(t)
	r.expect(getCache+"/master", 200, `{"group":"cache","addr":"a:1","host":"a","port":1,"epoch":1,"state":"healthy"}`)
	r.expect("GET /v1/groups/nope/master", 404, "no group")
	for query, want := range map[string]string{
		"": "[::1]:2 c:1", "?max-lag=500ms": "[::1]:2", "?max-lag=1ms": "", "?fallback=master": "[::1]:2 c:1",
		"?max-lag=1ms&fallback=master": "a:1", "?all=true": "[::1]:2 c:1 d:1",
	} {
		var list api.ReplicaList
		if err := json.Unmarshal([]byte(r.expect(getCache+"/replicas"+query, 200, `"replicas":[`).body), &list); err != nil {
			t.Fatal(err)
		}
		var got []string
		for _, i := range list.Replicas {
			got = append(got, i.Addr)
		}
		if strings.Join(got, " ") != want {
			t.Errorf("replicas%s: got %q, want %q", query, got, want)
		}
	}
	for check, status := range map[string]int{
		"a:1/is-master": 200, "c:1/is-master": 503, "x:1/is-master": 404,
		"c:1/is-readable": 200, "[::1]:2/is-readable": 200, "d:1/is-readable": 503, "a:1/is-readable": 503,
		"c:1/is-readable?max-lag=100ms": 503, "a:1/is-readable?fallback=master": 503,
		"a:1/is-readable?fallback=master&max-lag=1ms": 200,
	} {
		r.expect(getCache+"/instances/"+check, status, "")
	}

	odd := cache(1, "[::1]:2")
	odd.Name = "a/b?<é>"
	r.published.SetGroup(odd)
	r.expect("GET /v1/groups/a%2Fb%3F%3C%C3%A9%3E/master", 200, `"host":"::1","port":2`)
}

func TestLookUpsNeedANodeThatVouches(t *testing.T) {
	r := newRig(t)
	r.published.SetInTouchUntil(time.Time{})
	for _, path := range []string{"/master", "/replicas", "/instances/a:1/is-master", "/instances/c:1/is-readable"} {
		r.expect(getCache+path, 503, "cannot vouch")
		r.expect(getCache+path+"?stale=true", 200, "")
	}
	r.expect("GET /v1/groups/nope/master", 503, "out of touch")
	r.expect("GET /v1/groups/nope/master?stale=true", 404, "")
	r.expect(getCache, 200, "")
	r.expect("GET /healthz", 200, "")
	r.expect("GET /readyz", 503, "not ready")

	e := cache(1, "a:1")
	e.VouchedUntil = time.Now().Add(time.Hour)
	r.published.SetGroup(e)
	r.expect(getCache+"/master", 200, "")
	r.ops.behave(errors.New("no leader"), 0)
	r.expect(getCache+"/master?consistent=true", 503, "no leader")

	r.published.SetInTouchUntil(time.Now().Add(time.Hour))
	r.expect("GET /readyz", 200, "")
	r.published.SetGroup(&view.Entry{Group: e.Group, Unverified: true})
	r.expect(getCache+"/master", 503, "restored")
}

func TestBlockingLookUp(t *testing.T) {
	const changeAt = 50 * time.Second
	switchOver := func(r *rig) { r.published.SetGroup(cache(2, "c:1")) }
	loseTouch := func(r *rig) { r.published.SetInTouchUntil(time.Time{}) }
	for _, c := range []struct {
		name, query string
		change      func(*rig)
		after       time.Duration
		status      int
		text        string
	}{
		{"already changed", "after=0", switchOver, 0, 200, `"epoch":1`},
		{"switch", "after=1&wait=5m", switchOver, changeAt, 200, `"addr":"c:1"`},
		{"default wait", "after=1", switchOver, defaultWait, 200, `"epoch":1`},
		{"node behind the client", "after=2&wait=5m", switchOver, 5 * time.Minute, 200, `"epoch":2`},
		{"removed", "after=1&wait=5m", func(r *rig) { r.published.RemoveGroup("cache") }, changeAt, 404, ""},
		{"stops vouching", "after=1&wait=5m", loseTouch, changeAt, 503, "cannot vouch"},
		{"stale", "after=1&wait=5m&stale=true", loseTouch, 5 * time.Minute, 200, `"epoch":1`},
		{"shutdown", "after=1&wait=5m", func(r *rig) { r.stop() }, changeAt, 503, "stopped"},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t)
				began := time.Now()
				defer time.AfterFunc(changeAt, func() { c.change(r) }).Stop()
				r.expect(getCache+"/master?"+c.query, c.status, c.text)
				if late := time.Since(began) - c.after; late < 0 || late > pollEvery {
					t.Errorf("answered after %s, want %s", time.Since(began), c.after)
				}
				time.Sleep(time.Second)
			})
		})
	}
}

// The waiters use no connections of their own, which keeps 5,000 of them cheap under the race detector.
func TestAllWaitersHearOfASwitchThoughOneNeverReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const waiters = 5000
		s := &server{Options: Options{View: view.New(true)}}
		withSecrets(t, "", "")(&s.Options)
		s.View.SetGroup(cache(1, "a:1"))
		handler := s.handler()
		var heard atomic.Int64
		var all sync.WaitGroup
		wait := func(w io.Writer) {
			handler.ServeHTTP(writerReply{w}, httptest.NewRequest("GET", "http://localhost/v1/groups/cache/master?after=1", http.NoBody))
		}
		unread, stuck := io.Pipe()
		all.Go(func() { wait(stuck) })
		synctest.Wait()
		for range waiters {
			all.Go(func() {
				var body strings.Builder
				if wait(&body); strings.Contains(body.String(), `"epoch":2`) {
					heard.Add(1)
				}
			})
		}
		synctest.Wait()
		s.View.SetGroup(cache(2, "c:1"))
		time.Sleep(2 * turnLimit)
		if heard.Load() != waiters {
			t.Errorf("%d of %d heard", heard.Load(), waiters)
		}
		unread.Close()
		all.Wait()
		if len(s.queues.waiting) != 0 {
			t.Errorf("%d queues are left", len(s.queues.waiting))
		}
	})
}

type writerReply struct{ io.Writer }

func (writerReply) Header() http.Header              { return http.Header{} }
func (writerReply) WriteHeader(int)                  {}
func (writerReply) SetWriteDeadline(time.Time) error { return nil }

func BenchmarkMasterLookUp(b *testing.B) {
	s := &server{Options: Options{View: view.New(true)}}
	withSecrets(b, "token", "")(&s.Options)
	s.View.SetGroup(cache(1, "a:1"))
	handler, request := s.handler(), httptest.NewRequest("GET", "/v1/groups/cache/master", http.NoBody)
	b.ReportAllocs()
	for b.Loop() {
		handler.ServeHTTP(writerReply{io.Discard}, request)
	}
}
