package e2e

import (
	"crypto/sha1"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"unicode/utf8"

	"regent/test/lab"
)

// A dialogue has three connections. The client does anything. The partner works on the client's keys and channels,
// and the listener gets its redirected invalidations.
//
// Left out, since two Redis servers differ in them too: clocks, random picks, INFO, CLIENT LIST, and the order and
// cursors of large hash tables. So is what reaches other dialogues, such as FLUSHALL and SCRIPT FLUSH, and CLIENT
// REPLY inside MULTI, after which Redis sends a broken array.
const (
	theClient = iota
	thePartner
	theListener
	speakers
)

const scenesInDialogue = 12

// dialogueLine is one command, or some bytes that are none.
type dialogueLine struct {
	speaker int
	text    string
	// pause ends the pipeline. With switchover, one passes before the next line.
	pause, switchover bool
	// blocks lets the dialogue go on while the line has no reply. With blockedAs, it goes on only when a server
	// shows the client of that name blocked.
	blocks    bool
	blockedAs string
	// These mark the lines whose replies may differ. The replayer says how.
	unordered, asksID, redirects, tracked, invalidates, watches, watchedExec, showsEffect bool

	// What the reference did. doomable means that the line came in a transaction that was watched or already spoilt.
	replies          [speakers][]string
	closes, doomable bool
}

func withListenerID(text, id string) string { return strings.Replace(text, "LISTENER", id, 1) }

// playwright writes scenes. Each leaves the client answering and unblocked, so that any of them can be left out.
type playwright struct {
	*rand.Rand
	prefix   string
	password bool
	lines    []*dialogueLine
	// pace is the percentage of lines that end a pipeline.
	pace int
}

func writeDialogue(seed uint64, scenes []int, prefix string, password bool) []*dialogueLine {
	p := &playwright{Rand: rand.New(rand.NewPCG(seed, scenesInDialogue)), prefix: prefix, password: password}
	p.partner("AUTH alice apple")
	p.login()
	for _, scene := range scenes {
		p.Rand = rand.New(rand.NewPCG(seed, uint64(scene)))
		p.pace = []int{0, 20, 100}[p.IntN(3)]
		plots := []func(){
			p.plain, p.plain, p.plain, p.changeState, p.changeState, p.transaction, p.transaction, p.watch, p.scripts,
			p.subscribe, p.subscribe, p.block, p.block, p.silence, p.track, p.wait, p.large, p.hangUp, p.share, p.share, p.share,
		}
		plots[p.IntN(len(plots))]()
	}
	p.say("CLIENT GETNAME")
	p.say("ACL WHOAMI")
	p.say("QUIT")
	const keys = " @s0 @s1 @sbig @n @list @hash @set @zset @stream @queue @ranks @feed"
	p.inEachDatabase("DEBUG DIGEST-VALUE"+keys, "DEL"+keys)
	p.partner("QUIT")
	return p.lines
}

func (p *playwright) chance(percent int) bool { return p.IntN(100) < percent }

func (p *playwright) oneOf(choices ...string) string { return choices[p.IntN(len(choices))] }

func (p *playwright) raw(text string) *dialogueLine {
	line := &dialogueLine{text: text, pause: p.chance(p.pace)}
	p.lines = append(p.lines, line)
	return line
}

// say splits a command at spaces, and adds more arguments. In the command, @ stands for the dialogue's prefix, # for
// a digit and ? for a value.
func (p *playwright) say(command string, more ...string) *dialogueLine {
	args := strings.Fields(command)
	for i, arg := range args {
		switch arg {
		case "#":
			args[i] = strconv.Itoa(p.IntN(10))
		case "?":
			args[i] = p.value([]int{0, 1, 2, 7, 20, 60}[p.IntN(6)])
		default:
			args[i] = strings.Replace(arg, "@", p.prefix+":", 1)
		}
	}
	if p.chance(30) {
		args[0] = strings.ToLower(args[0])
	}
	if args = append(args, more...); len(more) > 0 || p.chance(85) {
		return p.raw(lab.Encode(args...))
	}
	for i, arg := range args {
		if arg == "" || strings.ContainsAny(arg, "\r\n\x00\"' ") || !utf8.ValidString(arg) || p.chance(10) {
			args[i] = `"`
			for _, b := range []byte(arg) {
				args[i] += fmt.Sprintf(`\x%02x`, b)
			}
			args[i] += `"`
		}
	}
	return p.raw(p.oneOf("", "", " ") + strings.Join(args, p.oneOf(" ", " ", " \t ")) + p.oneOf("\r\n", "\n"))
}

