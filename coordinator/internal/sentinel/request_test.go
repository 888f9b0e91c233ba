package sentinel

import (
	"bufio"
	"bytes"
	"errors"
	"net"
	"slices"
	"strings"
	"testing"

	"regent/test/lab"
)

var requests = []struct {
	in   string
	args []string
	err  error
}{
	{in: "*2\r\n$4\r\nPING\r\n$4\r\na\r\nb\r\n", args: []string{"PING", "a\r\nb"}},
	{in: "*1\r\n$0\r\n\r\n", args: []string{""}},
	{in: "*0\r\n"},
	{in: "*-1\r\n"},
	{in: " \t\r\n"},
	{in: "ping\n", args: []string{"ping"}},
	{in: "SENTINEL \t master  café\r\n", args: []string{"SENTINEL", "master", "café"}},
	{in: `a"b c" "" "\x41\n\"\q\xZ" 'it\'s \n'` + "\r\n", args: []string{"ab c", "", "A\n\"qxZ", `it's \n`}},
	{in: "PING \"a\r\n", err: errQuotes},
	{in: "PING \"a\"b\r\n", err: errQuotes},
	{in: "PING 'a\\\n", err: errQuotes},
	{in: "*x\r\n", err: errArrayLength},
	{in: "*\r\n", err: errArrayLength},
	{in: "*1\rx", err: errArrayLength},
	{in: "*" + strings.Repeat("0", 40), err: errArrayLength},
	{in: "*1025\r\n", err: errTooManyArgs},
	{in: "*18446744073709551617\r\n", err: errTooManyArgs},
	{in: strings.Repeat("a ", 1025) + "\n", err: errTooManyArgs},
	{in: "*1\r\n$-1\r\n", err: errBulkLength},
	{in: "*1\r\n$1\r\nabc", err: errBulkLength},
	{in: "*1\r\n$9223372036854775807\r\n", err: errTooBig},
	{in: "GET /x HTTP/1.1\r\n", err: errForeign},
	{in: "host: localhost\r\n", err: errForeign},
	{in: "\x16\x03\x01", err: errForeign},
}

func TestParseCommand(t *testing.T) {
	for _, r := range requests {
		args, size, err := parseCommand([]byte(r.in), nil)
		if !errors.Is(err, r.err) || err == nil && (size != len(r.in) || !slices.Equal(texts(args), r.args)) {
			t.Errorf("%.60q: got %.60q, size %d, %v; want %q, %v", r.in, args, size, err, r.args, r.err)
		}
	}
}

func FuzzParseCommand(f *testing.F) {
	for _, r := range requests {
		f.Add([]byte(r.in), uint16(len(r.in)/2))
	}
	f.Fuzz(func(t *testing.T, in []byte, cut uint16) {
		args, size, err := parseCommand(in, nil)
		if err != nil || size == 0 {
			return
		}
		if size > min(len(in), maxCommandBytes) || len(args) > maxArguments {
			t.Fatalf("%d arguments in %d bytes are over a limit", len(args), size)
		}
		if _, n, err := parseCommand(in[:int(cut)%size], nil); n != 0 || err != nil {
			t.Fatalf("the first %d of %d bytes gave size %d, %v; want a wait for more", int(cut)%size, size, n, err)
		}
		encoded := lab.Encode(texts(args)...)
		again, _, err := parseCommand([]byte(encoded), nil)
		if len(encoded) <= maxCommandBytes && (err != nil || !slices.EqualFunc(args, again, bytes.Equal)) {
			t.Fatalf("%q came back as %q, %v", args, again, err)
		}
	})
}

// FuzzCommand holds every command to well-formed replies, one for each request, whatever its arguments.
func FuzzCommand(f *testing.F) {
	for _, seed := range []string{
		"x\r\n+OK|y\r\n", "HELLO|3|AUTH|a", "HELLO|3|\r\n", "CLIENT|KILL|ID", "CLIENT|LIST|TYPE|pubsub", "CLIENT|SETNAME|a\nb",
		"CLIENT|\n", "INFO|all", "COMMAND|INFO|ping|x", "COMMAND", "PSUBSCRIBE|[^", "UNSUBSCRIBE", "AUTH|a|b", "ACL|help",
		"SENTINEL|SET|cache|quorum|1\r\n", "SENTINEL|SET|cache|rename-command|a", "SENTINEL|MONITOR|a|\n|1|1",
		"SENTINEL|RESET|*", "SENTINEL|CONFIG|GET|*", "SENTINEL|REPLICAS|cache", "SENTINEL|MASTERS", "SENTINEL|FAILOVER|cache",
	} {
		f.Add(seed, false)
		f.Add(seed, true)
	}
	l := listen(f)
	defer l.Close()
	s := &server{Options: withCache(f, Options{Ops: answering(errors.New("a\r\nb"))}), commands: commands(), addr: l.Addr()}
	socket := &recorder{Conn: lab.DialWire(f, l.Addr().String())}
	f.Fuzz(func(t *testing.T, words string, resp3 bool) {
		args := strings.Split(words, "|")
		socket.written.Reset()
		c := newConn(t.Context(), s, socket)
		c.out.resp3 = resp3
		c.runAll([]byte(lab.Encode(args...)))
		replies := bufio.NewReader(&socket.written)
		for count := 1; count == 1 || replies.Buffered()+socket.written.Len() > 0; count++ {
			if _, err := lab.ReadReply(replies); err != nil {
				t.Fatal(err)
			}
			if count > 1 && !strings.HasSuffix(strings.ToLower(args[0]), "subscribe") {
				t.Fatal("one request got two replies")
			}
		}
	})
}

type recorder struct {
	net.Conn
	written bytes.Buffer
}

func (r *recorder) Write(p []byte) (int, error) { return r.written.Write(p) }

func TestGlobAgreesWithRedis(t *testing.T) {
	t.Parallel()
	redis := lab.StartRedis(t)
	keys := []string{"+sdown", "-sdown", "+odown", "+switch-master", "a", "]", "a/b", `\`, "*", "^", "-"}
	for _, key := range keys {
		redis.Do("SET", key, "")
	}
	for _, pattern := range []string{
		"*", "?", "[-+]sdown", "[+-]sdown", "[^+]*", "+*-*", "*down", "a*b", "[z-a]", "[a", "[", "[^", "[]", `[\]]`, `\*`, `\`, "**?**", "switch-master", "",
	} {
		matched := redis.Client.Keys(t.Context(), pattern).Val()
		for _, key := range keys {
			if got, want := matchGlob(pattern, key), slices.Contains(matched, key); got != want {
				t.Errorf("%q against %q: got %v, and Redis says %v", pattern, key, got, want)
			}
		}
	}
	// With backtracking to every star, this would not end.
	if matchGlob(strings.Repeat("*a", 100)+"b", strings.Repeat("a", 200)) {
		t.Error("matched a text without a b")
	}
}
