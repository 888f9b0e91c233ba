package sentinel

import (
	"net"
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/admission"
	"regent/coordinator/internal/view"
)

const errNoSuchMaster = "ERR No such master with that name"

func sentinelCommands() commandTable {
	const name = "<master-name>"
	t := commandTable{
		"get-master-addr-by-name": {run: (*conn).masterAddr, least: 1, most: 1, usage: name},
		"masters":                 {run: (*conn).masters},
		"master":                  {run: (*conn).master, least: 1, most: 1, usage: name},
		"replicas":                {run: onGroup((*conn).replicas), least: 1, most: 1, usage: name},
		"sentinels":               {run: onGroup((*conn).sentinels), least: 1, most: 1, usage: name},
		"ckquorum":                {run: (*conn).checkQuorum, least: 1, most: 1, usage: name},
		"myid":                    {run: func(c *conn, _ [][]byte) { c.out.bulk(c.self().ID) }},
		"pending-scripts":         {run: (*conn).pendingScripts},
		"config":                  {run: (*conn).config, least: 1, most: many, usage: "GET <pattern> ..."},

		"monitor":  {run: (*conn).monitor, least: 4, most: 4, access: admin, usage: name + " <host> <port> <quorum>"},
		"set":      {run: (*conn).setOptions, least: 3, most: many, access: admin, usage: name + " <option> <value> ..."},
		"remove":   {run: (*conn).remove, least: 1, most: 1, access: admin, usage: name},
		"reset":    {run: (*conn).reset, least: 1, most: 1, access: admin, usage: "<pattern>"},
		"failover": {run: (*conn).failover, least: 1, most: 2, access: admin, usage: name + " [COORDINATED]"},
		// Every change is on disk before it is acknowledged.
		"flushconfig": {run: func(c *conn, _ [][]byte) { c.out.ok() }, access: admin},

		"is-master-down-by-addr": {instead: "nodes agree through Raft and take no part in Sentinel's elections; see regent status"},
		"info-cache":             {instead: "the text of INFO is not kept; ask the server itself, or see regent status --json"},
		"simulate-failure":       {instead: "stop the node's process instead"},
		"debug":                  {instead: "Sentinel's timers do not exist here; see regent group set"},
	}
	for alias, original := range map[string]string{
		"slaves": "replicas", "primaries": "masters", "primary": "master",
		"get-primary-addr-by-name": "get-master-addr-by-name", "is-primary-down-by-addr": "is-master-down-by-addr",
	} {
		t[alias] = t[original]
	}
	return t
}

// vouched returns the named group, or nil if there is none. Where the node cannot vouch for either
// answer it closes the connection: an error or a null would end some clients' search.
func (c *conn) vouched(name []byte) (g *view.Entry, ok bool) {
	c.awaitServing()
	if g = c.View.Group(string(name)); !c.View.Vouches(g) {
		c.refuseAndClose()
	}
	return g, !c.closing
}

// refuseAndClose closes the connection, so that the client asks another node. It begins a reply first: php-redis
// takes a close before any byte for that of an idle connection, reconnects, and waits for ever.
func (c *conn) refuseAndClose() {
	if c.closing {
		return
	}
	c.out.header('$', 1)
	c.rejected.Add(1)
	c.closing = true
}

// vouchedGroups leaves out the groups in doubt, for which clients then ask another node.
func (c *conn) vouchedGroups() []*view.Entry {
	groups := c.View.Groups()
	c.client.Hold(admission.Source, len(groups)*entryBytes)
	return slices.DeleteFunc(groups, func(g *view.Entry) bool { return !c.View.Vouches(g) })
}

func onGroup(answer func(*conn, *view.Entry)) func(*conn, [][]byte) {
	return func(c *conn, args [][]byte) {
		if g, ok := c.vouched(args[0]); g != nil && ok {
			answer(c, g)
		} else if ok {
			c.out.fail(errNoSuchMaster)
		}
	}
}

func (c *conn) masterAddr(args [][]byte) {
	if g, ok := c.released(args[0]); g != nil && ok {
		c.out.list(hostPort(g.Master))
	} else if ok {
		c.out.nullArray()
	}
}

func (c *conn) masters([][]byte) {
	c.awaitServing()
	groups := c.releasedGroups()
	if c.closing || len(groups) == 0 && !c.View.Vouches(nil) {
		c.refuseAndClose()
		return
	}
	peers := len(c.peers())
	c.out.array(len(groups))
	for _, g := range groups {
		c.out.record(masterRecord(g, peers)...)
		c.flushIfFull()
	}
}

