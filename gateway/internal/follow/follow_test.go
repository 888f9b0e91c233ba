package follow

import (
	"testing"
	"testing/synctest"
	"time"

	"regent/coordinator/api"
)

func TestRouteNeverGoesBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var taken bool
		f := New(&Follower{Route: func(api.Route) { taken = true }})
		for i, step := range []struct {
			after   time.Duration
			node    int
			cluster string
			version uint64
			want    bool
		}{
			{0, 1, "a", 5, true},
			{0, 0, "a", 5, false},
			{0, 2, "a", 6, true},
			{0, 2, "a", 6, true},
			{0, 0, "b", 9, false},
			{time.Minute, 1, "a", 5, false},
			{0, 1, "a", 6, true},
			{time.Minute, 0, "b", 1, true},
		} {
			time.Sleep(step.after)
			taken = false
			if f.take(step.node, api.Route{Cluster: step.cluster, Version: step.version}); taken != step.want {
				t.Errorf("step %d: taken is %t", i, taken)
			}
		}
	})
}
