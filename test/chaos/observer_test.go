//go:build chaos && linux

package chaos

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"regent/coordinator/api"
)

// observer listens to every node for as long as the test runs, and keeps the timeline.
type observer struct {
	// names turns addresses into the names of hosts.
	names *strings.Replacer

	mu       sync.Mutex
	timeline []string
	// masters has the first answer heard for each epoch, and latest each group's highest epoch.
	masters   map[epoch]answer
	latest    map[string]uint64
	conflicts map[epoch]error
	leader    string
	term      uint64
	// ledAt is when the leader last said that it leads.
	ledAt time.Time
}

type epoch struct {
	group  string
	number uint64
}

type answer struct{ node, addr string }

func startObserver(w *world) *observer {
	o := &observer{masters: map[epoch]answer{}, latest: map[string]uint64{}, conflicts: map[epoch]error{}}
	var pairs []string
	for _, g := range w.groups {
		for _, s := range g.servers {
			pairs = append(pairs, s.Addr, s.host.name)
			o.timeline = append(o.timeline, fmt.Sprintf("%s is %s and keeps %s", s.host.name, s.Addr, s.keeps.name))
		}
	}
	o.names = strings.NewReplacer(pairs...)

	ctx := w.t.Context()
	var watchers sync.WaitGroup
	w.t.Cleanup(watchers.Wait)
	for _, n := range w.nodes {
		watchers.Go(func() { repeat(ctx, 100*time.Millisecond, func() { o.askLeader(ctx, n) }) })
		for _, g := range w.groups {
			// Stale answers count too: a node may be behind, but it may never disagree about an epoch.
			query := api.MasterQuery{Stale: true, Wait: 500 * time.Millisecond}
			watchers.Go(func() {
				repeat(ctx, 20*time.Millisecond, func() {
					if master, err := n.Client.Master(ctx, g.name, query); err == nil {
						query.After = master.Epoch
						o.heard(n.Name, master)
					}
				})
			})
		}
	}
	return o
}

func repeat(ctx context.Context, pause time.Duration, do func()) {
	for ctx.Err() == nil {
		do()
		time.Sleep(pause)
	}
}

func (o *observer) askLeader(ctx context.Context, n *node) {
	view, err := n.Client.Cluster(ctx)
	o.mu.Lock()
	defer o.mu.Unlock()
	if err != nil || view.Leader != n.Name || view.Term < o.term {
		return
	}
	if view.Term > o.term {
		o.record("    %s leads in term %d", view.Leader, view.Term)
	}
	o.leader, o.term, o.ledAt = view.Leader, view.Term, time.Now()
}

func (o *observer) heard(node string, master api.Master) {
	o.mu.Lock()
	defer o.mu.Unlock()
	e := epoch{master.Group, master.Epoch}
	first, known := o.masters[e]
	switch {
	case !known:
		o.masters[e] = answer{node, master.Addr}
		o.latest[e.group] = max(o.latest[e.group], e.number)
		o.record("    %s is the master in epoch %d, says %s", master.Addr, e.number, node)
	case first.addr != master.Addr && o.conflicts[e] == nil:
		o.conflicts[e] = fmt.Errorf("epoch %d of group %s had two masters: %s named %s, and %s named %s",
			e.number, e.group, first.node, first.addr, node, master.Addr)
		o.record("%v", o.conflicts[e])
	}
}

// master is the server of the latest epoch that any node has told of.
func (o *observer) master(g *group) *server {
	o.mu.Lock()
	defer o.mu.Unlock()
	if s := g.at(o.masters[epoch{g.name, o.latest[g.name]}].addr); s != nil {
		return s
	}
	return g.servers[0]
}

// lastLeader is the name of the node last known to lead.
func (o *observer) lastLeader() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.leader
}

// sittingLeader is the name of the node that leads now, or "".
func (o *observer) sittingLeader() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	if time.Since(o.ledAt) > downAfter {
		return ""
	}
	return o.leader
}

// note adds a line to the timeline.
func (o *observer) note(format string, args ...any) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.record(format, args...)
}

func (o *observer) record(format string, args ...any) {
	o.timeline = append(o.timeline, time.Now().Format("15:04:05.000 ")+o.names.Replace(fmt.Sprintf(format, args...)))
}

func (o *observer) timelineLength() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.timeline)
}

// changes counts the epochs heard of after each group's first, and gives the highest Raft term.
func (o *observer) changes() (masters int, term uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.masters) - len(o.latest), o.term
}
