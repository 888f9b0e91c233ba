package cluster

import (
	"errors"
	"testing"

	"regent/raftstore"
)

func BenchmarkThreeNodes(b *testing.B) {
	nodes := startNodes(b, 3)
	leader, term, ctx := nodes[0], nodes[0].leadership(), b.Context()
	commit := func(name string) error {
		u := creation(name)
		if g := leader.group(name); g != nil {
			u = raftstore.Update{Name: name, Version: g.Version, State: &g.State}
		}
		return leader.Commit(ctx, term, u)
	}
	for _, bench := range []struct {
		name string
		run  func() error
	}{
		{"commit", func() error { return commit("a") }},
		{"commit-and-spread", func() error { defer leader.Spread(ctx); return commit("a") }},
		{"100-commits", func() error { return errors.Join(each(groupNames(100), commit)...) }},
		{"verify-leader", func() error { return leader.VerifyLeader(ctx, term) }},
		{"sync-on-follower", func() error { return nodes[1].Sync(ctx) }},
	} {
		b.Run(bench.name, func(b *testing.B) {
			for b.Loop() {
				must(b, bench.run())
			}
		})
	}
}
