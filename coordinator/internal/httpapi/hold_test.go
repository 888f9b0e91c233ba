package httpapi

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestHeldLookUps(t *testing.T) {
	const holdFor, changeAt = 500 * time.Millisecond, 20 * time.Millisecond
	hold := func(r *rig) {
		e := cache(1, "a:1")
		e.HoldUntil = time.Now().Add(holdFor)
		r.published.SetGroup(e)
	}
	switchOver := func(r *rig) { r.published.SetGroup(cache(2, "c:1")) }
	for _, c := range []struct {
		name, path string
		change     func(*rig)
		after      time.Duration
		status     int
		text       string
	}{
		{"switch", "/master", switchOver, changeAt, 200, `"addr":"c:1"`},
		{"stale", "/master?stale=true", switchOver, changeAt, 200, `"addr":"c:1"`},
		{"consistent", "/master?consistent=true", switchOver, changeAt, 200, `"addr":"c:1"`},
		{"blocking", "/master?after=0", switchOver, changeAt, 200, `"addr":"c:1"`},
		{"old master's check", "/instances/a:1/is-master", switchOver, changeAt, 503, "not the master"},
		{"new master's check", "/instances/c:1/is-master", switchOver, changeAt, 200, ""},
		{"false alarm", "/master", func(r *rig) { r.published.SetGroup(cache(1, "a:1")) }, changeAt, 200, `"addr":"a:1"`},
		{"runs out", "/master", func(*rig) {}, holdFor, 200, `"addr":"a:1"`},
		{"renewed", "/master", hold, changeAt + holdFor, 200, `"addr":"a:1"`},
		{"removed", "/master", func(r *rig) { r.published.RemoveGroup("cache") }, changeAt, 404, ""},
		{"shutdown", "/master", func(r *rig) { r.stop() }, changeAt, 503, "stopped"},
		{"status", "", switchOver, 0, 200, ""},
		{"replicas", "/replicas", switchOver, 0, 200, ""},
		{"readable", "/instances/c:1/is-readable", switchOver, 0, 200, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newRig(t)
				hold(r)
				began := time.Now()
				defer time.AfterFunc(changeAt, func() { c.change(r) }).Stop()
				r.expect(getCache+c.path, c.status, c.text)
				if took := time.Since(began); took != c.after {
					t.Errorf("answered after %s, want %s", took, c.after)
				}
				// The bubble's clock must run on until a shutdown is over, which it cannot during the clean-up.
				<-time.After(time.Second)
			})
		})
	}
}

func TestNodeThatCannotVouchHoldsNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, e, began := newRig(t), cache(1, "a:1"), time.Now()
		e.HoldUntil = began.Add(time.Second)
		r.published.SetGroup(e)
		r.published.SetInTouchUntil(time.Time{})
		if r.expect(getCache+"/master", 503, "cannot vouch"); time.Since(began) != 0 {
			t.Errorf("answered after %s", time.Since(began))
		}
	})
}
