package redislink

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net"
	"runtime"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/redis/go-redis/v9"
	"pgregory.net/rapid"

	"regent/coordinator/internal/redisinfo"
	"regent/failover"
	"regent/internal/address"
	"regent/raftstore"
	"regent/test/lab"
)

var replySeeds = []string{
	"+OK\r\n", ":12\r\n", "$-1\r\n", "*-1\r\n", "*0\r\n", "$0\r\n\r\n", "$5\r\nhello\r\n", "-ERR no\r\n", "-ERR " + secret[:11] + "\r\n",
	"*2\r\n$1\r\n0\r\n*2\r\n$1\r\na\r\n$1\r\nb\r\n", "*2\r\n-ERR x\r\n$14\r\n$900000000\r\n\r\n\r\n", "*1\r\n*1\r\n*1\r\n*1\r\n*1\r\n",
	"$9000000000000000000\r\n", "*900000000\r\n", "$900000000\r\n", "%1\r\n+a\r\n+b\r\n", ">1\r\n+a\r\n", "|1\r\n", "!3\r\nERR\r\n", "=7\r\ntxt:abc\r\n", "_\r\n",
	lab.Bulk("id=1 name=regent-c-1-a-1 age=0\n"), "127.0.0.1,26379,id,9,cache,127.0.0.1,6379,7\r\n",
}

var infoSeeds = []string{
	"redis_version:7.0.15\r\nrun_id:" + strings.Repeat("a", 40) + "\r\nmaster_replid:" + strings.Repeat("b", 40) + "\r\n",
	"role:master\r\nslave0:ip=127.0.0.1,port=6380,state=online,offset=1,lag=0\r\nmaster_repl_offset:5\r\ndb0:keys=1,expires=0\r\n",
	"role:slave\r\nmaster_host:127.0.0.1\r\nmaster_port:6379\r\nmaster_link_status:down\r\nmaster_link_down_since_seconds:3\r\n",
	"slave1:ip=10.0.0.1\xa0,port=99999,lag=9223372036854775807\r\n", "master_host:\xff\r\n", "redis_version:\x1b[2J\r\n", "run_id:\xff\r\n",
	"master_replid2:\x00\r\n", "uptime_in_seconds:-9223372036854775808\r\n", "cmdstat_set:calls=2,failed_calls=1\r\n", "module:name=a,ver=1\r\n",
}

// scripted is a server that sends one byte of its script at each read, so that no byte comes before it is asked for.
type scripted struct {
	net.Conn
	script *strings.Reader
}

func (s scripted) Read(p []byte) (int, error)     { return s.script.Read(p[:1]) }
func (scripted) Write(p []byte) (int, error)      { return len(p), nil }
func (scripted) Close() error                     { return nil }
func (scripted) SetDeadline(time.Time) error      { return nil }
func (scripted) SetReadDeadline(time.Time) error  { return nil }
func (scripted) SetWriteDeadline(time.Time) error { return nil }
func (scripted) RemoteAddr() net.Addr             { return &net.TCPAddr{} }
func (scripted) LocalAddr() net.Addr              { return &net.TCPAddr{} }

type failer interface{ Fatalf(string, ...any) }

func isText(s string) bool { return utf8.ValidString(s) && !strings.ContainsFunc(s, unicode.IsControl) }