func (p *playwright) partner(command string) *dialogueLine {
	line := p.say(command)
	line.speaker = thePartner
	return line
}

func (p *playwright) inEachDatabase(commands ...string) {
	for _, db := range []string{"3", "0"} {
		p.partner("SELECT " + db)
		for _, command := range commands {
			p.partner(command).pause = true
		}
	}
}

// value is full of what looks like the protocol.
func (p *playwright) value(size int) string {
	var unit string
	for len(unit) < min(size, 101) {
		unit += p.oneOf("a", "7", "\r\n", "\n", "\x00", "\xff", " ", `"`, "*1\r\n", "$-1\r\n", "+OK\r\n", "-READONLY x\r\n", "message")
	}
	return strings.Repeat(unit, size/101+1)[:size]
}

// maybeSwitch may put a switchover after the last line.
func (p *playwright) maybeSwitch() {
	if last := p.lines[len(p.lines)-1]; p.chance(12) {
		last.pause, last.switchover = true, true
	}
}

func (p *playwright) some(most int, write func()) {
	for range 1 + p.IntN(most) {
		write()
	}
}

func (p *playwright) login() {
	if p.password && p.chance(90) {
		p.say(p.oneOf("AUTH "+diffPassword, "AUTH alice apple", "HELLO 3 AUTH default "+diffPassword))
	} else if p.chance(40) {
		p.say("HELLO 3")
	}
}

var (
	diffReads = []string{
		"GET @s0", "GET @s1", "GET @n", "MGET @s0 @none @s1", "STRLEN @sbig", "GETRANGE @s0 1 #", "EXISTS @s0 @list", "TYPE @hash",
		"TTL @s0", "LRANGE @list 0 -1", "LINDEX @list #", "HGETALL @hash", "HSCAN @hash 0", "SMEMBERS @set", "SSCAN @set 0",
		"ZRANGE @zset 0 -1 WITHSCORES", "ZSCORE @zset #", "ZSCAN @zset 0", "XRANGE @stream - +", "XREAD STREAMS @stream 0",
		"PING", "PING ?", "ECHO ?", "GET @list", "LLEN @s0", "SCAN nonsense",
	}
	diffWrites = []string{
		"SET @s0 ?", "SET @s1 ? GET", "SET @s1 ? NX", "APPEND @s0 ?", "GETDEL @s1", "MSET @s0 ? @s1 ?", "INCR @n", "INCR @n", "INCRBY @n #",
		"INCR @s0", "DEL @s0 @hash", "RPUSH @list ? ?", "LPOP @list", "RPOP @list 2", "HSET @hash # ?", "HINCRBYFLOAT @hash f 0.5",
		"SADD @set # #", "SREM @set #", "ZADD @zset # #", "ZINCRBY @zset 1.5 #", "ZPOPMIN @zset", "XADD @stream 1-* f ?", "PUBLISH @c0 ?",
	}
	diffMistakes = []string{
		"NOSUCH", "NOSUCH ? ?", "GET", "SET @s0", "PING a b", "EXEC", "DISCARD", "MULTI now", "EXEC now", "WATCH", "SUBSCRIBE", "CLIENT",
		"CLIENT NOSUCH", "CLIENT REPLY", "CLIENT REPLY MAYBE", "SELECT", "AUTH", "AUTH a b c", "RESET now", "DISCARD now", "BLPOP @queue", "BLPOP @queue soon",
		"BLPOP @queue -1", "XREAD BLOCK x STREAMS @feed $", "XREAD BLOCK 1 STREAMS @feed", "WAIT", "WAIT x 0", "EVAL", "SCRIPT LOAD",
		"CLIENT TRACKING", "CLIENT TRACKING ON REDIRECT 999999999", "CLIENT CACHING YES", "HSCAN @hash", "MONITOR now",
	}
	// Redis ignores these, or is lenient about them. An argument that does not end in CRLF is left out: not every
	// version takes one, so the gateway takes none.
	diffOddities = []string{"\r\n", "\n", "  \r\n", "*0\r\n", "*-1\r\n", "*1\r\n$0\r\n\r\n", "$4\r\n", "+PING\r\n", "'PING' 'a\\'b'\n"}
	diffStates   = []string{
		"SELECT 0", "SELECT 3", "SELECT 3", "SELECT 99", "SELECT 03", "HELLO", "HELLO 2", "HELLO 3", "HELLO 3", "HELLO 4", "HELLO 3 SETNAME @hello",
		"HELLO 2 AUTH alice apple", "HELLO 3 AUTH alice wrong", "HELLO 3 AUTH bob berry SETNAME @bob", "HELLO 3 NOSUCH",
		"AUTH alice apple", "AUTH alice apple", "AUTH bob berry", "AUTH alice wrong", "AUTH carol cherry", "AUTH wrong",
		"AUTH " + diffPassword, "AUTH default " + diffPassword, "ACL WHOAMI", "CLIENT SETNAME @name", "CLIENT SETNAME ?", "CLIENT GETNAME",
		"CLIENT GETNAME", "CLIENT SETINFO LIB-NAME x", "CLIENT NO-EVICT ON", "CLIENT REPLY ON", "UNWATCH", "UNSUBSCRIBE @c0", "READONLY",
	}
	diffProtocolErrors = []string{
		"*x\r\n", "*01\r\n", "*+1\r\n", "*3000000000\r\n", "*1\r\nPING\r\n", "*1\r\n$-1\r\n", "*1\r\n$04\r\nPING\r\n", "*1\r\n$600000000\r\n",
		"*2\r\n$3\r\nGET\r\n:1\r\n", "GET \"open\r\n", "GET \"a\"b\r\n",
	}
)

