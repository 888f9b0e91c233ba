package verify

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/raftstore"
	"regent/test/lab"
)

var unlimited = api.VerifyRequest{Rate: -1}

// startGroup starts a group whose replicas can be written to, which is how differences are planted.
func startGroup(t testing.TB, replicas int, options ...lab.RedisOption) *lab.Group {
	return lab.StartGroup(t, replicas, append(options, lab.Config("replica-read-only no"))...)
}

func viewOf(g *lab.Group) *api.Group {
	group := &api.Group{Name: "g", Master: g.Master.Addr, Settings: api.Settings{MaxLag: api.Duration(lab.Patience)}}
	for _, r := range g.All() {
		group.Instances = append(group.Instances, api.Instance{Addr: r.Addr})
	}
	return group
}

func mustRun(t testing.TB, g *lab.Group, req api.VerifyRequest) api.VerifyReport {
	t.Helper()
	report, err := Run(t.Context(), viewOf(g), raftstore.Access{}, req, nil)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

// do runs commands that are separated by semicolons.
func do(r *lab.Redis, script string) {
	for command := range strings.SplitSeq(script, ";") {
		var args []any
		for _, word := range strings.Fields(command) {
			args = append(args, word)
		}
		if args != nil {
			r.Do(args...)
		}
	}
}

// repeat runs a Lua statement for i from 1 to n.
func repeat(r *lab.Redis, n int, statement string) {
	r.Do("EVAL", fmt.Sprintf("for i=1,%d do %s end", n, statement), 0)
}

// expect compares the differences, each written as "key kind", with those wanted on one replica.
func expect(t *testing.T, report api.VerifyReport, replica *lab.Redis, want ...string) {
	t.Helper()
	var got []string
	for _, d := range report.Differences {
		got = append(got, d.Key+" "+d.Kind)
		if d.Instance != replica.Addr || d.Detail == "" {
			t.Errorf("%+v should be on %s, with a detail", d, replica.Addr)
		}
	}
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) || report.DifferenceCount != int64(len(want)) {
		t.Errorf("%d differences:\n got %q\nwant %q\nunchecked: %v", report.DifferenceCount, got, want, report.Unchecked)
	}
}

var planted = []struct{ kind, master, replica string }{
	{"missing", "SET K v", "DEL K"},
	{"missing", "SET K v EX 1000", "DEL K"},
	{"missing", "XADD K 1-1 f v", "DEL K"},
	{"missing", "SADD K a", "DEL K"},
	{"extra", "", "HSET K f v"},
	{"type", "SET K v", "DEL K; RPUSH K v"},
	{"type", "SADD K v", "DEL K; ZADD K 0 v"},
	{"ttl", "SET K v", "EXPIRE K 1000"},
	{"ttl", "SET K v EX 1000", "PERSIST K"},
	{"ttl", "RPUSH K v; EXPIRE K 1000", "EXPIRE K 2000"},
	{"ttl", "SET K v PXAT 9000000000000000000", "EXPIRE K 2000"},
	{"value", "SET K one", "SET K two"},
	{"value", "SETRANGE K 1023 x", "APPEND K y"},
	{"value", "SETRANGE K 900000 x", "SETRANGE K 700000 y"},
	{"value", "RPUSH K a b", "LMOVE K K LEFT RIGHT"},
	{"value", "RPUSH K ab c", "LSET K 0 a; LSET K 1 bc"},
	{"value", "SADD K a b", "SREM K b; SADD K c"},
	{"value", "HSET K a 1 b 2", "HSET K a 2 b 1"},
	{"value", "ZADD K 1 a 2 b", "ZADD K 2 a 1 b"},
	{"value", "ZADD K 0.1 a", "ZADD K 0.10000000000000002 a"},
	{"value", "XADD K 1-1 f v", "DEL K; XADD K 1-1 f w"},
	{"value", "XADD K 1-1 f v f w", "DEL K; XADD K 1-1 f x f w"},
	{"value", "XADD K 1-1 f v", "XSETID K 5-5"},
	{"value", "XADD K 1-1 f v; XGROUP CREATE K g 0", "XGROUP SETID K g $"},
	{"value", "XADD K 1-1 f v; XGROUP CREATE K g 0; XREADGROUP GROUP g c STREAMS K >", "XACK K g 1-1"},
	{"value", "PFADD K a b", "PFADD K c"},
	{"value", "PFADD K a b; PFDEBUG TODENSE K", "PFADD K c"},
	{"value", "SET K HYLL-not", "SET K HYLL-nor"},
	{"", "SET K v EX 1000", "EXPIRE K 999"},
	{"", "XADD K 18446744073709551615-18446744073709551615 f v", ""},
	{"", "XGROUP CREATE K g 0 MKSTREAM", ""},
	{"", "PFADD K a b c", "PFCOUNT K"},
	{"", "PFADD K a b c d e f", "PFDEBUG TODENSE K"},
}

