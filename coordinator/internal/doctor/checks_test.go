package doctor

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
)

// These faults take another version, host or clock, or lie in Regent's own state. They are planted in
// facts that were gathered from a sound group.
func TestFaultsInTheFacts(t *testing.T) {
	t.Parallel()
	p := admit(t)
	base := p.gather()
	master, replica := p.master.Addr, p.replica.Addr
	shift := func(s *server, d time.Duration) {
		s.Info["server_time_usec"] = strconv.FormatInt(s.Int("server_time_usec")+d.Microseconds(), 10)
	}
	versions := func(m, r *server, field, masters, replicas string) { m.Info[field], r.Info[field] = masters, replicas }

	for name, c := range map[string]struct {
		plant                                func(f *facts, m, r *server)
		check, severity, instance, text, fix string
	}{
		"clock ahead":       {func(_ *facts, _, r *server) { shift(r, time.Minute) }, "clock-skew", warning, replica, "ahead of", "set-ntp"},
		"clock behind":      {func(_ *facts, m, _ *server) { shift(m, time.Minute) }, "clock-skew", warning, replica, "behind", "set-ntp"},
		"3.0":               {func(_ *facts, m, r *server) { versions(m, r, "redis_version", "3.0.7", "3.0.7") }, "old-version", critical, replica, "expired keys", "upgrade"},
		"5.0":               {func(_ *facts, m, r *server) { versions(m, r, "redis_version", "5.0.14", "5.0.14") }, "old-version", warning, master, "needs Redis 6.2", "EXPIREAT"},
		"6.2":               {func(_ *facts, m, r *server) { versions(m, r, "redis_version", "6.2.14", "6.2.14") }, "old-version", note, master, "drift", "EXPIREAT"},
		"6.2 and the stamp": {func(_ *facts, m, r *server) { versions(m, r, "redis_version", "6.2.14", "6.2.14") }, "no-stamp", warning, replica, "no functions", "--stamp=false"},
		"stamp refused": {func(_ *facts, m, _ *server) {
			m.Cannot = map[string]string{"stamp": "ERR Function regent_stamp already exists"}
		},
			"no-stamp", warning, master, "already exists", "remove the cause"},
		"empty restart in 1 s": {func(_ *facts, m, _ *server) { m.config["save"], m.config["repl-diskless-sync-delay"] = "", "1" },
			"no-persistence", critical, master, "repl-diskless-sync-delay 1", "repl-diskless-sync-delay 5"},
		"a replica that is no member cuts the delay short": {func(_ *facts, m, _ *server) {
			m.config["save"], m.config["repl-diskless-sync-max-replicas"], m.Info["connected_slaves"] = "", "2", "2"
		}, "no-persistence", critical, master, "max-replicas 2", "repl-diskless-sync-max-replicas 0"},
		"one replica cuts the delay short": {func(_ *facts, m, _ *server) { m.config["save"], m.config["repl-diskless-sync-max-replicas"] = "", "1" },
			"no-persistence", critical, master, "in under 2 s", "repl-diskless-sync-max-replicas 0"},
		"Redis's backlog on Valkey 8": {func(_ *facts, m, _ *server) {
			m.Info["valkey_version"], m.Info["repl_backlog_size"] = "8.0.1", "1048576"
		},
			"backlog-small", warning, master, "default of 10 MiB", "repl-backlog-size 10mb"},
		"absurd numbers": {func(_ *facts, m, _ *server) { m.config["client-output-buffer-limit"] = "slave 9000000000000000000 1 1" },
			"output-buffer-small", warning, master, "far below", "client-output-buffer-limit"},
		"a module": {func(_ *facts, m, _ *server) { m.Info["module"] = "name=search" }, "config-not-saved", note, master, "load twice", "--rewrite-config on"},
		"a fix beside a module": {func(_ *facts, m, _ *server) { m.Info["module"], m.config["replica-read-only"] = "name=search", "no" },
			"writable-replica", warning, master, "read-only", "replica-read-only yes && " + editByHand},
		"a fix with rewrites off": {func(f *facts, m, _ *server) {
			f.group.Settings.RewriteConfig, m.config["replica-read-only"] = "off", "no"
		},
			"writable-replica", warning, master, "read-only", "replica-read-only yes && " + editByHand},
		"users without an aclfile": {func(f *facts, m, _ *server) { f.group.Settings.RewriteConfig, f.access.User = "auto", "regent" },
			"config-not-saved", note, master, "a second time", "aclfile"},
		"no FAILOVER": {func(_ *facts, m, _ *server) { m.refused["FAILOVER"] = denied }, "missing-permission", warning, master, "stuck", "+failover"},
		"no leader":   {func(f *facts, _, _ *server) { f.cluster.Leader = "" }, "no-failover-possible", critical, "", "no leader", "cluster members"},
		"a coordinator that runs and does not replicate": {func(f *facts, _, _ *server) {
			f.cluster.Nodes[1].Alive, f.cluster.Nodes[1].State, f.cluster.Nodes[1].Problem = false, "behind", "it stores nothing"
		}, "no-failover-possible", warning, "", "2 of 3", "cluster members"},
		"a coordinator with a problem": {func(f *facts, _, _ *server) { f.cluster.Nodes[1].Problem = "its disk is full" },
			"no-failover-possible", warning, "", "n2 has a problem: its disk is full", "cluster members"},
		"older replica": {func(_ *facts, m, r *server) { versions(m, r, "redis_version", "7.10.0", "7.9.9") },
			"version-skew", warning, replica, "unable to load", "Redis 7.10.0"},
		"older patch": {func(_ *facts, m, r *server) { versions(m, r, "redis_version", "7.2.5", "7.2.4") }, "version-skew", note, replica, "bugs", "7.2.5"},
		"newer replica": {func(_ *facts, m, r *server) { versions(m, r, "redis_version", "7.0.15", "7.2.4") },
			"version-skew", note, replica, "once it is promoted", "7.2.4"},
		"older Valkey": {func(_ *facts, m, r *server) { versions(m, r, "valkey_version", "9.0.0", "8.1.0") }, "version-skew", warning, replica, "Valkey 8.1.0", "Valkey 9.0.0"},
		"Valkey under Redis 7.4": {func(_ *facts, m, r *server) {
			versions(m, r, "redis_version", "7.4.1", "7.2.4")
			r.Info["valkey_version"] = "8.1.0"
		}, "version-skew", warning, replica, "unable to load", "Redis 7.4.1"},
		"small host": {func(_ *facts, m, r *server) { versions(m, r, "total_system_memory", "8000000000", "1000") }, "maxmemory-mismatch", warning, replica, "its host has", "move"},
		"much data":  {func(_ *facts, m, _ *server) { m.Info["used_memory"] = "21474836480" }, "repl-timeout-short", warning, replica, "20 GiB", "repl-timeout 408"},
		"AOF rewrite": {func(_ *facts, m, _ *server) { m.Info["aof_enabled"], m.Info["aof_last_bgrewrite_status"] = "1", "err" },
			"persistence-failing", warning, master, "rewrite", "BGREWRITEAOF"},
		"slow fsync": {func(_ *facts, m, _ *server) { m.Info["aof_delayed_fsync"] = "1" }, "persistence-failing", warning, master, "fsync", "faster disk"},
		"plain replication to TLS": {func(f *facts, _, _ *server) { f.access.TLS, f.access.TLSCAFile = true, "my ca.pem" },
			"auth-mismatch", critical, master, "tls-replication", "--tls --cacert 'my ca.pem' CONFIG SET tls-replication yes"},
		"protected on all interfaces": {func(f *facts, m, _ *server) {
			m.config["bind"], m.config["protected-mode"], f.cluster.Nodes[0].PeerAddr = "* -::*", "yes", "n1.example:1"
		}, "unreachable-address", warning, master, "protected-mode", "requirepass"},
		"known by loopback": {func(f *facts, m, _ *server) { m.config["bind"], f.cluster.Nodes[0].PeerAddr = "*", "n1.example:1" },
			"unreachable-address", warning, master, "loopback address", "replica-announce-ip"},
		"rewrite failed": {func(_ *facts, _, r *server) {
			r.Cannot = map[string]string{"config-rewrite": "ERR Rewriting config file: Permission denied"}
		}, "config-not-saved", warning, replica, "Permission denied", "CONFIG REWRITE"},
		"min-acks without CONFIG SET": {func(f *facts, m, _ *server) { f.group.Settings.MinAcks, m.refused["CONFIG SET"] = 1, denied },
			"missing-permission", critical, master, "min-acks", "'+config|set'"},
		"cluster node": {func(_ *facts, m, _ *server) { m.Info["cluster_enabled"] = "1" }, "cluster-mode", critical, master, "by itself", "regent group remove g"},
		"no replica":   {func(f *facts, _, _ *server) { f.servers = f.servers[:1] }, "no-failover-possible", critical, "", "has no replica", "REPLICAOF 127.0.0.1"},
		"drained":      {func(_ *facts, _, r *server) { r.Drained = true }, "no-failover-possible", critical, "", "is drained", "regent instance undrain g " + replica},
		"min-acks 1":   {func(f *facts, _, _ *server) { f.group.Settings.MinAcks = 1 }, "no-failover-possible", warning, "", "one short", "REPLICAOF"},
		"min-acks 2":   {func(f *facts, _, _ *server) { f.group.Settings.MinAcks = 2 }, "no-failover-possible", critical, "", "refuses writes", "REPLICAOF"},
		"min-acks unproven": {func(f *facts, _, r *server) { f.group.Settings.MinAcks, r.Proven = 1, false },
			"no-failover-possible", critical, "", "must hear from 1 of the 1", "instance forget"},
		"one coordinator": {func(f *facts, _, _ *server) { f.cluster.Nodes, f.group.Quorum = f.cluster.Nodes[:1], 1 },
			"no-failover-possible", note, "", "one coordinator", "regent serve"},
		"one coordinator down": {func(f *facts, _, _ *server) { f.cluster.Nodes[1].Alive = false }, "no-failover-possible", warning, "", "2 of 3", "n2"},
		"quorum too high":      {func(f *facts, _, _ *server) { f.group.Quorum = 4 }, "no-failover-possible", critical, "", "needs 4", "regent group set g --quorum 2"},
		"Sentinel": {func(f *facts, _, _ *server) { f.group.Sentinels = []string{"127.0.0.1:26379"} },
			"no-failover-possible", critical, "", "Sentinel at 127.0.0.1:26379", "-p 26379 SENTINEL REMOVE g"},
		"paused": {func(f *facts, _, _ *server) { f.group.Paused, f.group.Name = true, "it's" }, "no-failover-possible", note, "", "paused", `regent group resume 'it'\''s'`},
	} {
		t.Run(name, func(t *testing.T) {
			f, group := *base, *base.group
			f.group, f.cluster.Nodes, f.servers = &group, slices.Clone(base.cluster.Nodes), nil
			for _, original := range base.servers {
				s := *original
				s.Info, s.config, s.refused = maps.Clone(s.Info), maps.Clone(s.config), maps.Clone(s.refused)
				delete(s.Info, "valkey_version")
				f.servers = append(f.servers, &s)
			}
			c.plant(&f, f.servers[0], f.servers[1])
			if found := finding(t, runChecks(&f), c.check, c.severity, c.instance, c.text); !strings.Contains(found.Fix, c.fix) {
				t.Errorf("the fix is %q, want %q in it", found.Fix, c.fix)
			}
		})
	}
	if report := runChecks(base); !slices.Equal(report.Findings, []api.Finding{}) {
		t.Errorf("with nothing planted: %+v", report)
	}
}