// checkReplies reads input with each kind of socket, with conn, and with each of go-redis's parsers that Regent uses.
func checkReplies(t failer, input string) {
	secrets := redisinfo.NewSecrets(secret)
	dialled := func() *route { return &route{secrets: secrets} }
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for i, p := range []policy{probePolicy, dataPolicy, probePolicy} {
		p.budget = &budget{size: 8 << 20}
		dial := func(prefix string) *socket {
			return newSocket(scripted{script: strings.NewReader(prefix + input)}, p, secrets)
		}
		s := dial("")
		if i == 2 {
			s.keep = ownClients("regent-c-")
		}
		passed, _ := io.ReadAll(s)
		for replies := bufio.NewReader(strings.NewReader(string(passed))); ; {
			if _, err := replies.Peek(1); err != nil {
				break
			}
			if _, err := lab.ReadReply(replies); err != nil {
				t.Fatalf("the socket passed on %q: %v", passed, err)
			}
		}
		if p.budget.used != 0 {
			t.Fatalf("%d bytes are still held", p.budget.used)
		}

		ctx := context.Background()
		checkError := func(err error) {
			if err != nil && (!isText(err.Error()) || len(err.Error()) > 512 || strings.Contains(err.Error(), secret[:8])) {
				t.Fatalf("the error is %q", err)
			}
		}
		for _, greeting := range []string{"", "*0\r\n"} {
			c := &conn{socket: dial(greeting), route: dialled(), timeout: time.Second}
			c.socket.keep = s.keep
			for range 3 {
				r := c.do(ctx, "x")
				_, textErr := r.text()
				_, pairsErr := r.pairs()
				checkError(textErr)
				checkError(pairsErr)
			}
		}
		for _, ask := range []func(redis.Pipeliner){
			func(p redis.Pipeliner) { p.Do(ctx, "x") }, func(p redis.Pipeliner) { p.Info(ctx) }, func(p redis.Pipeliner) { p.Exists(ctx, "k") },
			func(p redis.Pipeliner) { p.ConfigGet(ctx, "*") }, func(p redis.Pipeliner) { p.Scan(ctx, 0, "", 1) }, func(p redis.Pipeliner) { p.LRange(ctx, "k", 0, 1) },
		} {
			opts := options("server", time.Second, dialled)
			opts.ReadBufferSize, opts.WriteBufferSize = 512, 512
			opts.Dialer = func(context.Context, string, string) (net.Conn, error) { return dial("*0\r\n"), nil }
			client := newClient(opts, raftstore.Access{}, dialled)
			cmds, _ := client.Pipelined(ctx, func(p redis.Pipeliner) error { ask(p); ask(p); ask(p); return nil })
			client.Close()
			for _, cmd := range cmds {
				checkError(cmd.Err())
			}
		}
	}
	if runtime.ReadMemStats(&after); after.TotalAlloc-before.TotalAlloc > 32<<20+1000*uint64(len(input)) {
		t.Fatalf("%d bytes were allocated", after.TotalAlloc-before.TotalAlloc)
	}
	readHellos(context.Background(), bufio.NewReader(strings.NewReader(input[:min(len(input), helloBurst)])), secrets, func(h Hello) {
		if !isText(h.Announcement) || h.Announcement == "" && (address.Check(h.Sentinel) != nil || address.Check(h.Master) != nil) {
			t.Fatalf("heard %+v", h)
		}
	})
}

// checkInfo expects a sample to be small, to name only addresses, and to be the same after a trip through JSON.
func checkInfo(t failer, text string) {
	countWrites(text, map[string]string{"SET": "x"})
	parseStamp(text)
	for name, value := range redisinfo.Parse(text) {
		if !isText(redisinfo.NewSecrets(secret).Value(value)) {
			t.Fatalf("%q is kept for %q", value, name)
		}
	}
	s, err := parseInfo(infoSeeds[0]+text, failover.Sample{})
	if err != nil {
		return
	}
	encoded, err := json.Marshal(s)
	if err != nil || len(encoded) > 64<<10 || strings.Contains(string(encoded), `\ufffd`) || strings.Contains(string(encoded), `\u001`) {
		t.Fatalf("the sample is %s (%v)", encoded, err)
	}
	for _, f := range s.Replicas {
		if err := address.Check(f.Addr); err != nil {
			t.Fatalf("a replica is listed: %v", err)
		}
	}
}

func FuzzReplies(f *testing.F) {
	for _, seed := range replySeeds {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input string) { checkReplies(t, input) })
}

func FuzzInfo(f *testing.F) {
	for _, seed := range infoSeeds {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input string) { checkInfo(t, input) })
}

// mutations joins some seeds, and then overwrites, inserts or deletes a few bytes.
func mutations(seeds []string) *rapid.Generator[string] {
	return rapid.Custom(func(t *rapid.T) string {
		text := strings.Join(rapid.SliceOfN(rapid.SampledFrom(seeds), 1, 6).Draw(t, "seeds"), "")
		for range rapid.IntRange(0, 3).Draw(t, "changes") {
			at := rapid.IntRange(0, len(text)).Draw(t, "at")
			end := min(len(text), at+rapid.IntRange(0, 2).Draw(t, "cut"))
			text = text[:at] + rapid.SampledFrom([]string{"", "9", "999999", "-", "\r\n", "\n", "$", "*", ":", ",", "\xa0", "\x1b"}).Draw(t, "put") + text[end:]
		}
		return text
	})
}

// It measures the process's allocations, so it must not be parallel.
func TestSeededFuzzing(t *testing.T) {
	replies, infos := mutations(replySeeds), mutations(infoSeeds)
	for seed := range 300 {
		checkReplies(named{t, seed}, replies.Example(seed))
	}
	for seed := range 3000 {
		checkInfo(named{t, seed}, infos.Example(seed))
	}
}

type named struct {
	*testing.T
	seed int
}

func (n named) Fatalf(format string, args ...any) {
	n.Helper()
	n.T.Fatalf("seed %d: "+format, append([]any{n.seed}, args...)...)
}
