package standin

import (
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"regent/test/lab"
)

const (
	ok       = "+OK\r\n"
	readOnly = "-READONLY You can't write against a read only replica.\r\n"
	// unsupported is returned by a command for arguments that are not simulated.
	unsupported = ""
)

// commands has each command's number of words and its handler, which returns the reply in RESP2.
var commands = map[string]struct {
	words  []int
	handle func(s *Server, c *client, args []string) string
}{
	"ping":           {[]int{1}, func(*Server, *client, []string) string { return "+PONG\r\n" }},
	"hello":          {[]int{2}, (*Server).hello},
	"info":           {[]int{1, 2}, (*Server).info},
	"subscribe":      {[]int{2}, (*Server).subscribe},
	"set":            {[]int{3}, (*Server).set},
	"get":            {[]int{2}, (*Server).get},
	"function|load":  {[]int{4}, (*Server).loadFunction},
	"fcall_ro":       {[]int{3}, (*Server).callFunction},
	"replicaof":      {[]int{3}, (*Server).replicaOf},
	"client|setname": {[]int{3}, (*Server).setName},
	"client|list":    {[]int{4}, (*Server).listClients},
	"client|kill":    {[]int{4}, (*Server).killClients},
	"config|get":     {[]int{3}, (*Server).getConfig},
	// No server starts again, so nothing has to be written.
	"config|rewrite": {[]int{2}, func(*Server, *client, []string) string { return ok }},
}

// commandName is in the form of INFO commandstats.
func commandName(args []string) string {
	if len(args) == 0 {
		return ""
	}
	name := strings.ToLower(args[0])
	if len(args) > 1 && (name == "client" || name == "config" || name == "function") {
		name += "|" + strings.ToLower(args[1])
	}
	return name
}

func (s *Server) execute(c *client, args []string) string {
	name, reply := commandName(args), unsupported
	c.lastCommand = name
	if command := commands[name]; slices.Contains(command.words, len(args)) {
		reply = command.handle(s, c, args)
	}
	if reply == unsupported {
		s.group.t.Errorf("the stand-in at %s does not simulate %q", s.Addr, args)
		return "-ERR unknown command\r\n"
	}
	if reply[0] != '-' {
		s.calls[name]++
	}
	return reply
}

func integer(n int) string { return ":" + strconv.Itoa(n) + "\r\n" }

func array(items ...string) string {
	return "*" + strconv.Itoa(len(items)) + "\r\n" + strings.Join(items, "")
}

func (s *Server) hello(c *client, args []string) string {
	if args[1] != "2" {
		return unsupported
	}
	role, b := "master", lab.Bulk
	if s.following != "" {
		role = "replica"
	}
	return array(b("server"), b("redis"), b("version"), b(version), b("proto"), integer(2), b("id"), integer(c.id),
		b("mode"), b("standalone"), b("role"), b(role), b("modules"), array())
}

// subscribe is all there is of Pub/Sub, as nothing publishes.
func (s *Server) subscribe(c *client, args []string) string {
	c.subscribed = true
	return array(lab.Bulk("subscribe"), lab.Bulk(args[1]), integer(1))
}

func (s *Server) set(_ *client, args []string) string {
	if s.following != "" {
		return readOnly
	}
	s.write(args)
	return ok
}

func (s *Server) get(_ *client, args []string) string {
	value, found := s.keys[args[1]]
	return lab.Reply{Kind: '$', Text: value, Null: !found}.Encode()
}

// stampIn returns the string that Regent's one Lua function returns.
func stampIn(library string) string {
	_, rest, _ := strings.Cut(library, "return '")
	stamp, _, _ := strings.Cut(rest, "'")
	return stamp
}

func (s *Server) loadFunction(_ *client, args []string) string {
	switch {
	case !strings.EqualFold(args[2], "replace") || stampIn(args[3]) == "":
		return unsupported
	case s.following != "":
		return readOnly
	}
	s.write(args)
	return lab.Bulk("regent")
}

func (s *Server) callFunction(_ *client, args []string) string {
	if args[1] != "regent_stamp" || s.stamp == "" {
		return "-ERR Function not found\r\n"
	}
	return lab.Bulk(s.stamp)
}

func (s *Server) replicaOf(_ *client, args []string) string {
	if strings.EqualFold(args[1], "no") && strings.EqualFold(args[2], "one") {
		if s.following != "" {
			s.promote()
		}
		return ok
	}
	if _, err := strconv.ParseUint(args[2], 10, 16); err != nil {
		return "-ERR Invalid master port\r\n"
	}
	switch addr := net.JoinHostPort(args[1], args[2]); s.following {
	case "":
		return unsupported
	case addr:
		return "+OK Already connected to specified master\r\n"
	default:
		s.follow(addr)
		return ok
	}
}

func (s *Server) setName(c *client, args []string) string {
	c.name = args[2]
	return ok
}

func (s *Server) listClients(_ *client, args []string) string {
	if !strings.EqualFold(args[2], "type") || !strings.EqualFold(args[3], "normal") {
		return unsupported
	}
	var list []byte
	for _, c := range s.clients {
		if !c.subscribed {
			list = fmt.Appendf(list, "id=%d addr=%s laddr=%s name=%s flags=N db=0 cmd=%s user=default\n", c.id, c.RemoteAddr(), s.Addr, c.name, c.lastCommand)
		}
	}
	return lab.Bulk(string(list))
}

func (s *Server) killClients(caller *client, args []string) string {
	var matches func(*client) bool
	switch filter, value := strings.ToLower(args[2]), strings.ToLower(args[3]); {
	case filter == "id":
		matches = func(c *client) bool { return strconv.Itoa(c.id) == value }
	case filter == "type" && (value == "normal" || value == "pubsub"):
		matches = func(c *client) bool { return c.subscribed == (value == "pubsub") }
	default:
		return unsupported
	}
	return integer(s.closeClients(func(c *client) bool { return c != caller && matches(c) }))
}

func (s *Server) getConfig(_ *client, args []string) string {
	if args[2] != "min-replicas-*" {
		return unsupported
	}
	return lab.Encode("min-replicas-to-write", "0", "min-replicas-max-lag", "10")
}
