package fleet

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"regent/coordinator/internal/locality"
	"regent/coordinator/internal/view"
	"regent/failover"
	"regent/raftstore"
)

// After a cold start, the election can outlast the hold that a node took on finding the master in doubt.
func TestLookUpsAreHeldAfreshWhenTheNodeGetsInTouch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		published := view.New(false)
		f := New(published, new(locality.Machines), slog.New(slog.DiscardHandler))
		state := failover.NewGroup("cache", failover.DefaultSettings(), "127.0.0.1:1")
		state.Tip = "history"
		f.Applied("cache", &raftstore.Group{Version: 1, State: state}, nil)
		expect := func(when string, vouches, held bool) {
			t.Helper()
			if e := published.Group("cache"); published.Vouches(e) != vouches || e.Held() != held {
				t.Fatalf("%s: the node vouches: %t, and holds look-ups: %t", when, published.Vouches(e), e.Held())
			}
		}
		expect("at the start", false, true)
		time.Sleep(600 * time.Millisecond)
		expect("during the election", false, false)
		f.Current(time.Now())
		expect("after the election", true, true)
		time.Sleep(600 * time.Millisecond)
		f.Current(time.Now())
		expect("while it stays in touch", true, false)
	})
}