func TestFindsEachPlantedDifference(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 2)
	bad := g.Replicas[1]
	g.Master.Fill(1500)
	var want []string
	for _, onMaster := range []bool{true, false} {
		for i, p := range planted {
			key := fmt.Sprint("k", i)
			if onMaster {
				do(g.Master, strings.ReplaceAll(p.master, " K", " "+key))
				continue
			}
			do(bad, strings.ReplaceAll(p.replica, " K", " "+key))
			if p.kind != "" {
				want = append(want, key+" "+p.kind)
			}
		}
		g.CatchUp()
	}
	// The tolerance leaves room for a slow machine between the two halves of the planting.
	req := api.VerifyRequest{Rate: -1, TTLTolerance: api.Duration(time.Minute)}
	report := mustRun(t, g, req)
	expect(t, report, bad, want...)
	if keys := int64(g.Master.Keys()); report.Keys != keys || len(report.Replicas) != 2 || len(report.Unchecked) != 0 {
		t.Errorf("want %d keys on two replicas and nothing unchecked, got %d, %v, %v", keys, report.Keys, report.Replicas, report.Unchecked)
	}

	// While other keys are written, the offsets seldom meet and the mismatches must decide.
	write(t, g.Master, "INCR other")
	req.Match = "k[0-9]*"
	expect(t, mustRun(t, g, req), bad, want...)
}

func TestBigKeysAndEncodings(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 0)
	replica := g.AddReplica(lab.Config("hash-max-ziplist-entries 0", "zset-max-ziplist-entries 0", "set-max-intset-entries 0",
		"list-max-ziplist-size 1", "stream-node-max-entries 2", "hll-sparse-max-bytes 0"))
	for name, n := range map[string]int{"small": 20, "exact": maxElements, "big": 2500} {
		repeat(g.Master, n, strings.ReplaceAll(`redis.call('RPUSH','N:list',i) redis.call('SADD','N:set',i) redis.call('HSET','N:hash',i,i)
			redis.call('ZADD','N:zset',i/7,i) redis.call('XADD','N:stream',i..'-1','f',i) redis.call('PFADD','N:hll',i)`, "N:", name+":"))
	}
	repeat(g.Master, 8, `redis.call('RPUSH','wide',string.rep(i,400000))`)
	do(g.Master, "ZADD small:zset inf top -inf bottom -0 zero 1e21 large")
	g.CatchUp()
	for _, key := range []string{"small:hash", "small:set", "small:zset"} {
		if a, b := g.Master.Do("OBJECT", "ENCODING", key), replica.Do("OBJECT", "ENCODING", key); a == b {
			t.Fatalf("%s is a %v on both", key, a)
		}
	}
	expect(t, mustRun(t, g, unlimited), replica)

	do(replica, "LSET big:list 2400 x; SREM big:set 77; HSET big:hash 2000 x; ZINCRBY big:zset 1 5; XDEL big:stream 2499-1; LSET wide 7 x; RPUSH exact:list x")
	g.Master.Do("CONFIG", "RESETSTAT")
	expect(t, mustRun(t, g, api.VerifyRequest{Rate: -1, Match: "wide"}), replica, "wide value")
	if stats := g.Master.Do("INFO", "commandstats").(string); strings.Contains(stats, "lrange:calls=2,") || strings.Contains(stats, "lrange:calls=3,") {
		t.Errorf("the list of huge elements was read whole:\n%s", stats)
	}
	expect(t, mustRun(t, g, unlimited), replica,
		"big:list value", "big:set value", "big:hash value", "big:zset value", "big:stream value", "wide value", "exact:list value")
}

