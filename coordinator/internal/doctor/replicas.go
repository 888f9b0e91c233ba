package doctor

import (
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/redisinfo"
)

func checkReadOnly(e *checkRun, s *server) {
	if s.setting("replica-read-only") == "no" {
		e.find(api.SeverityWarning, s.Addr, e.set(s, "replica-read-only", "yes"),
			"replica-read-only is no: as a replica it accepts writes that reach no other member and vanish at the next resync")
	}
}

func checkStaleData(e *checkRun, s *server) {
	if s.isReplica() && s.setting("replica-serve-stale-data") == "yes" {
		e.find(api.SeverityNote, s.Addr, e.set(s, "replica-serve-stale-data", "no"),
			"replica-serve-stale-data is yes: while its link is down, clients that are still connected read old data and get no error")
	}
}

func checkNoDelay(e *checkRun, s *server) {
	if s.config["repl-disable-tcp-nodelay"] == "yes" {
		e.find(api.SeverityNote, s.Addr, e.set(s, "repl-disable-tcp-nodelay", "no"),
			"repl-disable-tcp-nodelay is yes: as a master it holds writes back from its replicas for up to 40 ms, which adds to lag and to what a crash loses")
	}
}

func checkClock(e *checkRun, s *server) {
	const tolerated = time.Second
	if s == e.master() {
		return
	}
	skew, blur, ok := redisinfo.Skew(s.Sample, e.master().Sample)
	direction, effect := "ahead of", "early"
	if skew < 0 {
		direction, effect = "behind", "late"
	}
	switch {
	case !ok:
		e.skip(s.Addr, "it or the master does not give its time in INFO")
	case skew.Abs()-blur > tolerated:
		e.find(api.SeverityWarning, s.Addr, "timedatectl set-ntp true # on its host and on the master's",
			"its clock is %s %s the master's: keys expire that much too %s for its readers, and for everyone once it is promoted",
			skew.Abs().Round(100*time.Millisecond), direction, effect)
	case blur > tolerated:
		e.skip(s.Addr, "replies were too slow to compare the clocks to better than %s", blur.Round(100*time.Millisecond))
	}
}

func checkAge(e *checkRun, s *server) {
	const upgrade = "# upgrade to Redis 7.0 or later, replicas first"
	const drift = "relative expiry times drift by the replication lag"
	const meanwhile = "; until then set expiry with EXPIREAT or PEXPIREAT"
	switch version := s.Info["redis_version"]; {
	case !s.AtLeast(3, 2):
		e.find(api.SeverityCritical, s.Addr, upgrade, "Redis %s returns expired keys as a replica, and Regent needs 6.2 or later", version)
	case !s.AtLeast(6, 2):
		e.find(api.SeverityWarning, s.Addr, upgrade+meanwhile, "Regent needs Redis 6.2 or later to pause writes for a switchover, and in %s %s", version, drift)
	case !s.AtLeast(7, 0):
		e.find(api.SeverityNote, s.Addr, upgrade+meanwhile, "in Redis %s %s, so a key can live longer on a replica than on its master", version, drift)
	}
}

// release returns the server's product and version. Valkey gives a fixed redis_version.
func (s *server) release() (name string, version []int) {
	if s.Info["valkey_version"] != "" {
		return "Valkey " + s.Info["valkey_version"], s.Sample.Version("valkey_version")
	}
	return "Redis " + s.Info["redis_version"], s.Sample.Version("redis_version")
}

func checkVersionSkew(e *checkRun, s *server) {
	own, version := s.release()
	masters, masterVersion := e.master().release()
	mixed := (s.Info["valkey_version"] == "") != (e.master().Info["valkey_version"] == "")
	const risk = "may be unable to load the master's snapshot, and finds that out after it has dropped its own data"
	// The two products share their formats up to Redis 7.2, the version that Valkey claims.
	switch order := slices.Compare(version[:2], masterVersion[:2]); {
	case mixed && e.master().AtLeast(7, 4), (!mixed || e.master().Info["valkey_version"] != "" && !s.AtLeast(7, 2)) && order < 0:
		e.find(api.SeverityWarning, s.Addr, "# upgrade it to "+masters, "it runs %s and the master %s: it %s", own, masters, risk)
	case mixed || order > 0:
		e.find(api.SeverityNote, s.Addr, "# finish the upgrade: bring every member to "+own,
			"it runs %s and the master %s: once it is promoted, a member that stays behind %s", own, masters, risk)
	case version[2] < masterVersion[2]:
		e.find(api.SeverityNote, s.Addr, "# upgrade it to "+masters, "it runs %s and the master %s: a failover would bring back bugs that the master is rid of", own, masters)
	}
}

func checkClusterMode(e *checkRun, s *server) {
	const leastTimeout = 10_000 // ms
	if s.Info["cluster_enabled"] != "1" {
		return
	}
	severity, fix := api.SeverityNote, "# nothing to do: do not add it to Regent"
	if e.watched {
		severity, fix = api.SeverityCritical, e.regent("group remove")
	}
	e.find(severity, s.Addr, fix, "cluster_enabled is 1: Redis Cluster fails over by itself, and Regent cannot manage its nodes")
	if e.meets(s, needsConfig) && s.config.Int("cluster-node-timeout") < leastTimeout {
		e.find(api.SeverityWarning, s.Addr, e.set(s, "cluster-node-timeout", "15000"),
			"cluster-node-timeout is %s ms, under 10 s: a slow command or a fork is taken for a failure and causes a failover", s.config["cluster-node-timeout"])
	}
}

func checkResyncLoops(e *checkRun) {
	for _, d := range e.group.Diagnoses {
		if d.Name != "resync-loop" {
			continue
		}
		upstream := e.group.Master
		if s := e.server(d.Instance); s != nil && s.Upstream != "" {
			upstream = s.Upstream
		}
		const effect = "it goes from one full resync to the next, which loads its master and keeps it from serving reads"
		if cause, ok := e.loopCause(d.Instance, upstream); ok {
			e.find(api.SeverityCritical, d.Instance, cause.Fix, "%s. The likely cause is %s on %s: %s", effect, cause.Check, cause.Instance, cause.Message)
		} else if master := e.server(upstream); master != nil {
			e.find(api.SeverityCritical, d.Instance,
				e.set(master, "client-output-buffer-limit", quote("replica 0 0 0"))+" # if the log of "+upstream+" speaks of output buffer limits; set a limit again once the replica is in sync",
				"%s. No setting stands out, so the likely cause is a burst of writes that overruns the output buffer, a link that breaks, or a replica that runs out of memory or disk; both servers log which", effect)
		}
	}
}

// loopCause returns the finding that best explains a loop of resyncs.
func (e *checkRun) loopCause(replica, upstream string) (api.Finding, bool) {
	for _, suspect := range [][2]string{
		{"output-buffer-small", upstream}, {"repl-timeout-short", replica}, {"repl-timeout-short", upstream},
		{"version-skew", replica}, {"persistence-failing", upstream}, {"persistence-failing", replica}, {"backlog-small", upstream},
	} {
		for _, f := range e.report.Findings {
			if f.Check == suspect[0] && f.Instance == suspect[1] && f.Severity != api.SeverityNote {
				return f, true
			}
		}
	}
	return api.Finding{}, false
}
