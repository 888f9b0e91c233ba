package redislink

import (
	"net"
	"strconv"
	"strings"
	"time"

	"regent/failover"
)

// sinceEpoch is less than the seconds since 1970. For a link that was never up, early releases of 6.2
// report those, and later ones -1.
const sinceEpoch = 1e9

func number(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64)
	return n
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
	s.Starved, s.WasLinked = false, false
	var host, port string
	var hasBacklog bool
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
			s.RunID = strings.Clone(value)
		case "redis_version", "valkey_version":
			s.Version = strings.Clone(value)
		case "uptime_in_seconds":
			s.Uptime = time.Duration(number(value)) * time.Second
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
			s.Starved = value == "0"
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
			if seconds := number(value); seconds >= 0 && seconds < sinceEpoch {
				s.LinkDown, s.WasLinked = time.Duration(seconds)*time.Second, true
			}
		case "slave_repl_offset":
			replicaOffset = number(value)
		case "slave_priority":
			s.Priority = int(number(value))
		case "replica_announced":
			s.Unannounced = value == "0"
		case "master_replid":
			s.ReplID = strings.Clone(value)
		case "master_replid2":
			if strings.Trim(value, "0") != "" {
				s.PrevID = strings.Clone(value)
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
		s.Following = net.JoinHostPort(host, port)
	}
	// A replica reports 0 or 1 as its own offset once it has given up the master that it had cached.
	s.Flushed = !s.Master && s.Keys == 0 && s.Offset > 1 && replicaOffset >= 0 && replicaOffset <= 1
	return &s, nil
}

// parseNumbered reads the lines db0, db1 and so on, and slave0, slave1 and so on.
func parseNumbered(s *failover.Sample, name, value string) {
	switch strings.TrimRight(name, "0123456789") {
	case "db":
		s.Keys += number(subfield(value, "keys"))
	case "slave":
		// A backup tool has no port, and the snapshot channel of a replica is listed beside the replica.
		if port := subfield(value, "port"); number(port) > 0 && subfield(value, "type") != "rdb-channel" {
			s.Replicas = append(s.Replicas, failover.Follower{
				Addr:   net.JoinHostPort(subfield(value, "ip"), port),
				Online: subfield(value, "state") == "online",
				AckAge: time.Duration(number(subfield(value, "lag"))) * time.Second,
				Offset: number(subfield(value, "offset")),
			})
		}
	}
}
