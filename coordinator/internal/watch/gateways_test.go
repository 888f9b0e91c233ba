package watch

import (
	"testing"
	"time"

	"regent/coordinator/api"
)

func TestOnlyLiveGatewaysWithWritesAreWaitedFor(t *testing.T) {
	all, began := gateways{}, time.Now()
	for i, step := range []struct {
		at     time.Duration
		report api.Gateway
		busy   int
	}{
		{0, api.Gateway{ID: "a", Listen: ":1", Sequence: 1, Held: 6}, 1},
		{0, api.Gateway{ID: "reads", ListenReads: ":2"}, 1},
		{0, api.Gateway{ID: "b", Listen: ":3"}, 2},
		{0, api.Gateway{ID: "a", Listen: ":1", Sequence: 3, Held: 7}, 1},
		{0, api.Gateway{ID: "a", Listen: ":1", Sequence: 2}, 1},
		{gatewaySilence + 1, api.Gateway{ID: "c", Listen: ":4"}, 1},
		{gatewaySilence + 1, api.Gateway{ID: "c", Listen: ":4", State: api.GatewayStopped}, 0},
	} {
		now := began.Add(step.at)
		if err := all.take(step.report, now); err != nil || all.busy(7, now) != step.busy {
			t.Errorf("step %d: %d are busy, want %d: %v", i, all.busy(7, now), step.busy, err)
		}
	}
}
