package doctor

import (
	"strconv"
	"strings"

	"regent/coordinator/api"
)

// leastSyncDelay is the repl-diskless-sync-delay, in seconds, within which Regent can park a replica that
// has asked a restarted master for its data.
const leastSyncDelay = 2

func (s *server) persists() bool { return s.config["save"] != "" || s.config["appendonly"] == "yes" }

// shortSyncDelay names the settings with which s would start a full resync sooner than leastSyncDelay, and
// returns the names and values that mend them. It returns nothing if there are none.
func (f *facts) shortSyncDelay(s *server) (evidence string, pairs []string) {
	var faults []string
	fault := func(holds bool, name, better string) {
		if holds {
			faults, pairs = append(faults, name+" "+s.config[name]), append(pairs, name, better)
		}
	}
	fault(s.config["repl-diskless-sync"] != "yes", "repl-diskless-sync", "yes")
	fault(s.config.Int("repl-diskless-sync-delay") < leastSyncDelay, "repl-diskless-sync-delay", "5")
	// Redis cuts the delay short once that many replicas wait.
	enough := s.config.Int("repl-diskless-sync-max-replicas")
	fault(enough > 0 && (!f.watched || enough <= f.mostReplicas()), "repl-diskless-sync-max-replicas", "0")
	return strings.Join(faults, " and "), pairs
}

// mostReplicas is how many replicas may wait for a master at once. Those that are no members count too.
func (f *facts) mostReplicas() int64 {
	most := int64(len(f.servers) - 1)
	if master := f.master(); master != nil {
		most = max(most, master.Int("connected_slaves"))
	}
	return most
}

func checkPersistence(e *checkRun, s *server) {
	if s.persists() {
		return
	}
	const evidence = `save is "" and appendonly is no`
	fix := e.set(s, "appendonly", "yes")
	haste, slower := e.shortSyncDelay(s)
	switch {
	case s.isReplica():
		if s.Info["slave_priority"] != "0" {
			e.find(api.SeverityNote, s.Addr, fix, "%s, so once promoted it would come back empty from a restart", evidence)
		}
	case !e.replicates(s):
		e.find(api.SeverityWarning, s.Addr, fix, "%s, so a restart loses all the data", evidence)
	case haste == "":
		e.find(api.SeverityWarning, s.Addr, fix,
			"%s, so the master would restart empty, and unless a failover comes first its replicas would copy that after about %s s",
			evidence, s.config["repl-diskless-sync-delay"])
	default:
		e.find(api.SeverityCritical, s.Addr, e.set(s, append([]string{"appendonly", "yes"}, slower...)...),
			"%s, so the master would restart empty; with %s its replicas would copy that in under %d s, which a failover may not beat",
			evidence, haste, leastSyncDelay)
	}
}

func checkSyncDelay(e *checkRun, s *server) {
	const effect = "a replica could copy it before Regent can step in, and lose the writes that only the replica had; " +
		"Regent needs a repl-diskless-sync-delay of at least %d that nothing cuts short"
	switch haste, slower := e.shortSyncDelay(s); {
	case haste == "":
	case s.isReplica():
		if s.Info["slave_priority"] != "0" {
			e.find(api.SeverityNote, s.Addr, e.set(s, slower...), "with %s, once it is promoted and then restarts, "+effect, haste, leastSyncDelay)
		}
	case s.persists():
		// Otherwise no-persistence has said so.
		e.find(api.SeverityWarning, s.Addr, e.set(s, slower...), "with %s, when the master restarts "+effect, haste, leastSyncDelay)
	}
}

