// Package doctor audits the configuration of Redis servers. It gathers facts, changing nothing, and
// then runs checks that do no I/O.
package doctor

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/semaphore"

	"regent/coordinator/api"
	"regent/coordinator/internal/redislink"
	"regent/raftstore"
)

// concurrentServers bounds the servers whose facts this process holds. Further audits wait.
const concurrentServers = 128

var auditing = semaphore.NewWeighted(concurrentServers)

// Audit checks a group that Regent watches. It takes about a second, over which it measures the write
// rate.
func Audit(ctx context.Context, group *api.Group, access raftstore.Access, cluster api.Cluster) api.DoctorReport {
	f := &facts{group: group, access: access, cluster: cluster, watched: true}
	members := int64(min(len(group.Instances), concurrentServers))
	err := auditing.Acquire(ctx, members)
	var report api.DoctorReport
	if err == nil {
		defer auditing.Release(members)
		err = redislink.Survive(group.Master, func() error { f.gather(ctx); report = runChecks(f); return nil })
	}
	if err != nil {
		return api.DoctorReport{Findings: []api.Finding{}, Unchecked: []api.Unchecked{{Check: "all", Group: group.Name, Reason: err.Error()}}}
	}
	return report
}

// AuditServer checks one server that Regent does not watch, and contacts no other.
func AuditServer(ctx context.Context, addr string, access raftstore.Access) (api.DoctorReport, error) {
	f := &facts{group: &api.Group{Master: addr, Instances: []api.Instance{{Addr: addr}}}, access: access}
	f.gather(ctx)
	switch s := f.servers[0]; {
	case s.err != nil && !isProtected(s.err):
		return api.DoctorReport{}, api.Errorf(api.CodeRedis, "cannot audit %s: %s; check the address, the password and the TLS settings", addr, f.explain(s.err))
	case s.Info["redis_mode"] == "sentinel" || s.Info["server_mode"] == "sentinel":
		return api.DoctorReport{}, api.Errorf(api.CodeInvalid, "%s is a Sentinel or a Regent node; give the address of a Redis server that holds data", addr)
	}
	return runChecks(f), nil
}

// needs says what a check of one server cannot do without, beyond that server's INFO.
type needs int

const (
	needsConfig needs = 1 << iota
	// needsMaster marks a comparison with the master, which must have answered.
	needsMaster
	// needsPeers marks a check that means nothing for a server that takes no part in replication.
	needsPeers
)

// checks are run in this order. One has either a function for each server or one for the group.
var checks = []struct {
	name   string
	needs  needs
	server func(*checkRun, *server)
	group  func(*checkRun)
}{
	{name: "unreachable-address", group: checkAddresses},
	{name: "auth-mismatch", group: checkLogins},
	{name: "missing-permission", group: checkPermissions},
	{name: "no-stamp", group: checkStamp},
	{name: "no-failover-possible", group: checkFailover},
	{name: "cluster-mode", server: checkClusterMode},
	{name: "no-persistence", needs: needsConfig, server: checkPersistence},
	{name: "sync-delay-short", needs: needsPeers | needsConfig, server: checkSyncDelay},
	{name: "persistence-failing", server: checkSaves},
	{name: "config-not-saved", server: checkConfigFile},
	{name: "maxmemory-mismatch", needs: needsPeers | needsMaster, server: checkMemory},
	{name: "output-buffer-small", needs: needsPeers | needsConfig, server: checkOutputBuffer},
	{name: "backlog-small", needs: needsPeers, server: checkBacklog},
	{name: "repl-timeout-short", needs: needsPeers | needsConfig, server: checkReplTimeout},
	{name: "writable-replica", needs: needsPeers | needsConfig, server: checkReadOnly},
	{name: "serves-stale-data", needs: needsPeers | needsConfig, server: checkStaleData},
	{name: "tcp-nodelay-off", needs: needsPeers | needsConfig, server: checkNoDelay},
	{name: "clock-skew", needs: needsPeers | needsMaster, server: checkClock},
	{name: "old-version", server: checkAge},
	{name: "version-skew", needs: needsPeers | needsMaster, server: checkVersionSkew},
	// Last, because it looks for its cause among the other findings.
	{name: "resync-loop", group: checkResyncLoops},
}

// checkRun is the checks' view of the facts, and where they leave their results.
type checkRun struct {
	*facts
	check  string
	report api.DoctorReport
}

func runChecks(f *facts) api.DoctorReport {
	e := &checkRun{facts: f, check: "all", report: api.DoctorReport{Findings: []api.Finding{}, Unchecked: []api.Unchecked{}}}
	for _, s := range f.servers {
		if s.Quarantined {
			e.skip(s.Addr, "it is quarantined, so it is not taken for a member: %s", f.clean(s.Detail))
		} else if s.err != nil {
			e.skip(s.Addr, "INFO failed: %s", f.explain(s.err))
		}
	}
	for _, c := range checks {
		e.check = c.name
		if c.group != nil {
			c.group(e)
			continue
		}
		for _, s := range f.live() {
			if e.meets(s, c.needs) {
				c.server(e, s)
			}
		}
	}
	rank := []string{api.SeverityCritical, api.SeverityWarning, api.SeverityNote}
	slices.SortStableFunc(e.report.Findings, func(a, b api.Finding) int {
		return cmp.Compare(slices.Index(rank, a.Severity), slices.Index(rank, b.Severity))
	})
	return Shorten(e.report, groupBytes)
}

// meets reports whether the current check can be run on s, and records why not.
func (e *checkRun) meets(s *server, n needs) bool {
	switch {
	case n&needsPeers != 0 && !e.replicates(s):
	case n&needsMaster != 0 && !e.watched:
		e.skip(s.Addr, "it compares the members of a group; add the group to Regent, paused if need be, and audit that")
	case n&needsMaster != 0 && e.master() == nil:
		e.skip(s.Addr, "it needs the master, which did not answer")
	case n&needsConfig != 0 && s.config == nil:
		e.skip(s.Addr, "CONFIG GET failed: %s", e.explain(s.configErr))
	default:
		return true
	}
	return false
}

func (e *checkRun) find(severity, addr, fix, format string, args ...any) {
	e.report.Findings = append(e.report.Findings, api.Finding{
		Check: e.check, Severity: severity, Group: e.group.Name, Instance: addr,
		Message: fmt.Sprintf(format, args...), Fix: fix,
	})
}

func (e *checkRun) skip(addr, format string, args ...any) {
	if len(e.report.Unchecked) >= maxUnchecked {
		return
	}
	e.report.Unchecked = append(e.report.Unchecked, api.Unchecked{
		Check: e.check, Group: e.group.Name, Instance: addr, Reason: fmt.Sprintf(format, args...),
	})
}
