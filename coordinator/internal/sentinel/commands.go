package sentinel

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// access is what a client must have shown in order to run a command.
type access int

const (
	reader access = iota
	anyone
	admin
)

// many is a command's most when it takes any number of arguments.
const many = maxArguments

type command struct {
	// run gets the arguments after the command's name. A command with subcommands runs only without one.
	run         func(c *conn, args [][]byte)
	least, most int
	access      access
	// whileSubscribed allows the command on a subscribed RESP2 connection.
	whileSubscribed bool
	subcommands     commandTable
	// usage gives the arguments, for HELP.
	usage string
	// instead says why the command has no meaning here, and what to do. Such a command has no run.
	instead string
}

type commandTable map[string]*command

func commands() commandTable {
	return commandTable{
		"auth":         {run: (*conn).auth, least: 1, most: many, access: anyone},
		"hello":        {run: (*conn).hello, most: many, access: anyone},
		"quit":         {run: (*conn).quit, most: many, access: anyone, whileSubscribed: true},
		"ping":         {run: (*conn).ping, most: 1, whileSubscribed: true},
		"info":         {run: (*conn).info, most: many},
		"role":         {run: (*conn).role},
		"subscribe":    {run: (*conn).subscribe, least: 1, most: many, whileSubscribed: true},
		"psubscribe":   {run: (*conn).psubscribe, least: 1, most: many, whileSubscribed: true},
		"unsubscribe":  {run: (*conn).unsubscribe, most: many, whileSubscribed: true},
		"punsubscribe": {run: (*conn).punsubscribe, most: many, whileSubscribed: true},
		"sentinel":     {least: 1, subcommands: sentinelCommands()},
		"client":       {least: 1, subcommands: clientCommands()},
		"command": {run: (*conn).commandInfo, subcommands: commandTable{
			"count": {run: func(c *conn, _ [][]byte) { c.out.integer(int64(len(c.commands.names()))) }},
			"list":  {run: func(c *conn, _ [][]byte) { c.out.list(c.commands.names()...) }},
			"info":  {run: (*conn).commandInfo, most: many, usage: "[<command> ...]"},
			"docs":  {run: func(c *conn, _ [][]byte) { c.out.pairs(0) }, most: many, usage: "[<command> ...]"},
		}},
		"acl": {least: 1, subcommands: commandTable{
			"whoami": {run: func(c *conn, _ [][]byte) { c.out.bulk("default") }},
		}.without("there are no users, only a client password and an admin token in the node's configuration",
			"cat", "deluser", "dryrun", "genpass", "getuser", "list", "load", "log", "save", "setuser", "users")},
		"publish":  {instead: "only the node publishes here, and it takes no hello messages from Sentinels"},
		"shutdown": {instead: "stop the node with SIGTERM or through its service manager"},
	}
}

// without adds commands that Sentinel has and that mean nothing here.
func (t commandTable) without(instead string, names ...string) commandTable {
	for _, name := range names {
		t[name] = &command{instead: instead}
	}
	return t
}

// find ignores case, and does not allocate.
func (t commandTable) find(name []byte) *command {
	var lower [32]byte
	if len(name) > len(lower) {
		return nil
	}
	for i, c := range name {
		if c >= 'A' && c <= 'Z' {
			c += 'a' - 'A'
		}
		lower[i] = c
	}
	return t[string(lower[:len(name)])]
}

// names returns the commands that work, sorted.
func (t commandTable) names() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(t)), func(name string) bool { return t[name].instead != "" })
}

// run checks a command in the order that Redis does, so that the same mistake gets the same error.
func (c *conn) run(args [][]byte) {
	c.processed.Add(1)
	cmd, words := c.commands.find(args[0]), 1
	if cmd == nil {
		c.unknown(args)
		return
	}
	if cmd.subcommands != nil && len(args) > 1 {
		family := cmd.subcommands
		if cmd, words = family.find(args[1]), 2; is(args[1], "help") {
			cmd = family.help(strings.ToUpper(string(args[0])))
		}
		if cmd == nil {
			c.out.fail("ERR unknown subcommand '%.128s'. Try %s HELP.", args[1], strings.ToUpper(string(args[0])))
			return
		}
	}
	name := func(separator string) string { return strings.Join(texts(args[:words]), separator) }
	switch n := len(args) - words; {
	case cmd.instead == "" && (n < cmd.least || n > cmd.most):
		c.out.fail("ERR wrong number of arguments for '%s' command", strings.ToLower(name("|")))
	case cmd.access != anyone && !c.mayRead:
		c.out.fail("NOAUTH Authentication required.")
	case cmd.access == admin && !c.mayChange():
	case !cmd.whileSubscribed && !c.out.resp3 && c.subscribed():
		c.out.fail("ERR Can't execute '%s': only (P)SUBSCRIBE / (P)UNSUBSCRIBE / PING / QUIT are allowed in this context",
			strings.ToLower(name("|")))
	case cmd.instead != "":
		c.out.fail("ERR %s is not supported by Regent: %s", strings.ToUpper(name(" ")), cmd.instead)
	default:
		cmd.run(c, args[words:])
	}
}

// unknown quotes the arguments because phpredis tests a pooled connection by looking for them.
func (c *conn) unknown(args [][]byte) {
	quoted := ""
	for _, arg := range args[1:] {
		if len(quoted) < 128 {
			quoted += fmt.Sprintf("'%.*s' ", 128-len(quoted), arg)
		}
	}
	c.out.fail("ERR unknown command '%.128s', with args beginning with: %s", args[0], quoted)
}

func (t commandTable) help(family string) *command {
	return &command{run: func(c *conn, _ [][]byte) {
		names := t.names()
		c.out.array(len(names) + 1)
		c.out.status(family + " <subcommand> [<arg> ...]. Subcommands are:")
		for _, name := range names {
			c.out.status(strings.TrimSpace(strings.ToUpper(name) + " " + t[name].usage))
		}
	}}
}

// commandInfo gives each command's name and arity. None has flags, keys or categories.
func (c *conn) commandInfo(args [][]byte) {
	names := texts(args)
	if len(names) == 0 {
		names = c.commands.names()
	}
	c.out.array(len(names))
	for _, name := range names {
		cmd := c.commands.find([]byte(name))
		if cmd == nil || cmd.instead != "" {
			c.out.nullBulk()
			continue
		}
		arity := int64(cmd.least + 1)
		if cmd.most != cmd.least || cmd.subcommands != nil {
			arity = -arity
		}
		c.out.array(10)
		c.out.bulk(strings.ToLower(name))
		c.out.integer(arity)
		c.out.set(0)
		for range 3 {
			c.out.integer(0)
		}
		for range 4 {
			c.out.set(0)
		}
	}
}

// texts copies arguments out of the input buffer.
func texts(args [][]byte) []string {
	all := make([]string, len(args))
	for i, arg := range args {
		all[i] = string(arg)
	}
	return all
}
