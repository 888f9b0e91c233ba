package verify

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"regent/test/lab"
)

// write sends commands in turn, each on its own and without a pause, until the test ends. # stands for
// a count of the turns, and ? for a random number under 50. It returns that count.
func write(t *testing.T, r *lab.Redis, script string) *atomic.Int64 {
	conn, err := lab.Dial(r.DirectAddr, lab.Patience)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	var turns atomic.Int64
	var wg sync.WaitGroup
	t.Cleanup(func() { cancel(); wg.Wait(); conn.Close() })
	wg.Go(func() {
		for ; ctx.Err() == nil; turns.Add(1) {
			fill := strings.NewReplacer("#", strconv.FormatInt(turns.Load(), 10), "?", strconv.Itoa(rand.IntN(50)))
			for command := range strings.SplitSeq(fill.Replace(script), ";") {
				if _, err := conn.Do(strings.Fields(command)...); err != nil {
					t.Errorf("%s: %v", command, err)
					return
				}
			}
		}
	})
	return &turns
}

func TestHealthyGroupUnderWrites(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 2)
	g.Master.Fill(300)
	repeat(g.Master, 1500, `redis.call('HSET','bighash',i,i) redis.call('RPUSH','queue',i)`)
	do(g.Master, "XGROUP CREATE log g 0 MKSTREAM")
	write(t, g.Master, "SET lock 1; DEL lock; SET flag a; SET flag b; INCR counter")
	write(t, g.Master, "SET short:? v PX 1?; SET session:? # EX 1?; SET shifty v; DEL shifty; SADD shifty v; DEL shifty")
	turns := write(t, g.Master, "HINCRBY bighash ? 1; RPUSH queue #; LPOP queue; SADD set ?; SPOP set; ZINCRBY scores 0.1 ?; "+
		"XADD log MAXLEN 20 * n #; XREADGROUP GROUP g c STREAMS log >; PFADD seen #; PFCOUNT seen")
	for run := 0; run < 5 || turns.Load() < 100; run++ {
		report := mustRun(t, g, unlimited)
		if report.DifferenceCount != 0 || len(report.Replicas) != 2 || report.Keys < 300 {
			t.Fatalf("run %d: %+v", run, report)
		}
	}
}

func TestLaggingReplicaIsWaitedFor(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 1, lab.Proxied())
	g.Master.Fill(50)
	g.Master.Proxy.Delay(20*time.Millisecond, g.Replicas[0])
	write(t, g.Master, "SET key:? #; SET short:? v PX 30; DEL key:1?")
	report := mustRun(t, g, unlimited)
	if report.DifferenceCount != 0 || len(report.Replicas) != 1 {
		t.Errorf("%+v", report)
	}
}

func TestDifferencesInHotKeys(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 1)
	replica := g.Replicas[0]
	do(g.Master, "SET counter 0; HSET hash cold 1; RPUSH log first second; XADD stream 1-1 f v; XADD stream 1-2 f v; SET timed 0; ZADD scores 1 cold")
	repeat(g.Master, 1500, `redis.call('HSET','bighash',i,i)`)
	g.CatchUp()
	do(replica, "INCRBY counter 1000000000; HSET hash cold 2; LSET log 0 other; XDEL stream 1-1; EXPIRE timed 1000; ZREM scores cold; HDEL bighash 700")
	write(t, g.Master, "INCR counter; HINCRBY hash hot 1; RPUSH log #; XADD stream * n #; INCR timed; ZINCRBY scores 1 hot; HINCRBY bighash hot 1; INCR sound")

	// The counter has no part that holds still, so it is found only if the offsets meet. Failing that it
	// must be named as unchecked.
	report := mustRun(t, g, unlimited)
	want := []string{"hash value", "log value", "stream value", "timed ttl", "scores value", "bighash value"}
	found := map[string]string{}
	for _, d := range report.Differences {
		found[d.Key] = d.Kind
	}
	if found["counter"] != "" {
		want = append(want, "counter value")
	} else if len(report.Unchecked) != 1 || !strings.Contains(report.Unchecked[0].Reason, "counter") {
		t.Errorf("the counter passed: %+v", report)
	}
	expect(t, report, replica, want...)

	req := unlimited
	req.Match = "counter"
	lab.Eventually(t, "the counter to be found", func() error {
		if report := mustRun(t, g, req); report.DifferenceCount == 0 {
			return fmt.Errorf("%+v", report)
		}
		return nil
	})
}