func (c *conn) master(args [][]byte) {
	if g, ok := c.released(args[0]); g != nil && ok {
		c.out.record(masterRecord(g, len(c.peers()))...)
	} else if ok {
		c.out.fail(errNoSuchMaster)
	}
}

func (c *conn) replicas(g *view.Entry) {
	announced := slices.DeleteFunc(replicasOf(g), func(r api.Instance) bool { return r.Unannounced })
	c.out.array(len(announced))
	for _, r := range announced {
		c.out.record(replicaRecord(g, r)...)
	}
}

func (c *conn) sentinels(g *view.Entry) {
	peers := c.peers()
	c.out.array(len(peers))
	for _, peer := range peers {
		c.out.record(peerRecord(g, peer)...)
	}
}

// checkQuorum keeps Sentinel's words, which redis_exporter turns into a label. It names no server, so it
// is answered in doubt too: that is when a check needs its NOQUORUM.
func (c *conn) checkQuorum(args [][]byte) {
	c.awaitServing()
	g, cluster := c.View.Group(string(args[0])), c.View.Cluster()
	if g == nil && c.View.Vouches(nil) {
		c.out.fail(errNoSuchMaster)
		return
	}
	voters, usable := 0, 0
	for _, n := range cluster.Nodes {
		if n.Voter {
			voters++
			if n.Alive {
				usable++
			}
		}
	}
	lacks := ""
	if g != nil && usable < g.Quorum {
		lacks = " Not enough available Sentinels to reach the specified quorum for this master."
	}
	if usable <= voters/2 || cluster.Leader == "" || g == nil || !c.View.Vouches(g) && !c.View.InTouch() {
		lacks += " Not enough available Sentinels to reach the majority and authorize a failover"
	}
	if lacks != "" {
		c.out.fail("NOQUORUM %d usable Sentinels.%s", usable, lacks)
		return
	}
	c.out.status("OK " + number(usable) + " usable Sentinels. Quorum and failover authorization can be reached")
}

func (c *conn) role([][]byte) {
	groups := c.View.Groups()
	c.out.array(2)
	c.out.bulk("sentinel")
	c.out.array(len(groups))
	for _, g := range groups {
		c.out.bulk(g.Name)
	}
}

func (c *conn) pendingScripts([][]byte) {
	jobs := c.Hooks.Pending()
	c.out.array(len(jobs))
	for _, j := range jobs {
		c.out.pairs(5)
		c.out.bulk("argv")
		c.out.list(j.Argv...)
		if j.Running {
			c.out.bulk("flags", "running", "pid", number(j.PID), "run-time", age(j.At))
		} else {
			c.out.bulk("flags", "scheduled", "pid", "0", "run-delay", number(max(0, time.Until(j.At).Milliseconds())))
		}
		c.out.bulk("retry-num", number(j.Runs))
	}
}

// config gives the values under which Sentinel would behave as this node does.
func (c *conn) config(args [][]byte) {
	if len(args) < 2 || !is(args[0], "get") {
		c.out.fail("ERR Only SENTINEL CONFIG GET <option> is supported by Regent: a node's own settings come from its flags and its file")
		return
	}
	host, port := hostPort(c.self().SentinelAddr)
	var fields []string
	for _, setting := range [][]string{
		{"resolve-hostnames", "yes"}, {"announce-hostnames", "yes"}, {"announce-ip", host}, {"announce-port", port},
		{"sentinel-user", ""}, {"sentinel-pass", ""},
	} {
		if slices.ContainsFunc(args[1:], func(pattern []byte) bool { return matchGlob(lower(pattern), setting[0]) }) {
			fields = append(fields, setting...)
		}
	}
	c.out.record(fields...)
}

func (s *server) self() api.Node {
	cluster := s.View.Cluster()
	for _, n := range cluster.Nodes {
		if n.Name == cluster.Node {
			return n
		}
	}
	return api.Node{}
}

// peers returns the other nodes whose Sentinel port is known. Clients dial whatever is listed.
func (s *server) peers() []api.Node {
	cluster := s.View.Cluster()
	return slices.DeleteFunc(slices.Clone(cluster.Nodes), func(n api.Node) bool {
		return n.Name == cluster.Node || n.SentinelAddr == ""
	})
}

func replicasOf(g *view.Entry) []api.Instance {
	return slices.DeleteFunc(slices.Clone(g.Instances), func(i api.Instance) bool { return i.Addr == g.Master })
}

// hostPort gives Sentinel's "?" and "0" for an address that is not known.
func hostPort(addr string) (host, port string) {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return "?", "0"
	}
	return host, port
}
