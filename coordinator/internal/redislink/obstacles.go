package redislink

import (
	"context"
	"strings"
	"time"

	"regent/failover"
)

// This file finds what keeps a master from taking writes, where no single field of INFO says so.

const (
	// maxListedClients is the most clients whose list is searched for a write pause.
	maxListedClients = 10_000
	// relist spaces out that search while as many clients are blocked, as with workers that wait on a queue.
	relist = 3*thoroughEvery - time.Second
)

// gauges are what the last whole INFO said, for comparison with the next.
type gauges struct {
	read bool
	// oomErrors and starvedErrors count the writes that were refused with OOM and with NOREPLICAS.
	oomErrors, starvedErrors int64
	evicted, goodReplicas    int64
	writes, maxMemory        int64
	// guardDeniedAt is when the server last refused to tell its min-replicas settings.
	guardDeniedAt time.Time

	// paused is what the list of clients showed at listedAt, when blocked of them were waiting.
	listedAt time.Time
	paused   bool
	blocked  int64
}

// readObstacles completes a whole reading. changed says whether the data has changed since the last sample.
func (l *Link) readObstacles(ctx context.Context, job failover.Job, r reading, changed bool) error {
	value := func(name string) int64 { return number(field(r.text, name)) }
	errors := func(kind string) int64 { return number(subfield(field(r.text, "errorstat_"+kind), "count")) }
	g := &l.gauges
	old := *g
	g.read, g.oomErrors, g.starvedErrors = true, errors("OOM"), errors("NOREPLICAS")
	g.evicted, g.goodReplicas = value("evicted_keys"), value("min_slaves_good_slaves")
	g.writes, g.maxMemory = r.Writes, value("maxmemory")

	// Redis logs each denial, so a server that has denied it is seldom asked.
	if job.ReadGuard || r.Needs > 0 && time.Since(g.guardDeniedAt) >= time.Hour {
		if err := l.readGuard(ctx, r.Sample); err != nil {
			return err
		}
	}
	switch {
	case r.Needs == 0:
	case r.GuardRead:
		r.Needs = r.Guard
	case old.read && g.starvedErrors > old.starvedErrors && g.goodReplicas == old.goodReplicas && g.writes == old.writes:
		r.Needs = int(g.goodReplicas) + 1
	default:
		r.Needs = 1
	}
	r.Starved = g.goodReplicas < int64(r.Needs)
	if !r.Master {
		g.paused = false
		return nil
	}

	clients, maxClients := value("connected_clients"), value("maxclients")
	r.ClientsFull = maxClients > 0 && clients+value("connected_slaves") >= maxClients
	if limit := g.maxMemory; limit > 0 {
		room := limit - value("used_memory") + value("mem_not_counted_for_evict")
		evicts := field(r.text, "maxmemory_policy") != "noeviction"
		over := value("current_eviction_exceeded_time") > 0 || !evicts && room < 0
		// A writer's own buffers push a server over the limit that a probe finds just under it.
		refusing := old.read && limit == old.maxMemory && (g.oomErrors > old.oomErrors || l.last.OutOfMemory && g.writes == old.writes) && room < max(limit/100, 256<<10)
		r.OutOfMemory = (over || refusing) && (!evicts || old.read && g.evicted == old.evicted)
	}

	// A pause shows only in the clients that it holds.
	blocked := value("blocked_clients")
	switch {
	case blocked == 0:
		g.paused, g.blocked = false, 0
	case changed || job.RunID != "" || !old.read || clients > maxListedClients || time.Since(l.thoroughAt) < thoroughEvery:
	case blocked != g.blocked || g.paused || time.Since(g.listedAt) >= relist:
		list, err := l.listClients(ctx, blockedClients).text()
		if err != nil && refusal(err, l.Access) == "" {
			return err
		}
		g.paused, g.blocked, g.listedAt = holdsWrites(list, l.Access.Renames), blocked, time.Now()
	}
	return nil
}

func (l *Link) readGuard(ctx context.Context, s *failover.Sample) error {
	values, err := l.conn.do(ctx, "config", "get", "min-replicas-*").pairs()
	if said := refusal(err, l.Access); err != nil && said == "" {
		return err
	} else if unavailable(said) {
		l.gauges.guardDeniedAt = time.Now()
	}
	if count, ok := values["min-replicas-to-write"]; ok {
		s.GuardRead, s.Guard, s.GuardLag = true, int(number(count)), int(number(values["min-replicas-max-lag"]))
	}
	return nil
}

var (
	// waitsByItself has the writes in which a client may be blocked with no pause.
	waitsByItself = wordSet(`blmove blmpop blpop brpop brpoplpush bzmpop bzpopmax bzpopmin xreadgroup flushall flushdb`)
	// heldLikeWrites has the other commands that a write pause holds.
	heldLikeWrites = wordSet(`eval evalsha exec fcall function|load publish spublish`)
)

// holdsWrites reports whether a reply to CLIENT LIST has a client blocked in a command that only a pause blocks.
// Modules' commands, which have a dot in their names, may block for reasons of their own.
func holdsWrites(list string, renames map[string]string) bool {
	value := func(line, name string) string {
		_, rest, _ := strings.Cut(line, " "+name+"=")
		value, _, _ := strings.Cut(rest, " ")
		return strings.TrimSpace(value)
	}
	for line := range strings.Lines(list) {
		if strings.Contains(value(line, "flags"), "b") {
			command := value(line, "cmd")
			if heldLikeWrites[command] || isWrite(command, renames) && !waitsByItself[command] && !strings.Contains(command, ".") {
				return true
			}
		}
	}
	return false
}