func TestEveryDatabaseAndBinaryKeys(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 1)
	replica := g.Replicas[0]
	const key = "é\x00\x1b[2J\\\xff\u202e\n"
	g.Master.Do("SET", key, "v")
	g.Master.Do("MOVE", key, 3)
	g.CatchUp()
	do(replica, "SWAPDB 3 15")
	report := mustRun(t, g, api.VerifyRequest{})
	const shown = `é\x00\x1b[2J\\\xff\xe2\x80\xae\x0a`
	expect(t, report, replica, shown+" missing", shown+" extra")
	if d := report.Differences; len(d) == 2 && (d[0].DB != 3 || d[0].Kind != "missing" || d[1].DB != 15) {
		t.Errorf("want it missing from database 3 and extra in 15, got %+v", d)
	}
	want := []api.KeyCount{
		{Instance: g.Master.Addr, DB: 3, Keys: 1}, {Instance: replica.Addr, DB: 3},
		{Instance: g.Master.Addr, DB: 15}, {Instance: replica.Addr, DB: 15, Keys: 1},
	}
	if !slices.Equal(report.Counts, want) {
		t.Errorf("counts are %v, want %v", report.Counts, want)
	}
}

func TestSampleMatchProgressAndBounds(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 1, lab.Config("repl-ping-replica-period 3600", "repl-timeout 7200"))
	g.Master.Fill(1200)
	g.CatchUp()
	do(g.Replicas[0], "FLUSHALL")

	var steps []api.VerifyProgress
	report, err := Run(t.Context(), viewOf(g), raftstore.Access{}, unlimited, func(p api.VerifyProgress) { steps = append(steps, p) })
	if err != nil || report.DifferenceCount != 1200 || len(report.Differences) != maxDifferences {
		t.Fatalf("want %d of 1200 differences listed, got %d of %d, %v", maxDifferences, len(report.Differences), report.DifferenceCount, err)
	}
	rising := slices.IsSortedFunc(steps, func(a, b api.VerifyProgress) int { return int(a.Done - b.Done) })
	if !rising || len(steps) < 3 || steps[1].Done == 0 || steps[1].Done == 1200 || steps[len(steps)-1] != (api.VerifyProgress{Done: 1200, Total: 1200}) {
		t.Errorf("progress went %v", steps)
	}

	report = mustRun(t, g, api.VerifyRequest{Sample: 7})
	if report.Keys != 7 || report.DifferenceCount != 7 || len(report.Unchecked) != 1 || report.Unchecked[0].Check != uncheckedCount {
		t.Errorf("want 7 keys, all missing, and a word on the counts; got %+v", report)
	}
	expect(t, mustRun(t, g, api.VerifyRequest{Match: "key:7[12]"}), g.Replicas[0], "key:71 missing", "key:72 missing")

	// 300 keys, less the first batch of 30, cannot take under 0.9 s at 300 a second.
	if report = mustRun(t, g, api.VerifyRequest{Sample: 150, Rate: 300}); report.Elapsed < api.Duration(850*time.Millisecond) {
		t.Errorf("150 keys were read and rechecked in %s at 300 a second", report.Elapsed)
	}
}

func TestReplicasThatCannotBeComparedAreUnchecked(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 6, lab.Proxied())
	g.Master.Fill(10)
	g.CatchUp()
	r := g.Replicas
	r[0].Kill()
	g.Master.Proxy.Stall(r[1])
	g.Master.Proxy.Cut(r[2])
	do(r[3], "REPLICAOF NO ONE")
	do(r[4], "ACL SETUSER default resetkeys")
	do(g.Master, "SET late v")
	lab.Eventually(t, "the cut", func() error { return r[2].Has("master_link_status", "down") })
	view := viewOf(g)
	view.Settings.MaxLag = api.Duration(1500 * time.Millisecond)
	report, err := Run(t.Context(), view, raftstore.Access{}, unlimited, nil)
	if err != nil || report.DifferenceCount != 0 || !slices.Equal(report.Replicas, []string{r[5].Addr}) {
		t.Fatalf("want only %s compared, and no difference; got %+v, %v", r[5].Addr, report, err)
	}
	for i, reason := range []string{"refused", "did not catch up", "link to its master is down", "not a replica", "ACL SETUSER default"} {
		if !slices.ContainsFunc(report.Unchecked, func(u api.Unchecked) bool { return u.Instance == r[i].Addr && strings.Contains(u.Reason, reason) }) {
			t.Errorf("%s is not unchecked with %q: %v", r[i].Addr, reason, report.Unchecked)
		}
	}
}

