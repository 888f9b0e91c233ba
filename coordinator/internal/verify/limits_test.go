package verify

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/raftstore"
	"regent/test/lab"
)

func TestMain(m *testing.M) {
	lab.NoDNS()
	turns = make(chan struct{}, 100)
	m.Run()
}

func expectUnchecked(t *testing.T, report api.VerifyReport, check, instance, reason string) {
	t.Helper()
	if !slices.ContainsFunc(report.Unchecked, func(u api.Unchecked) bool {
		return u.Check == check && u.Instance == instance && strings.Contains(u.Reason, reason)
	}) {
		t.Errorf("nothing on %s is unchecked with %q: %v", instance, reason, report.Unchecked)
	}
}

func TestKeysAndElementsOfAnySize(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 1, lab.Config("hash-max-ziplist-entries 100000"))
	replica := g.Replicas[0]
	const huge = `string.rep('x', 6000000)`
	repeat(g.Master, 1, `local s = `+huge+` redis.call('HSET','hash','f',s) redis.call('SADD','set',s) redis.call('RPUSH','list',s)
		redis.call('ZADD','zset',1,s) redis.call('XADD','stream','1-1','f',s) redis.call('SET',s,'v')`)
	// No estimate foresees these: long names, and a list whose first elements are short.
	repeat(g.Master, 60, `redis.call('SET',i..string.rep('k',60000),'v')`)
	repeat(g.Master, 200, `redis.call('RPUSH','skewed',string.rep('e',i < 90 and 1 or 50000))`)
	// Redis returns a compact hash whole.
	g.Master.Do("CONFIG", "SET", "hash-max-ziplist-value", 100_000)
	replica.Do("CONFIG", "SET", "hash-max-ziplist-value", 100_000)
	repeat(g.Master, 60, `redis.call('HSET','compact',i,string.rep('v',50000)) redis.call('HSET','lost',i,string.rep('v',50000))`)
	g.CatchUp()
	report := mustRun(t, g, unlimited)
	expect(t, report, replica)
	expectUnchecked(t, report, api.UncheckedKeys, g.Master.Addr, "longer than 64 KiB: 1")
	expectUnchecked(t, report, api.UncheckedKeys, replica.Addr, "only the type and expiry were compared: 2")
	if want := int64(g.Master.Keys() - 1); report.Keys != want {
		t.Errorf("%d keys were compared, want %d", report.Keys, want)
	}

	repeat(replica, 1, `local s = string.sub(`+huge+`, 2)..'y' redis.call('DEL','set','zset','stream','lost') redis.call('HSET','hash','f',s)
		redis.call('SADD','set',s) redis.call('LSET','list',0,s) redis.call('ZADD','zset',1,s) redis.call('XADD','stream','1-1','f',s) redis.call('LSET','skewed',190,'e')`)
	expect(t, mustRun(t, g, unlimited), replica, "hash value", "set value", "list value", "zset value", "stream value", "skewed value", "lost missing")
}

func TestHostileReplicasAreGivenUpAndShowNoPassword(t *testing.T) {
	t.Parallel()
	const password = "Zq7xKw93Vb"
	g := startGroup(t, 1, lab.Password(password))
	g.Master.Fill(10)
	g.CatchUp()
	view, replica := viewOf(g), g.Replicas[0]
	view.Settings.MaxLag = api.Duration(5 * time.Second)
	reasons := map[string]string{}
	for _, c := range []struct{ command, reply, reason string }{
		{"info", "$9000000000000000000\r\n", "not RESP2"},
		{"scan", "*2\r\n$1\r\n0\r\n*900000000\r\n", "larger than"},
		{"scan", "*2\r\n$1\r\n1\r\n*0\r\n", "does not end"},
		{"getrange", "-ERR " + password + "\r\n", "ERR [redacted]"},
		{"pttl", "+" + password + "\r\n", "[redacted]"},
		{"getrange", ">1\r\n+push\r\n", "not RESP2"},
	} {
		addr := lab.StartStandIn(t, replica.Addr, func(r lab.Request) string {
			if r.Is(c.command) {
				return c.reply
			}
			return r.Relay().Encode()
		})
		view.Instances, reasons[addr] = append(view.Instances, api.Instance{Addr: addr}), c.reason
	}
	// This one has the password as a key, and as that key's type.
	view.Instances = append(view.Instances, api.Instance{Addr: lab.StartStandIn(t, replica.Addr, func(r lab.Request) string {
		switch {
		case r.Is("scan"):
			return "*2\r\n$1\r\n0\r\n" + lab.Encode(password)
		case r.Is("type " + password):
			return "+" + password + "\r\n"
		case r.Is("pttl " + password):
			return ":-1\r\n"
		}
		return r.Relay().Encode()
	})})
	view.Instances[1], view.Instances[7] = view.Instances[7], view.Instances[1]
	report, err := Run(t.Context(), view, raftstore.Access{Password: password}, api.VerifyRequest{Rate: -1}, nil)
	if err != nil || report.Keys != 10 || !slices.Contains(report.Replicas, replica.Addr) || report.DifferenceCount != 1 {
		t.Fatalf("got %+v, %v", report, err)
	}
	for addr, reason := range reasons {
		expectUnchecked(t, report, uncheckedReplica, addr, reason)
	}
	if text, _ := json.Marshal(report); strings.Contains(string(text), password[:6]) {
		t.Errorf("the report shows the password: %s", text)
	}
}

func TestPanicEndsOnlyTheComparison(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 1)
	_, err := Run(t.Context(), viewOf(g), raftstore.Access{}, unlimited, func(api.VerifyProgress) { panic("a test") })
	wantError(t, err, api.CodeRedis, "a bug in Regent")

	r := &run{findings: findings{}, master: &server{}, replicas: []*server{{addr: "a:1"}}}
	if err := r.onServers(r.replicas, func() error { return nil }, func(int, *server) error { panic("a test") }); err != nil || len(r.replicas) != 0 {
		t.Errorf("got %v, and the replica is still compared", err)
	}
}
