package doctor

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"regent/coordinator/api"
)

// The servers' defaults. A limit under a quarter of its default is reported whatever the load is now.
const (
	defaultHardLimit   = 256 * mib
	defaultSoftLimit   = 64 * mib
	defaultBacklog     = mib
	valkeyBacklog      = 10 * mib
	defaultReplTimeout = 60
	farBelow           = 4
)

// load is what every member must be able to carry as a master.
type load struct {
	// rate is the replication stream's, in bytes a second.
	rate, data int64
	// syncSeconds estimates a full resync.
	syncSeconds int64
}

// load measures the master, or failing that s, through which the same stream passes.
func (e *checkRun) load(s *server) load {
	const syncSpeed = 100 * mib // a second
	if master := e.master(); master != nil {
		s = master
	}
	l := load{data: s.Int("used_memory")}
	// Offsets under different ids have nothing to do with each other.
	if elapsed := s.At.Sub(s.earlier.At); elapsed > 0 && s.Info["master_replid"] == s.earlier.Info["master_replid"] {
		l.rate = max(0, int64(float64(s.Int("master_repl_offset")-s.earlier.Int("master_repl_offset"))/elapsed.Seconds()))
	}
	// The snapshot is written, and then loaded.
	l.syncSeconds = max(1, l.data/syncSpeed, 2*s.Int("rdb_last_bgsave_time_sec"))
	return l
}

func checkOutputBuffer(e *checkRun, s *server) {
	var hard, soft, softSeconds int64
	_, limits, _ := strings.Cut(strings.Replace(s.config["client-output-buffer-limit"], "replica ", "slave ", 1), "slave ")
	if _, err := fmt.Sscan(limits, &hard, &soft, &softSeconds); err != nil {
		e.skip(s.Addr, "client-output-buffer-limit is %q, which has no limits for replicas", s.config["client-output-buffer-limit"])
		return
	}
	setting := fmt.Sprintf("client-output-buffer-limit for replicas is %s, or %s for %d s", size(hard), size(soft), softSeconds)
	if hard > 0 && s.AtLeast(7, 0) {
		hard = max(hard, s.Int("repl_backlog_size"))
	}
	l := e.load(s)
	need := l.rate * l.syncSeconds
	fix := e.set(s, "client-output-buffer-limit",
		quote("replica "+roundUp(max(4*need, hard), defaultHardLimit)+" "+roundUp(max(2*need, soft), defaultSoftLimit)+" "+strconv.FormatInt(max(60, softSeconds), 10)))
	switch {
	case hard > 0 && need > hard, soft > 0 && need > soft+l.rate*softSeconds:
		e.find(api.SeverityCritical, s.Addr, fix,
			"%s, and writes of %s a second pile up to %s during a full resync of about %d s: as a master it would drop the replica and start over, for ever",
			setting, size(l.rate), size(need), l.syncSeconds)
	case hard > 0 && hard < defaultHardLimit/farBelow, soft > 0 && soft < defaultSoftLimit/farBelow:
		e.find(api.SeverityWarning, s.Addr, fix,
			"%s, far below the default of 256 MiB, or 64 MiB for 60 s: as a master it would drop its replicas in a burst of writes", setting)
	}
}

func checkBacklog(e *checkRun, s *server) {
	backlog, l := s.Int("repl_backlog_size"), e.load(s)
	outage := max(5*time.Second, time.Duration(e.group.Settings.DownAfter))
	usual := int64(defaultBacklog)
	if s.IsValkey(8) {
		usual = valkeyBacklog
	}
	fix := e.set(s, "repl-backlog-size", roundUp(l.rate*int64(max(time.Minute, 2*outage).Seconds()), usual))
	switch {
	case float64(l.rate)*outage.Seconds() > float64(backlog):
		e.find(api.SeverityWarning, s.Addr, fix,
			"repl-backlog-size is %s, which writes of %s a second fill in %.2g s: a replica that is away for longer needs a full resync",
			size(backlog), size(l.rate), float64(backlog)/float64(l.rate))
	case backlog < usual/farBelow:
		e.find(api.SeverityWarning, s.Addr, fix,
			"repl-backlog-size is %s, far below the default of %s: a replica that is away for a moment needs a full resync", size(backlog), size(usual))
	}
}

func checkReplTimeout(e *checkRun, s *server) {
	timeout, l := s.config.Int("repl-timeout"), e.load(s)
	var period int64
	for _, member := range e.live() {
		seconds, _ := strconv.ParseInt(member.setting("repl-ping-replica-period"), 10, 64)
		period = max(period, seconds)
	}
	fix := e.set(s, "repl-timeout", strconv.FormatInt(max(defaultReplTimeout, 2*l.syncSeconds, 3*period), 10))
	switch {
	case timeout <= period:
		e.find(api.SeverityCritical, s.Addr, fix,
			"repl-timeout is %d s and repl-ping-replica-period in the group is up to %d s: an idle link times out between pings", timeout, period)
	case timeout < l.syncSeconds:
		e.find(api.SeverityWarning, s.Addr, fix,
			"repl-timeout is %d s, and a full resync of %s takes about %d s: a stall in it makes it start over", timeout, size(l.data), l.syncSeconds)
	case timeout < defaultReplTimeout/farBelow:
		e.find(api.SeverityWarning, s.Addr, fix,
			"repl-timeout is %d s, far below the default of 60 s: a slow command or a fork breaks the link", timeout)
	}
}

func checkMemory(e *checkRun, s *server) {
	master := e.master()
	if s == master {
		return
	}
	limit, masterLimit := s.Int("maxmemory"), master.Int("maxmemory")
	if limit > 0 && (masterLimit == 0 || limit < masterLimit) {
		severity, masters := api.SeverityWarning, "unlimited"
		if limit < master.Int("used_memory") {
			severity = api.SeverityCritical
		}
		if masterLimit > 0 {
			masters = size(masterLimit)
		}
		e.find(severity, s.Addr, e.set(s, "maxmemory", master.Info["maxmemory"]),
			"maxmemory is %s and the master's is %s, with %s in use: once promoted it would evict keys or refuse writes sooner",
			size(limit), masters, size(master.Int("used_memory")))
	}
	if host := s.Int("total_system_memory"); host > 0 && host < master.Int("total_system_memory") && host < max(masterLimit, master.Int("used_memory")) {
		e.find(api.SeverityWarning, s.Addr, "# move it to a host with as much memory as the master's",
			"its host has %s of memory, and the master may hold %s: it would run out", size(host), size(max(masterLimit, master.Int("used_memory"))))
	}
	if policy := master.Info["maxmemory_policy"]; policy != s.Info["maxmemory_policy"] {
		e.find(api.SeverityWarning, s.Addr, e.set(s, "maxmemory-policy", quote(policy)),
			"maxmemory-policy is %s and the master's is %s: a failover would change which keys are evicted, if any", s.Info["maxmemory_policy"], policy)
	}
	if limit > 0 && s.setting("replica-ignore-maxmemory") == "no" {
		e.find(api.SeverityWarning, s.Addr, e.set(s, "replica-ignore-maxmemory", "yes"),
			"replica-ignore-maxmemory is no, so at %s it evicts keys that the master keeps", size(limit))
	}
}