func (p *playwright) command() {
	switch n := p.IntN(100); {
	case n < 42:
		p.say(p.oneOf(diffReads...))
	case n < 88:
		p.say(p.oneOf(diffWrites...))
	case n < 94:
		p.say(p.oneOf(diffMistakes...))
	case n < 98:
		p.raw(p.oneOf(diffOddities...))
		// Some have no reply, and the partner must know that the client's lines have run.
		p.say("PING")
	default:
		p.say("DEBUG PROTOCOL " + p.oneOf("double", "bignum", "null", "set", "map", "attrib", "verbatim", "true"))
	}
}

func (p *playwright) plain() {
	p.some(30, p.command)
	p.maybeSwitch()
	p.some(4, func() { p.partner(p.oneOf(p.oneOf(diffReads...), p.oneOf(diffWrites...))) })
}

// share begins afresh, and sends only what lets a client share a connection with those of the other dialogues.
func (p *playwright) share() {
	p.say("QUIT")
	p.login()
	p.some(2, func() {
		p.say(p.oneOf("SELECT 3", "HELLO 3", "AUTH alice apple", "AUTH bob berry", "CLIENT SETNAME @sharer", "PING"))
	})
	p.pace = max(p.pace, 10)
	p.some(40, func() {
		if p.say(p.oneOf(p.oneOf(diffReads...), p.oneOf(diffWrites...))); p.chance(2) {
			p.partner("SETRANGE @sbig 1200000 ?")
			p.say(p.oneOf("GET @n", "INCR @n"))
			p.say("GET @sbig")
		}
	})
	p.maybeSwitch()
}

func (p *playwright) changeState() {
	p.some(5, func() {
		if p.say(p.oneOf(diffStates...)); p.chance(10) {
			p.say("RESET")
			p.command()
			p.login()
		}
		p.maybeSwitch()
		p.some(3, p.command)
		p.say(p.oneOf("ACL WHOAMI", "CLIENT GETNAME", "HGETALL @hash"))
	})
}

func (p *playwright) transaction() {
	p.say("MULTI")
	p.some(6, func() {
		switch n := p.IntN(100); {
		case n < 65:
			p.command()
		case n < 85:
			// A subscription cannot be restored under a later login that may not make it, and the gateway then closes.
			p.say(strings.Replace(p.oneOf(diffStates...), "bob berry", "alice apple", 1))
		case n < 95:
			p.say(p.oneOf("MULTI", "BLPOP @none 0.01", "XREAD BLOCK 10 STREAMS @feed $", "SUBSCRIBE @c0", "SUBSCRIBE @c0 @c1", "PSUBSCRIBE @c*"))
		default:
			p.maybeSwitch()
		}
	})
	p.maybeSwitch()
	end := p.oneOf("EXEC", "EXEC", "EXEC", "EXEC", "EXEC", "DISCARD", "RESET", "QUIT")
	if p.say(end); end == "RESET" || end == "QUIT" {
		p.login()
	}
	p.maybeSwitch()
	p.partner("PUBLISH @c0 ?")
	p.say("UNSUBSCRIBE @c0 @c1")
	p.say("PUNSUBSCRIBE @c*")
	p.say("CLIENT GETNAME")
}

