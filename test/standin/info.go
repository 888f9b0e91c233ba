package standin

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"regent/test/lab"
)

const version = "7.0.15"

// A section of INFO has the fields that Regent reads, and then filler in place of Redis's others, so that a node
// has about as much to receive and parse.
type section struct {
	title  string
	fields func(s *Server, out []byte) []byte
	filler string
}

func filler(lines int) string { return strings.Repeat("field_that_is_unread:0\r\n", lines) }

var defaultSections = []section{
	{"Server", (*Server).serverFields, filler(21)},
	{"Clients", (*Server).clientFields, filler(5)},
	{"Memory", fixed("used_memory:1000000", "maxmemory:0", "maxmemory_policy:noeviction", "mem_not_counted_for_evict:0"), filler(50)},
	{"Persistence", fixed("loading:0", "async_loading:0", "rdb_last_bgsave_status:ok", "rdb_last_load_keys_loaded:0",
		"aof_enabled:0", "aof_last_write_status:ok"), filler(26)},
	{"Stats", (*Server).statsFields, filler(48)},
	{"Replication", (*Server).replicationFields, ""},
	{"CPU", fixed(), filler(6)},
	{"Keyspace", (*Server).keyspaceFields, ""},
}

var allSections = append([]section{{"Commandstats", (*Server).commandFields, ""}}, defaultSections...)

func (s *Server) info(_ *client, args []string) string {
	sections := defaultSections
	if len(args) > 1 {
		at := slices.IndexFunc(allSections, func(one section) bool { return strings.EqualFold(one.title, args[1]) })
		if at < 0 {
			return unsupported
		}
		sections = allSections[at : at+1]
	}
	out := make([]byte, 0, 768*len(sections))
	for i, one := range sections {
		if i > 0 {
			out = append(out, "\r\n"...)
		}
		out = append(one.fields(s, append(out, "# "+one.title+"\r\n"...)), one.filler...)
	}
	return lab.Bulk(string(out))
}

func fixed(lines ...string) func(*Server, []byte) []byte {
	return func(_ *Server, out []byte) []byte {
		for _, line := range lines {
			out = append(append(out, line...), "\r\n"...)
		}
		return out
	}
}

func secondsSince(then time.Time) int64 { return time.Now().Unix() - then.Unix() }

func (s *Server) serverFields(out []byte) []byte {
	return fmt.Appendf(out, "redis_version:%s\r\nredis_mode:standalone\r\nrun_id:%s\r\nuptime_in_seconds:%d\r\nconfig_file:/redis.conf\r\n",
		version, s.runID, secondsSince(s.started))
}

func (s *Server) clientFields(out []byte) []byte {
	connected := len(s.clients)
	if s.upstream != nil {
		connected++
	}
	return fmt.Appendf(out, "connected_clients:%d\r\nmaxclients:10000\r\nblocked_clients:0\r\n", connected)
}

func (s *Server) statsFields(out []byte) []byte {
	return fmt.Appendf(out, "sync_full:%d\r\nsync_partial_ok:%d\r\nevicted_keys:0\r\ncurrent_eviction_exceeded_time:0\r\n", s.fullSyncs, s.partialSyncs)
}

func (s *Server) replicationFields(out []byte) []byte {
	if s.following == "" {
		out = append(out, "role:master\r\n"...)
	} else {
		out = s.replicaFields(out)
	}
	out = fmt.Appendf(out, "connected_slaves:%d\r\n", len(s.replicas))
	for i, r := range s.replicas {
		host, port, _ := net.SplitHostPort(r.Addr)
		out = fmt.Appendf(out, "slave%d:ip=%s,port=%s,state=online,offset=%d,lag=0\r\n", i, host, port, r.offset)
	}
	return fmt.Appendf(out, "master_failover_state:no-failover\r\nmaster_replid:%s\r\nmaster_replid2:%s\r\nmaster_repl_offset:%d\r\n"+
		"second_repl_offset:%d\r\nrepl_backlog_active:1\r\nrepl_backlog_size:1048576\r\nrepl_backlog_first_byte_offset:1\r\nrepl_backlog_histlen:%[3]d\r\n",
		s.replID, s.prevID, s.offset, s.secondOffset)
}

func (s *Server) replicaFields(out []byte) []byte {
	host, port, _ := net.SplitHostPort(s.following)
	out = fmt.Appendf(out, "role:slave\r\nmaster_host:%s\r\nmaster_port:%s\r\n", host, port)
	if s.upstream != nil {
		out = append(out, "master_link_status:up\r\nmaster_last_io_seconds_ago:0\r\n"...)
	} else {
		out = fmt.Appendf(out, "master_link_status:down\r\nmaster_last_io_seconds_ago:-1\r\nmaster_link_down_since_seconds:%d\r\n", secondsSince(s.downSince))
	}
	return fmt.Appendf(out, "master_sync_in_progress:0\r\nslave_read_repl_offset:%d\r\nslave_repl_offset:%[1]d\r\n"+
		"slave_priority:100\r\nslave_read_only:1\r\nreplica_announced:1\r\n", s.offset)
}

func (s *Server) keyspaceFields(out []byte) []byte {
	if len(s.keys) == 0 {
		return out
	}
	return fmt.Appendf(out, "db0:keys=%d,expires=0,avg_ttl=0\r\n", len(s.keys))
}

func (s *Server) commandFields(out []byte) []byte {
	for name, calls := range s.calls {
		out = fmt.Appendf(out, "cmdstat_%s:calls=%d,usec=0,usec_per_call=0.00,rejected_calls=0,failed_calls=0\r\n", name, calls)
	}
	return out
}
