package view

import (
	"testing"
	"time"

	"regent/coordinator/api"
)

func TestANodeWhoseStateDiffersVouchesForNothing(t *testing.T) {
	later := time.Now().Add(time.Hour)
	e := &Entry{Group: &api.Group{Name: "a"}, VouchedUntil: later}
	for _, alwaysAnswer := range []bool{false, true} {
		b := New(alwaysAnswer)
		b.SetInTouchUntil(later)
		for _, self := range []api.Node{{Name: "n1", State: api.NodeDiverged, Problem: "it differs"}, {Name: "n1", State: api.NodeOK, Alive: true}} {
			b.SetCluster(api.Cluster{Node: "n1", Leader: "n2", Nodes: []api.Node{self}})
			if b.Vouches(e) != self.Alive || b.Vouches(nil) != self.Alive || b.InTouch() != self.Alive || b.Unready() != self.Problem {
				t.Errorf("%s, always-answer %t: vouches %t, unready %q", self.State, alwaysAnswer, b.Vouches(e), b.Unready())
			}
		}
	}
}

func TestAnUndecidedEpochNeedsProbesEvenWithAlwaysAnswer(t *testing.T) {
	b, e := New(true), &Entry{Group: &api.Group{Name: "a"}}
	if b.SetUndecided([]string{"a"}); b.Vouches(e) {
		t.Error("it vouches with no evidence")
	}
	if e.VouchedUntil = time.Now().Add(time.Hour); !b.Vouches(e) {
		t.Error("it ignores its probes")
	}
}
