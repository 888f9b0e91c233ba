package standin_test

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"regent/test/lab"
	"regent/test/standin"
)

// A subject is a real or a simulated group, with the master at index 0. It gives replies in a form that can be
// compared: addresses, ids and times are replaced by names.
type subject struct {
	t          *testing.T
	addrs      []string
	conns      []*lab.Wire
	killMaster func()
	// names has each id in the order of its first appearance.
	names map[string]string
}

func newSubject(t *testing.T, killMaster func(), addrs ...string) *subject {
	s := &subject{t: t, addrs: addrs, killMaster: killMaster, names: map[string]string{strings.Repeat("0", 40): "none"}}
	for _, addr := range addrs {
		s.conns = append(s.conns, lab.DialWire(t, addr))
	}
	return s
}

func (s *subject) port(server int) string {
	_, port, _ := net.SplitHostPort(s.addrs[server])
	return port
}

// do takes the word "port1" for the port of server 1.
func (s *subject) do(server int, args ...string) lab.Reply {
	args = slices.Clone(args)
	if at := slices.Index(args, "port1"); at >= 0 {
		args[at] = s.port(1)
	}
	s.conns[server].Send(lab.Encode(args...))
	return s.conns[server].Next()
}

var (
	// compared has the fields of INFO that a node reads, including some that must be absent.
	compared = regexp.MustCompile(`^(redis_mode|run_id|config_file|module|shutdown_in_milliseconds|uptime_in_seconds|` +
		`connected_clients|maxclients|blocked_clients|used_memory|maxmemory|maxmemory_policy|loading|async_loading|` +
		`rdb_last_load_keys_loaded|aof_enabled|rdb_last_bgsave_status|aof_last_write_status|sync_full|sync_partial_ok|` +
		`evicted_keys|current_eviction_exceeded_time|min_slaves_good_slaves|role|connected_slaves|slave\d|slave_(repl_offset|priority|read_only)|` +
		`master_(host|port|link_status|link_down_since_seconds|sync_in_progress|failover_state|replid2?|repl_offset)|replica_announced|` +
		`second_repl_offset|repl_backlog_(active|first_byte_offset)|db\d+|cmdstat_set):`)
	// varying has the values of which only the form is compared.
	varying = regexp.MustCompile(`(seconds:|used_memory:|lag=|usec=|usec_per_call=|rejected_calls=)[\d.]+|(config_file:).+`)
	ids     = regexp.MustCompile(`[0-9a-f]{40}`)
	ports   = regexp.MustCompile(`port[:=]\d+`)
	// fromValkey lets the test run with Valkey on the PATH too.
	fromValkey = strings.NewReplacer("server_mode:", "redis_mode:", ",type=replica", "")
)

// info returns the compared lines of INFO, sorted.
func (s *subject) info(server int) (lines []string) {
	text := s.do(server, "INFO").Text + s.do(server, "INFO", "commandstats").Text
	all := strings.Split(fromValkey.Replace(text), "\r\n")
	slices.Sort(all)
	for _, line := range all {
		if compared.MatchString(line) {
			line = ports.ReplaceAllStringFunc(varying.ReplaceAllString(line, "$1$2*"), s.namePort)
			lines = append(lines, ids.ReplaceAllStringFunc(line, s.nameID))
		}
	}
	return lines
}

func (s *subject) namePort(field string) string {
	for i := range s.addrs {
		if field[len("port:"):] == s.port(i) {
			return fmt.Sprint("port of ", i)
		}
	}
	return field
}

func (s *subject) nameID(id string) string {
	if s.names[id] == "" {
		s.names[id] = fmt.Sprint("id ", len(s.names))
	}
	return s.names[id]
}

