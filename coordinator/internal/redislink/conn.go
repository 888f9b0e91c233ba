package redislink

import (
	"cmp"
	"context"
	"strconv"
	"strings"
	"time"

	"regent/raftstore"
)

// conn sends commands over one socket. It never dials again or repeats a command: once it fails, so does every command.
//
// A node holds a connection to every server, and a go-redis client for each would take several times the memory of the
// rest. The socket has to read and check each reply anyway, which leaves little for a client to do.
type conn struct {
	socket  *socket
	route   *route
	renames map[string]string
	// timeout limits each exchange.
	timeout time.Duration
	// release undoes the tie between the socket and the context of open.
	release func() bool

	// greeted means that the login has been tried. It goes ahead of the first command.
	greeted bool
	// failure is final.
	failure error
	// request is kept to be used again.
	request []byte
}

// open dials once. The connection closes when ctx ends.
func open(ctx context.Context, r *route, access raftstore.Access, timeout time.Duration) (*conn, error) {
	dialCtx, cancel := context.WithTimeout(ctx, min(timeout, dialLimit))
	defer cancel()
	s, err := r.dial(dialCtx, probePolicy)
	if err != nil {
		return nil, err
	}
	return &conn{socket: s, route: r, renames: access.Renames, timeout: timeout, release: context.AfterFunc(ctx, s.share.hangUp)}, nil
}

func (c *conn) close() {
	c.release()
	_ = c.socket.Close()
}

// do sends one command. The result's error is the server's refusal, or the failure of the connection.
func (c *conn) do(ctx context.Context, command ...string) result {
	var results [1]result
	if err := c.exchange(ctx, [][]string{command}, results[:]); err != nil {
		return result{err: err}
	}
	return results[0]
}

// pipeline sends the commands in one write, and returns a result for each. Its own error is the failure of the connection.
func (c *conn) pipeline(ctx context.Context, commands ...[]string) ([]result, error) {
	results := make([]result, len(commands))
	return results, c.exchange(ctx, commands, results)
}

func (c *conn) exchange(ctx context.Context, commands [][]string, results []result) error {
	if !c.greeted {
		c.greeted = true
		if c.failure = c.logIn(ctx); c.failure != nil {
			c.socket.share.hangUp()
		}
	}
	if c.failure == nil {
		c.failure = conceal(c.roundTrip(ctx, commands, results), c.route.secrets)
	}
	return c.failure
}

func (c *conn) roundTrip(ctx context.Context, commands [][]string, results []result) error {
	// The end of ctx closes the socket too, but on another goroutine, which might let a command through first.
	if err := ctx.Err(); err != nil {
		return err
	}
	deadline := time.Now().Add(c.timeout)
	if limit, ok := ctx.Deadline(); ok && limit.Before(deadline) {
		deadline = limit
	}
	_ = c.socket.SetDeadline(deadline)
	// A deadline that is left in place wakes the process when it passes.
	defer func() { _ = c.socket.SetDeadline(time.Time{}) }()

	c.request = c.request[:0]
	for _, command := range commands {
		c.appendCommand(command)
	}
	if _, err := c.socket.Write(c.request); err != nil {
		return err
	}
	for i := range results {
		reply, err := c.socket.next()
		if err != nil {
			return err
		}
		results[i], _ = parseResult(reply)
	}
	return nil
}

// appendCommand adds a command to the request, under the name that the server knows it by.
func (c *conn) appendCommand(command []string) {
	c.appendLength('*', len(command))
	for i, word := range command {
		if i == 0 && len(c.renames) > 0 {
			if renamed, ok := c.renames[strings.ToUpper(word)]; ok {
				word = renamed
			}
		}
		c.appendLength('$', len(word))
		c.request = append(append(c.request, word...), crlf...)
	}
}

func (c *conn) appendLength(kind byte, n int) {
	c.request = append(strconv.AppendInt(append(c.request, kind), int64(n), 10), crlf...)
}

// logIn tries HELLO first, since a server without a password accepts any there, while AUTH would be an error.
func (c *conn) logIn(ctx context.Context) error {
	user, password := c.route.user, c.route.password
	hello := []string{"hello", "2"}
	if password != "" {
		hello = append(hello, "auth", cmp.Or(user, "default"), password)
	}
	switch greeting := c.do(ctx, hello...); {
	case c.failure != nil:
		return c.failure
	case greeting.err == nil && !greeting.array:
		return errWrongKind
	case greeting.err == nil || password == "":
		return nil
	case user == "":
		return c.do(ctx, "auth", password).err
	}
	return c.do(ctx, "auth", user, password).err
}