func checkSaves(e *checkRun, s *server) {
	dir := "its data directory"
	if s.config["dir"] != "" {
		dir = strconv.Quote(s.config["dir"])
	}
	advice := " # first make sure that " + dir + " exists, is writable and has room, and that there is memory to fork"
	if s.Info["rdb_last_bgsave_status"] == "err" {
		effect := "a restart loses them"
		if s.config["save"] != "" && s.config["stop-writes-on-bgsave-error"] == "yes" {
			effect += ", and as a master it refuses writes"
		}
		e.find(api.SeverityCritical, s.Addr, e.cli(s.Addr, "BGSAVE")+advice,
			"the last RDB save failed with %d changes unsaved: %s", s.Int("rdb_changes_since_last_save"), effect)
	} else if e.meets(s, needsConfig) && overdue(s) {
		e.find(api.SeverityWarning, s.Addr, "# on its host, see what holds up the child of process "+strconv.FormatInt(s.Int("process_id"), 10)+
			" or the disk under "+dir+"; if you end that child, Redis saves again",
			"save is %q, but the last RDB save was %d s ago and the current background job has run for %d s; a restart loses %d changes",
			s.config["save"], s.Int("server_time_usec")/1e6-s.Int("rdb_last_save_time"), jobSeconds(s), s.Int("rdb_changes_since_last_save"))
	}
	if s.Info["aof_enabled"] == "1" && s.Info["aof_last_write_status"] == "err" {
		e.find(api.SeverityCritical, s.Addr, e.cli(s.Addr, "BGREWRITEAOF")+advice,
			"the last write to the append-only file failed: a restart loses what came since, and as a master it refuses writes")
	} else if s.Info["aof_enabled"] == "1" && s.Info["aof_last_bgrewrite_status"] == "err" {
		e.find(api.SeverityWarning, s.Addr, e.cli(s.Addr, "BGREWRITEAOF")+advice,
			"the last rewrite of the append-only file failed, so the file is incomplete or will grow until the disk is full")
	}
	if stalled := s.Int("aof_delayed_fsync") - s.earlier.Int("aof_delayed_fsync"); stalled > 0 {
		e.find(api.SeverityWarning, s.Addr, "# move "+dir+" to a faster disk, or take other load off this one",
			"an fsync of the append-only file is more than 2 s overdue (aof_delayed_fsync is %d and rising), so writes stall and a power cut loses more than a second", s.Int("aof_delayed_fsync"))
	}
}

// jobSeconds is how long the child process has run. Redis has one at a time, and starts a save that is
// due as soon as it has none, so only a slow child can make a save late.
func jobSeconds(s *server) int64 {
	return max(s.Int("rdb_current_bgsave_time_sec"), s.Int("aof_current_rewrite_time_sec"))
}

// overdue reports whether a save rule is due and has been held up for much longer than saving takes.
func overdue(s *server) bool {
	const slowDisk = 10 * mib // a second
	usual := max(3*s.Int("rdb_last_bgsave_time_sec"), 3*s.Int("aof_last_rewrite_time_sec"), 3+s.Int("used_memory")/slowDisk)
	rule := strings.Fields(s.config["save"])
	for ; len(rule) >= 2; rule = rule[2:] {
		seconds, _ := strconv.ParseInt(rule[0], 10, 64)
		changes, _ := strconv.ParseInt(rule[1], 10, 64)
		if s.Int("rdb_changes_since_last_save") >= changes && jobSeconds(s) > seconds+usual {
			return true
		}
	}
	return false
}

func checkConfigFile(e *checkRun, s *server) {
	const effect = "a restart undoes a role change, and may bring a deposed master back as a master"
	if s.Info["cluster_enabled"] == "1" {
		return
	}
	if file := s.Info["config_file"]; file == "" {
		e.find(api.SeverityWarning, s.Addr, "# put its settings in a file that it may write to, and start it as: redis-server /etc/redis/redis.conf",
			"the server was started without a config file, so %s", effect)
	} else if e.group.Settings.RewriteConfig == "off" {
		e.find(api.SeverityNote, s.Addr, e.regent("group set", "--rewrite-config", "auto")+" # unless something else gives a server its role when it starts",
			"rewrite-config is off, so %s", effect)
	} else if !e.rewrites(s) {
		fix := "# never send it CONFIG REWRITE unless every module is loaded by a loadmodule line in " + strconv.Quote(file) + " itself"
		if e.watched {
			fix += "; if so: " + e.regent("group set", "--rewrite-config", "on")
		}
		e.find(api.SeverityNote, s.Addr, fix, "it has a module, which a rewritten config file may load twice, so Regent does not rewrite that, and %s", effect)
	} else if answer := s.Cannot["config-rewrite"]; answer != "" {
		e.find(api.SeverityWarning, s.Addr,
			e.cli(s.Addr, "CONFIG", "REWRITE")+" # first let the server write to "+strconv.Quote(file)+" and its directory; in a container, mount the directory and not the file",
			"CONFIG REWRITE failed (%s), so %s", e.clean(answer), effect)
	} else if named := e.access.User != "" && e.access.User != "default" || s.login.user != "" && s.login.user != "default"; named &&
		s.config != nil && s.config["aclfile"] == "" && e.group.Settings.RewriteConfig == "auto" {
		e.find(api.SeverityNote, s.Addr, "# if so, move them to an aclfile or into "+strconv.Quote(file)+", or: "+e.regent("group set", "--rewrite-config", "off"),
			"it has ACL users and no aclfile: if they come from an included file or the command line, CONFIG REWRITE defines them a second time, and the server cannot start")
	}
}