func TestAnswersMatchRedisThroughAFailover(t *testing.T) {
	t.Parallel()
	if !lab.RedisAtLeast(7, 0) {
		t.Fatal("the stand-in is compared with Redis 7 or later")
	}
	// The replicas start one after the other, so that the master lists them in order.
	g := lab.StartGroup(t, 1, lab.Config("repl-ping-replica-period 3600"))
	g.AddReplica()
	redis := newSubject(t, g.Master.Kill, g.Master.Addr, g.Replicas[0].Addr, g.Replicas[1].Addr)
	for _, r := range g.All() {
		// The lab's own connections would count as clients.
		redis.do(slices.Index(redis.addrs, r.Addr), "CLIENT", "KILL", "TYPE", "normal")
	}
	s := standin.StartGroup(t, time.Hour)
	simulated := newSubject(t, s.Master.Kill, s.Master.Addr, s.Replicas[0].Addr, s.Replicas[1].Addr)
	both := []*subject{redis, simulated}

	sameReply := func(server int, args ...string) {
		t.Helper()
		if want, got := redis.do(server, args...).String(), simulated.do(server, args...).String(); got != want {
			t.Fatalf("server %d answers %q with %s, and Redis with %s", server, args, got, want)
		}
	}
	sameState := func(when string, servers ...int) {
		t.Helper()
		lab.Eventually(t, "the same INFO "+when, func() error {
			for _, server := range servers {
				// An id that was seen only in passing must not use up a name.
				before := [2]map[string]string{maps.Clone(redis.names), maps.Clone(simulated.names)}
				if want, got := redis.info(server), simulated.info(server); !slices.Equal(got, want) {
					redis.names, simulated.names = before[0], before[1]
					return fmt.Errorf("server %d has\n%q\nand Redis has\n%q", server, got, want)
				}
			}
			return nil
		})
		for _, server := range servers {
			sameReply(server, "FCALL_RO", "regent_stamp", "0")
			sameReply(server, "GET", "key")
			if want, got := len(redis.do(server, "INFO").Text), len(simulated.do(server, "INFO").Text); got < want*3/4 || got > want*5/4 {
				t.Fatalf("server %d has %d bytes of INFO, and Redis has %d", server, got, want)
			}
		}
	}
	stamp := func(server int, text string) {
		t.Helper()
		sameReply(server, "function", "load", "replace", "#!lua name=regent\nredis.register_function{function_name='regent_stamp', "+
			"callback=function() return '"+text+"' end, flags={'no-writes','allow-stale'}}")
	}

	sameReply(0, "PING")
	sameReply(0, "FCALL_RO", "regent_stamp", "0")
	sameReply(0, "SET", "key", "first")
	sameReply(1, "SET", "key", "refused")
	stamp(0, "first 1")
	sameState("before the crash", 0, 1, 2)

	for _, one := range both {
		one.killMaster()
		one.conns[0].ExpectClosed()
		if _, err := net.Dial("tcp", one.addrs[0]); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Fatalf("a dial to the killed master: %v", err)
		}
	}
	sameState("after the crash", 1, 2)

	for _, server := range []int{1, 2} {
		sameReply(server, "REPLICAOF", "127.0.0.1", "permission-check")
		sameReply(server, "REPLICAOF", "127.0.0.1", "0")
		sameReply(server, "REPLICAOF", "127.0.0.1", "0")
	}
	sameState("when parked", 1, 2)

	sameReply(1, "REPLICAOF", "NO", "ONE")
	sameReply(1, "CONFIG", "REWRITE")
	sameReply(1, "SET", "key", "second")
	sameState("after the promotion", 1, 2)

	if s.Repointed() {
		t.Fatal("the group counts as repointed before it is")
	}
	sameReply(2, "REPLICAOF", "127.0.0.1", "port1")
	sameState("when repointed", 1, 2)
	if !s.Repointed() {
		t.Fatal("the group does not count as repointed")
	}
	stamp(1, "second 2")
	sameState("after the stamp", 1, 2)

	for _, one := range both {
		checkClientCommands(t, one)
	}
}

// checkClientCommands goes through the fence, and then drops clients as a role change does.
func checkClientCommands(t *testing.T, s *subject) {
	own := s.conns[1]
	earlier, other, subscriber := lab.DialWire(t, s.addrs[1]), lab.DialWire(t, s.addrs[1]), lab.DialWire(t, s.addrs[1])
	send := func(w *lab.Wire, want string, args ...string) {
		t.Helper()
		if w.Send(lab.Encode(args...)); w.Next().String() != want {
			t.Fatalf("%s does not answer %q with %s", s.addrs[1], args, want)
		}
	}
	send(earlier, "+OK", "CLIENT", "SETNAME", "earlier")
	send(other, "+PONG", "PING")
	send(subscriber, "*[$subscribe $hello :1]", "SUBSCRIBE", "hello")
	list := s.do(1, "CLIENT", "LIST", "TYPE", "normal").Text
	found := regexp.MustCompile(`(?m)^id=(\d+) .* name=earlier `).FindStringSubmatch(list)
	if found == nil || strings.Count(list, "\n") != 3 {
		t.Fatalf("%s lists these normal clients:\n%s", s.addrs[1], list)
	}
	send(own, ":1", "CLIENT", "KILL", "ID", found[1])
	earlier.ExpectClosed()
	send(own, ":1", "CLIENT", "KILL", "TYPE", "normal")
	other.ExpectClosed()
	send(own, ":1", "CLIENT", "KILL", "TYPE", "pubsub")
	subscriber.ExpectClosed()
}

// recorder takes the failures that the stand-in reports.
type recorder struct {
	testing.TB
	failures chan string
}

func (r recorder) Errorf(format string, args ...any) { r.failures <- fmt.Sprintf(format, args...) }

func TestWhatIsNotSimulatedFailsTheTest(t *testing.T) {
	t.Parallel()
	r := recorder{t, make(chan string, 1)}
	g := standin.StartGroup(r, time.Hour)
	s := newSubject(t, nil, g.Master.Addr, g.Replicas[0].Addr, g.Replicas[1].Addr)
	failsWith := func(words string) {
		t.Helper()
		select {
		case failure := <-r.failures:
			if !strings.Contains(failure, words) {
				t.Fatalf("the failure is %q, want one with %q", failure, words)
			}
		case <-time.After(lab.Patience):
			t.Fatalf("no failure with %q", words)
		}
	}
	if reply := s.do(0, "FLUSHALL"); reply.Kind != '-' {
		t.Fatalf("FLUSHALL is answered with %s", reply)
	}
	failsWith("FLUSHALL")

	// Server 2 gets a write that the promoted one lacks.
	s.do(1, "REPLICAOF", "NO", "ONE")
	s.do(0, "SET", "key", "value")
	s.do(2, "REPLICAOF", "127.0.0.1", "port1")
	failsWith("full resync")
}
