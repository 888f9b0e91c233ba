package sentinel

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

// commonRecord is what the records of masters, replicas and nodes have in common.
type commonRecord struct {
	kind, name, addr, runID string
	lastReply               time.Time
	// downSince and objectivelyDownSince raise s_down and o_down when they are set.
	downSince, objectivelyDownSince time.Time
	disconnected                    bool
	failoverState                   string
}

// fields keeps Sentinel's order. Clients read either the flag s_down or the key s-down-time, so the two
// always come together.
func (s commonRecord) fields(g *view.Entry) []string {
	var flags, times, failover []string
	if !s.downSince.IsZero() {
		flags, times = append(flags, "s_down"), append(times, "s-down-time", age(s.downSince))
	}
	if !s.objectivelyDownSince.IsZero() {
		flags, times = append(flags, "o_down"), append(times, "o-down-time", age(s.objectivelyDownSince))
	}
	flags = append(flags, s.kind)
	if s.disconnected {
		flags = append(flags, "disconnected")
	}
	if s.failoverState != "" {
		flags, failover = append(flags, "failover_in_progress"), []string{"failover-state", s.failoverState}
	}
	unanswered := "0"
	if s.disconnected {
		unanswered = age(s.lastReply)
	}
	host, port := hostPort(s.addr)
	fields := append(make([]string, 0, 48), "name", s.name, "ip", host, "port", port, "runid", s.runID,
		"flags", strings.Join(flags, ","), "link-pending-commands", "0", "link-refcount", "1")
	fields = append(fields, failover...)
	fields = append(fields, "last-ping-sent", unanswered, "last-ok-ping-reply", age(s.lastReply), "last-ping-reply", age(s.lastReply))
	fields = append(fields, times...)
	return append(fields, "down-after-milliseconds", milliseconds(g.Settings.DownAfter))
}

func reportedFields(i api.Instance, roleOnRecord string) []string {
	role := "slave"
	if cmp.Or(i.ReportedRole, roleOnRecord) == "master" {
		role = "master"
	}
	return []string{"info-refresh", age(i.LastInfo), "role-reported", role, "role-reported-time", age(i.RoleSince)}
}

func masterOf(g *view.Entry) api.Instance {
	for _, i := range g.Instances {
		if i.Addr == g.Master {
			return i
		}
	}
	return api.Instance{Addr: g.Master}
}

func masterRecord(g *view.Entry, peers int) []string {
	m := masterOf(g)
	fields := commonRecord{
		kind: "master", name: g.Name, addr: g.Master, runID: m.RunID, lastReply: m.LastReply,
		downSince: cmp.Or(m.DownSince, g.DownSince), objectivelyDownSince: g.DownSince,
		disconnected: m.State == "down", failoverState: failoverState(g.Failover),
	}.fields(g)
	return append(append(fields, reportedFields(m, "master")...),
		"config-epoch", number(g.Epoch), "num-slaves", number(len(replicasOf(g))), "num-other-sentinels", number(peers),
		"quorum", number(g.Quorum), "failover-timeout", milliseconds(g.Settings.FailoverTimeout),
		"parallel-syncs", number(g.Settings.ParallelSyncs))
}

// failoverState is empty whenever the named master takes writes: while a switchover waits for its target
// to get close, and while replicas resync afterwards. node-redis will not use a master that is flagged
// failover_in_progress.
func failoverState(f *api.Failover) string {
	switch {
	case f == nil || f.Epoch != 0 || f.Phase == "prepare":
		return ""
	case f.Phase == "park":
		return "select_slave"
	case f.Phase == "promote":
		return "wait_promotion"
	}
	return "send_slaveof_noone"
}

// replicaRecord flags an unreadable replica s_down whatever the reason, since that is the only mark
// which every client heeds.
func replicaRecord(g *view.Entry, r api.Instance) []string {
	s := commonRecord{
		kind: "slave", name: r.Addr, addr: r.Addr, runID: r.RunID, lastReply: r.LastReply,
		disconnected: r.State == "down" || r.State == "unreachable",
	}
	if !r.Readable {
		stale := time.Duration(max(r.LagMS, r.LinkDownMS)) * time.Millisecond
		s.downSince = cmp.Or(r.DownSince, time.Now().Add(-stale))
	}
	link := "err"
	if r.LinkUp {
		link = "ok"
	}
	host, port := hostPort(r.Following)
	return append(append(s.fields(g), reportedFields(r, "replica")...),
		"master-link-down-time", number(r.LinkDownMS), "master-link-status", link, "master-host", host, "master-port", port,
		"slave-priority", number(r.Priority), "slave-repl-offset", number(r.Offset), "replica-announced", "1")
}

// peerRecord has 0 for every age: gossip says only whether a node is alive.
func peerRecord(g *view.Entry, n api.Node) []string {
	s := commonRecord{kind: "sentinel", name: n.ID, addr: n.SentinelAddr, runID: n.ID, disconnected: !n.Alive}
	if !n.Alive {
		s.downSince = time.Now()
	}
	return append(s.fields(g), "last-hello-message", "0", "voted-leader", "?", "voted-leader-epoch", "0")
}

// age is in milliseconds, and 0 for something that has not happened.
func age(t time.Time) string {
	if t.IsZero() {
		return "0"
	}
	return number(max(0, time.Since(t).Milliseconds()))
}

func milliseconds(d api.Duration) string { return number(time.Duration(d).Milliseconds()) }

func number[N int | int64 | uint64](n N) string { return strconv.FormatInt(int64(n), 10) }

func lower(arg []byte) string { return strings.ToLower(string(arg)) }
