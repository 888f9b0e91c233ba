package redislink

import (
	"cmp"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"regent/failover"
	"regent/internal/address"
)

const (
	// sinceEpoch is less than the seconds since 1970. For a link that was never up, early releases of 6.2
	// report those, and later ones -1.
	sinceEpoch = 1e9
	// maxNumber is beyond any real offset or count, and leaves room to add hundreds of them up.
	maxNumber = 1 << 54
	// maxWord is more than the length of any id, version or module's name.
	maxWord = 64
	// maxListed is how many of a server's replicas are read. No group has room for more.
	maxListed = 128
	// unusableAddr stands for an upstream whose address is none. It names no server, and is never dialled.
	unusableAddr = "(not an address)"
)

func number(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return max(min(n, maxNumber), -1)
}

func seconds(text string) time.Duration {
	return time.Duration(min(number(text), sinceEpoch)) * time.Second
}

// word returns a copy of text if it is short and plain enough to be stored and shown as it is, and otherwise "".
func word(text string) string {
	if len(text) > maxWord || strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return ""
	}
	return strings.Clone(text)
}

// field returns the value of one line of INFO.
func field(text, name string) string {
	_, rest, _ := strings.Cut(text, "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// checkedAddr holds an address from a server to the rule for those from users. It returns "" for one that fails.
func checkedAddr(host, port string) string {
	addr := net.JoinHostPort(host, port)
	if addr != failover.ParkAddr && address.Check(addr) != nil {
		return ""
	}
	return addr
}

// subfield returns a value from a list of the form a=1,b=2.
func subfield(list, name string) string {
	for part := range strings.SplitSeq(list, ",") {
		if key, value, _ := strings.Cut(part, "="); key == name {
			return value
		}
	}
	return ""
}

// parseInfo reads a reply to INFO over s, which may hold an earlier reading of the sections that the
// reply lacks. Replication is always read anew. It runs hundreds of times a second, so it builds no
// map, and it copies the strings that it keeps so as not to pin the reply.
func parseInfo(text string, s failover.Sample) (*failover.Sample, error) {
	s.Replicas, s.Following, s.LinkUp, s.Syncing, s.LinkDown, s.PrevID = nil, "", false, false, 0, ""
	s.Starved, s.WasLinked, s.Unusable = false, false, 0
	needs := max(s.Needs, 1)
	s.Needs = 0
	var host, port string
	var hasBacklog, hasFile bool
	replicaOffset := int64(-1)
	for line := range strings.SplitSeq(text, "\r\n") {
		name, value, _ := strings.Cut(line, ":")
		switch name {
		case "redis_mode", "server_mode":
			switch value {
			case "cluster":
				return nil, clusterMode
			case "sentinel":
				return nil, sentinelMode
			}
		case "run_id":
			s.RunID = word(value)
		case "redis_version", "valkey_version":
			s.Version, s.Valkey = word(value), name == "valkey_version"
		case "config_file":
			hasFile = value != ""
		case "module":
			if hasFile {
				s.Module = cmp.Or(s.Module, word(subfield(value, "name")), "?")
			}
		case "shutdown_in_milliseconds":
			s.ShuttingDown = true
		case "master_failover_state":
			s.FailingOver = value != "no-failover"
		case "blocked_clients":
			s.HasBlocked = value != "0"
		case "uptime_in_seconds":
			s.Uptime = seconds(value)
		case "loading", "async_loading":
			s.Loading = s.Loading || value == "1"
		case "rdb_last_load_keys_loaded":
			s.StartedEmpty = value == "0"
		case "aof_enabled":
			s.AOF = value == "1"
		case "rdb_last_bgsave_status", "aof_last_write_status":
			s.SaveFailing = s.SaveFailing || value != "ok"
		case "sync_full":
			s.FullSyncs = number(value)
		case "sync_partial_ok":
			s.PartialSyncs = number(value)
		case "min_slaves_good_slaves":
			s.Needs, s.Starved = needs, number(value) < int64(needs)
		case "role":
			s.Master = value == "master"
		case "master_host":
			host = value
		case "master_port":
			port = value
		case "master_link_status":
			s.LinkUp = value == "up"
		case "master_sync_in_progress":
			s.Syncing = value == "1"
		case "master_link_down_since_seconds":
			if n := number(value); n >= 0 && n < sinceEpoch {
				s.LinkDown, s.WasLinked = seconds(value), true
			}
		case "slave_repl_offset":
			replicaOffset = number(value)
		case "slave_priority":
			s.Priority = int(number(value))
		case "replica_announced":
			s.Unannounced = value == "0"
		case "master_replid":
			s.ReplID = word(value)
		case "master_replid2":
			if strings.Trim(value, "0") != "" {
				s.PrevID = word(value)
			}
		case "master_repl_offset":
			s.Offset = number(value)
		case "second_repl_offset":
			s.PrevEnd = number(value) - 1
		case "repl_backlog_active":
			hasBacklog = value == "1"
		case "repl_backlog_first_byte_offset":
			s.BacklogStart = number(value)
		default:
			parseNumbered(&s, name, value)
		}
	}
	if s.RunID == "" || s.ReplID == "" {
		return nil, errUnusable("its INFO has no run id or no replication id; Regent needs Redis or Valkey 6.2 or later")
	}
	if !hasBacklog {
		s.BacklogStart = 0
	}
	s.WasLinked = s.WasLinked || s.LinkUp
	if !s.Master {
		s.Following = cmp.Or(checkedAddr(host, port), unusableAddr)
	}
	// A replica reports 0 or 1 as its own offset once it has given up the master that it had cached.
	s.Flushed = !s.Master && s.Keys == 0 && s.Offset > 1 && replicaOffset >= 0 && replicaOffset <= 1
	return &s, nil
}

// parseNumbered reads the lines db0, db1 and so on, and slave0, slave1 and so on.
func parseNumbered(s *failover.Sample, name, value string) {
	numbered := func(prefix string) bool {
		digits, found := strings.CutPrefix(name, prefix)
		return found && strings.Trim(digits, "0123456789") == ""
	}
	switch {
	case numbered("db"):
		s.Keys = min(s.Keys+max(number(subfield(value, "keys")), 0), maxNumber)
	case numbered("slave"):
		parseFollower(s, value)
	}
}

func parseFollower(s *failover.Sample, line string) {
	port := subfield(line, "port")
	if port == "0" {
		// It is a backup tool.
		return
	}
	f := failover.Follower{
		Addr:         checkedAddr(subfield(line, "ip"), port),
		Online:       subfield(line, "state") == "online",
		SnapshotOnly: subfield(line, "type") == "rdb-channel",
		AckAge:       seconds(subfield(line, "lag")),
		Offset:       number(subfield(line, "offset")),
	}
	// Valkey lists a replica in a dual-channel sync by its snapshot channel at first, and then by both.
	twin := slices.IndexFunc(s.Replicas, func(o failover.Follower) bool { return o.Addr == f.Addr && (o.SnapshotOnly || f.SnapshotOnly) })
	switch {
	case twin >= 0 && !f.SnapshotOnly:
		s.Replicas[twin] = f
	case twin < 0 && f.Addr != "" && len(s.Replicas) < maxListed:
		s.Replicas = append(s.Replicas, f)
	case !f.SnapshotOnly:
		s.Unusable++
	}
}
