package sentinel

import "strconv"

// redisVersion is the Sentinel whose protocol the port follows. Clients choose commands by it.
const redisVersion = "7.0.0"

const errWrongPassword = "WRONGPASS invalid username-password pair or user is disabled."

func (c *conn) ping(args [][]byte) {
	message := ""
	if len(args) > 0 {
		message = string(args[0])
	}
	switch {
	case c.subscribed() && !c.out.resp3:
		c.out.list("pong", message)
	case len(args) > 0:
		c.out.bulk(message)
	default:
		c.out.status("PONG")
	}
}

func (c *conn) quit([][]byte) {
	c.out.ok()
	c.closing = true
}

// auth words its refusals so that ioredis, which carries on when it reads "without any password
// configured for the default user", still does.
func (c *conn) auth(args [][]byte) {
	password := string(args[len(args)-1])
	switch {
	case len(args) > 2:
		c.out.fail("ERR syntax error")
	case len(args) == 2:
		if c.logIn(string(args[0]), password) {
			c.out.ok()
		}
	case c.Guard.NeedsPassword() || c.isAdminToken(password):
		if c.logIn("default", password) {
			c.out.ok()
		}
	case c.Guard.NeedsAdmin():
		c.out.fail("WRONGPASS that is not the admin token, and reading works without any password configured for the default user")
	default:
		c.out.fail("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
	}
}

func (c *conn) isAdminToken(token string) bool { return c.Guard.NeedsAdmin() && c.Guard.IsAdmin(token) }

// logIn writes the refusal if there is one. The right password is taken under any user name, so that
// clients set up for a Sentinel's ACL user need no change. Where reading is open, the default user
// takes any password, as in Redis.
func (c *conn) logIn(user, password string) bool {
	accepted := user == "default" || c.isAdminToken(password)
	if c.Guard.NeedsPassword() {
		accepted = c.Guard.IsReader(password)
	}
	if !accepted {
		c.warn("a Sentinel client gave a wrong password", "client", c.socket.RemoteAddr())
		c.out.fail(errWrongPassword)
		return false
	}
	c.mayRead, c.token = true, password
	return true
}

// mayChange writes the refusal if there is one.
func (c *conn) mayChange() bool {
	switch {
	case !c.Guard.NeedsAdmin() || c.Guard.IsAdmin(c.token):
		return true
	case c.token == "":
		c.out.fail("NOAUTH Authentication required: send the admin token with AUTH.")
	default:
		c.out.fail("NOPERM this command needs the admin token: send it with AUTH")
	}
	return false
}

func (c *conn) hello(args [][]byte) {
	resp3 := c.out.resp3
	if len(args) > 0 {
		version, err := strconv.Atoi(string(args[0]))
		if err != nil {
			c.out.fail("ERR Protocol version is not an integer or out of range")
			return
		}
		if version != 2 && version != 3 {
			c.out.fail("NOPROTO unsupported protocol version")
			return
		}
		resp3, args = version == 3, args[1:]
	}
	var credentials, name []string
	for len(args) > 0 {
		switch {
		case is(args[0], "auth") && len(args) >= 3:
			credentials, args = texts(args[1:3]), args[3:]
		case is(args[0], "setname") && len(args) >= 2:
			name, args = texts(args[1:2]), args[2:]
		default:
			c.out.fail("ERR Syntax error in HELLO option '%.128s'", args[0])
			return
		}
	}
	if credentials != nil && !c.logIn(credentials[0], credentials[1]) {
		return
	}
	if !c.mayRead {
		c.out.fail("NOAUTH HELLO must be called with the client already authenticated, or as HELLO <proto> AUTH <user> <pass>")
		return
	}
	if name != nil && !c.label(&c.name, name[0]) {
		return
	}
	c.out.resp3 = resp3
	proto := int64(2)
	if resp3 {
		proto = 3
	}
	c.out.pairs(6)
	c.out.bulk("server", "redis", "version", redisVersion, "proto")
	c.out.integer(proto)
	c.out.bulk("id")
	c.out.integer(c.id)
	c.out.bulk("mode", "sentinel", "modules")
	c.out.array(0)
}