// watch writes only a key of its own, so that the dialogue can go on if a switchover has made EXEC null.
func (p *playwright) watch() {
	effect := fmt.Sprint(" @effect", p.Uint32())
	p.say("WATCH @s0 @n").watches = true
	p.maybeSwitch()
	switch p.IntN(4) {
	case 0:
		p.inEachDatabase("INCR @n")
	case 1:
		p.say(p.oneOf("SET @s0 ?", "UNWATCH", "GET @s0"))
	}
	p.say("MULTI")
	p.say("INCR" + effect)
	p.some(3, func() { p.say(p.oneOf(p.oneOf(diffReads...), p.oneOf(diffReads...), "WATCH @s1", "NOSUCH")) })
	p.maybeSwitch()
	p.say("EXEC").watchedExec = true
	p.say("DEL" + effect).showsEffect = true
	p.say("UNWATCH")
}

func (p *playwright) scripts() {
	body := p.oneOf(
		"return redis.call('incr', KEYS[1])", "return {1, 'two', {3, false}, redis.call('get', KEYS[1])}", "not Lua",
		"redis.call('incr', KEYS[1]) return redis.error_reply('READONLY says the script')", "return redis.status_reply('QUEUED')",
		"redis.setresp(3) return {map={a={double=1.5}}}", "return {'message', 'a', 'b'}", "return redis.call('nosuch')",
	) + " -- " + p.prefix
	run := fmt.Sprintf("EVALSHA %x 1 @n", sha1.Sum([]byte(body)))
	load := func() {
		if p.chance(50) {
			p.say("SCRIPT LOAD", body)
		} else {
			p.say("EVAL", body, "1", p.prefix+":n")
		}
	}
	if p.say(run); p.chance(25) {
		p.say("MULTI")
		load()
		p.say(p.oneOf("EXEC", "EXEC", "DISCARD"))
	} else {
		load()
	}
	p.some(3, func() {
		if p.maybeSwitch(); p.chance(50) {
			p.partner(run)
		}
		p.say("MULTI")
		p.say(run)
		p.say("EXEC")
		p.say(run)
	})
}

// No channel matches two of the patterns, whose messages would come in the order of a hash table.
func (p *playwright) subscribe() {
	p.some(12, func() {
		switch n := p.IntN(100); {
		case n < 35:
			p.say(p.oneOf("SUBSCRIBE @c0", "SUBSCRIBE @c0 @c1 @c0", "PSUBSCRIBE @c*", "PSUBSCRIBE @c* @d*", "SSUBSCRIBE @c0", "SSUBSCRIBE @c0 @c1"))
			p.maybeSwitch()
		case n < 45:
			p.say(p.oneOf("UNSUBSCRIBE @c0", "UNSUBSCRIBE @c1 @none", "PUNSUBSCRIBE @c*", "SUNSUBSCRIBE @c0"))
		case n < 50:
			p.say(p.oneOf("UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE")).unordered = true
		case n < 70:
			p.some(5, func() { p.partner(p.oneOf("PUBLISH @c0 ?", "PUBLISH @c1 ?", "PUBLISH @d0 ?", "SPUBLISH @c0 ?")) })
		case n < 85:
			p.say(p.oneOf("PUBLISH @c0 ?", "SPUBLISH @c0 ?", "PING", "PING ?", "HELLO 2", "HELLO 3"))
		default:
			p.command()
		}
	})
	if p.chance(25) {
		p.say(p.oneOf("RESET", "QUIT"))
		p.login()
	} else {
		for _, command := range []string{"UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE"} {
			p.say(command).unordered = true
		}
	}
	p.maybeSwitch()
	p.partner("PUBLISH @c0 ?")
}

func (p *playwright) block() {
	p.inEachDatabase("DEL @queue @ranks @feed", "XGROUP CREATE @feed g $ MKSTREAM")
	plot := [][2]string{
		{"BLPOP @none @queue SECONDS", "RPUSH @queue ? ?"},
		{"BLMOVE @queue @list LEFT RIGHT SECONDS", "RPUSH @queue ?"},
		{"BLMPOP SECONDS 1 @queue LEFT COUNT 2", "RPUSH @queue ? ? ?"},
		{"BZPOPMIN @ranks SECONDS", "ZADD @ranks # ?"},
		{"XREAD BLOCK MILLIS STREAMS @feed 0", "XADD @feed 1-1 f ?"},
		{"XREAD COUNT 5 BLOCK MILLIS STREAMS @none @feed 0 $", "XADD @feed 1-1 f ?"},
		{"XREADGROUP GROUP g me BLOCK MILLIS STREAMS @feed >", "XADD @feed 1-1 f ?"},
	}[p.IntN(7)]
	limit := func(seconds, millis string) string {
		return strings.NewReplacer("SECONDS", seconds, "MILLIS", millis).Replace(plot[0])
	}
	p.say("CLIENT SETNAME @blocked")
	if p.command(); p.chance(25) {
		p.say(limit("0.02", "20"))
		return
	}
	line := p.say(p.oneOf(limit("0", "0"), limit("500.5", "500500")))
	if line.blocks = true; strings.HasSuffix(plot[0], "$") {
		line.pause, line.blockedAs = true, p.prefix+":blocked"
	} else if p.chance(50) {
		p.say("INCR @n")
	}
	p.maybeSwitch()
	p.maybeSwitch()
	p.inEachDatabase(plot[1])
}