func TestChangesDuringTheRun(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 2)
	g.Master.Fill(2500)
	g.CatchUp()
	midway := func(ctx context.Context, f func()) (api.VerifyReport, error) {
		return Run(ctx, viewOf(g), raftstore.Access{}, unlimited, func(p api.VerifyProgress) {
			if p.Done > 0 && f != nil {
				f()
				f = nil
			}
		})
	}
	ctx, cancel := context.WithCancel(t.Context())
	_, err := midway(ctx, cancel)
	wantError(t, err, api.CodeUnavailable, "stopped")

	report, err := midway(t.Context(), g.Replicas[0].Kill)
	if err != nil || report.Keys != 2500 || len(report.Replicas) != 1 || len(report.Unchecked) != 1 || !strings.Contains(report.Unchecked[0].Reason, "given up after") {
		t.Errorf("want one replica given up and the other compared, got %+v, %v", report, err)
	}
	_, err = midway(t.Context(), func() { do(g.Master, "REPLICAOF 127.0.0.1 0") })
	wantError(t, err, api.CodeRedis, "no longer the master")
}

func TestAccess(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 1, lab.Password("pw"), lab.Config("rename-command SCAN hidden-scan", "user reader on >secret ~* +@read +select +info"))
	do(g.Master, "SADD s a; XADD x 1-1 f v; SET k v; MOVE k 2")
	g.CatchUp()
	access := raftstore.Access{User: "reader", Password: "secret", Renames: map[string]string{"SCAN": "hidden-scan"}}
	if report, err := Run(t.Context(), viewOf(g), access, unlimited, nil); err != nil || report.Keys != 3 || len(report.Unchecked) != 0 {
		t.Errorf("with the permissions that the manual asks for: %+v, %v", report, err)
	}
	access.Renames["SCAN"] = "wrong-name"
	_, err := Run(t.Context(), viewOf(g), access, unlimited, nil)
	if wantError(t, err, api.CodeRedis, "unknown command 'SCAN'"); strings.Contains(err.Error(), "wrong-name") {
		t.Errorf("%q shows the new name", err)
	}
	_, err = Run(t.Context(), viewOf(g), access, api.VerifyRequest{Sample: -1}, nil)
	wantError(t, err, api.CodeInvalid, "sample")

	g.Replicas = nil
	if report, err := Run(t.Context(), viewOf(g), access, unlimited, nil); err != nil || len(report.Unchecked) != 1 {
		t.Errorf("a lone master must not pass in silence: %+v, %v", report, err)
	}
}

func wantError(t *testing.T, err error, code, text string) {
	t.Helper()
	var e *api.Error
	if !errors.As(err, &e) || e.Code != code || !strings.Contains(e.Message, text) {
		t.Fatalf("got %v, want a %s error with %q", err, code, text)
	}
}

func TestExpiryIsNoDifference(t *testing.T) {
	t.Parallel()
	at := func(kind string, sent, received, ttl int64) *value {
		return &value{kind: kind, sent: sent, received: received, ttl: ttl}
	}
	for name, c := range map[string]struct {
		master, replica *value
		want            string
	}{
		"expired between the readings": {at(kindSet, 0, 1, 900), at(kindNone, 1000, 1001, -2), ""},
		"replica's clock is ahead":     {at(kindSet, 0, 1, 90), at(kindNone, 0, 1, -2), ""},
		"replica's clock is behind":    {at(kindNone, 0, 1, -2), at(kindSet, 0, 1, 90), ""},
		"gone too early":               {at(kindSet, 0, 1, 900), at(kindNone, 0, 1, -2), diffMissing},
		"outlives its expiry":          {at(kindNone, 0, 1, -2), at(kindSet, 0, 1, 900), diffExtra},
		"read later":                   {at(kindSet, 0, 1, 5000), at(kindSet, 1000, 1001, 4000), ""},
		"slow reply":                   {at(kindSet, 0, 1000, 4000), at(kindSet, 0, 1, 5000), ""},
		"beyond the tolerance":         {at(kindSet, 0, 1, 5000), at(kindSet, 0, 1, 5200), diffTTL},
	} {
		if got := differ(c.master, c.replica, 100); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
