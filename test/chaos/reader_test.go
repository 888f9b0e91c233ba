//go:build chaos && linux

package chaos

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"regent/test/lab"
)

const readInterval = 100 * time.Millisecond

// startReaders keeps the ledgers up to date with what each server holds, and with whether a leader reaches it.
func (w *world) startReaders() {
	ctx := w.t.Context()
	var readers sync.WaitGroup
	w.t.Cleanup(readers.Wait)
	readers.Go(func() { repeat(ctx, readInterval/4, w.recordReach) })
	for _, g := range w.groups {
		g.note = w.note
		for _, s := range g.servers {
			readers.Go(func() { repeat(ctx, readInterval, func() { g.refresh(s) }) })
		}
	}
}

func (w *world) recordReach() {
	leader := w.ableLeader()
	for _, g := range w.groups {
		for _, s := range g.servers {
			g.reached(s.holder, leader != nil && s.Awake() && w.net.clear(leader.host, s.host), time.Now())
		}
	}
}

// ableLeader is the node that leads, if the faults leave it a majority.
func (w *world) ableLeader() *node {
	name := w.sittingLeader()
	for _, leader := range w.nodes {
		backs := func(n *node) bool { return n != leader && n.Awake() && w.net.clear(leader.host, n.host) }
		if leader.Name == name && leader.Awake() && slices.ContainsFunc(w.nodes, backs) {
			return leader
		}
	}
	return nil
}

// refresh reads the servers, and reports whether all of them answered.
func (g *group) refresh(servers ...*server) bool {
	all := true
	for _, s := range servers {
		s.steady.Lock()
		all = g.read(s) && all
		s.steady.Unlock()
	}
	return all
}

// read enters what a server holds into the ledger. The caller holds s.steady.
func (g *group) read(s *server) bool {
	// Regent drops the clients of a server that changes role.
	for try := 0; try < 2 && s.Awake(); try++ {
		r, err := takeReading(s.Redis)
		if err != nil {
			continue
		}
		if o := g.record(s.holder, r); o != nil {
			g.note("    %s. It lost %s", o, describe(o.dropped))
		}
		return true
	}
	return false
}

func takeReading(s *lab.Redis) (reading, error) {
	ctx, r := context.Background(), reading{began: time.Now()}
	pipe := s.Client.Pipeline()
	data, replication, commands := pipe.Get(ctx, writesKey), pipe.Info(ctx, "replication"), pipe.Info(ctx, "commandstats")
	_, _ = pipe.Exec(ctx)
	if err := data.Err(); err != nil && !errors.Is(err, redis.Nil) {
		return r, err
	}
	if replication.Val() == "" || commands.Val() == "" {
		return r, errors.New("INFO was not answered")
	}
	info := lab.Info{}
	for line := range strings.Lines(replication.Val() + commands.Val()) {
		field, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		info[field] = value
	}
	r.at, r.held, r.upstream = time.Now(), bitmap(data.Val()), info.Upstream()
	r.linked = info["master_link_status"] == "up" || r.upstream == "" && strings.Contains(replication.Val(), "state=online")
	_, _ = fmt.Sscanf(info["cmdstat_replicaof"], "calls=%d", &r.orders)
	return r, nil
}