func (p *playwright) silence() {
	unanswered := func() {
		switch n := p.IntN(100); {
		case n < 70:
			p.command()
		case n < 90:
			if state := p.oneOf(diffStates...); state != "CLIENT REPLY ON" {
				p.say(state)
			}
		default:
			p.say("MULTI")
			p.say("INCR @n")
			p.say("EXEC")
		}
	}
	if p.chance(50) {
		p.say("CLIENT REPLY SKIP")
		p.maybeSwitch()
		unanswered()
	} else {
		p.say("CLIENT REPLY OFF")
		p.some(5, unanswered)
		p.maybeSwitch()
		p.say(p.oneOf("CLIENT REPLY ON", "CLIENT REPLY ON", "CLIENT REPLY SKIP", "RESET"))
		p.say("CLIENT REPLY ON")
	}
	p.say("PING")
	p.say("GET @n")
}

// track reads one key and then changes it, so that a null invalidation can stand only for that key's.
func (p *playwright) track() {
	mode := p.oneOf("", "", " NOLOOP", " OPTIN", " BCAST PREFIX @t", "REDIRECT")
	listen := func(command string) *dialogueLine {
		line := p.say(command)
		line.speaker = theListener
		return line
	}
	p.pace = 100
	if mode == "REDIRECT" {
		listen("AUTH alice apple")
		listen("CLIENT ID").asksID = true
		listen("SUBSCRIBE __redis__:invalidate")
		p.maybeSwitch()
		p.raw("CLIENT TRACKING ON REDIRECT LISTENER\r\n").redirects = true
	} else {
		p.say("HELLO 3")
		p.say("CLIENT TRACKING ON" + mode)
	}
	p.some(3, func() {
		if p.maybeSwitch(); mode == " OPTIN" {
			p.say("CLIENT CACHING YES")
		}
		key := fmt.Sprint(" @t", p.Uint32())
		p.say("GET" + key).tracked = true
		p.maybeSwitch()
		change := p.partner
		if p.chance(30) {
			change = func(command string) *dialogueLine { return p.say(command) }
		}
		change("INCR" + key).invalidates = !strings.Contains(mode, "BCAST")
	})
	if p.say("CLIENT TRACKING OFF"); mode == "REDIRECT" {
		listen("QUIT")
	}
}

func (p *playwright) wait() {
	p.say("INCR @n")
	p.maybeSwitch()
	// With fewer than all the replicas, the count would be a matter of timing.
	p.say("WAIT 2 " + p.oneOf("0", "100000"))
	p.command()
}

// large has sizes around those at which Redis or the gateway handles a value in another way.
func (p *playwright) large() {
	size := []int{4 << 10, 16 << 10, 32 << 10, 64 << 10, 300_000, 1 << 20, 1 << 20, 3 << 20}[p.IntN(8)] - 60 + p.IntN(70)
	// The gateway keeps no command of over 1 MiB, so a switchover would abort a transaction that has one.
	inMulti := size < 1<<19 && p.chance(30)
	if inMulti {
		p.say("MULTI")
	}
	p.command()
	p.say(p.oneOf("SET @sbig", "SET @sbig", "SET @sbig", "ECHO", "NOSUCH"), p.value(size))
	p.say(p.oneOf("GET @sbig", "MGET @s0 @sbig @n"))
	if p.command(); inMulti {
		p.say("EXEC")
	}
	p.maybeSwitch()
}

// hangUp makes Redis close the connection. What follows in the same write must not run.
func (p *playwright) hangUp() {
	p.some(4, p.command)
	after := lab.Encode("INCR", p.prefix+":n")
	switch p.IntN(8) {
	case 0, 1:
		p.raw(p.oneOf("QUIT\r\n", lab.Encode("quit", "now")) + after)
	case 2:
		p.raw(p.oneOf("", "*", "*1\r\n$") + strings.Repeat("1", 100<<10))
	case 3:
		// Redis takes this for a browser, and drops the replies that it has not yet sent.
		p.lines[len(p.lines)-1].pause = true
		p.raw(p.oneOf("POST / HTTP/1.1\r\n", "Host: localhost\r\n") + after)
	default:
		p.raw(p.oneOf(diffProtocolErrors...) + after)
	}
	p.login()
}
