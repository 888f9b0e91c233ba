package lab

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"
)

// Conn is one RESP2 connection with no pool, handshake or redial, for tests in which it matters which
// connection a command travels on.
type Conn struct {
	net.Conn
	// Timeout limits each Send and each Receive.
	Timeout time.Duration
	reader  *bufio.Reader
}

// ReplyError is an error that the server sent.
type ReplyError string

func (e ReplyError) Error() string { return string(e) }

// Dial connects to a Redis server or a Sentinel port.
func Dial(addr string, timeout time.Duration) (*Conn, error) {
	conn, err := net.DialTimeout("tcp", addr, timeout)
	if err != nil {
		return nil, err
	}
	return NewConn(conn, timeout), nil
}

// NewConn speaks RESP2 on a connection that is already open.
func NewConn(conn net.Conn, timeout time.Duration) *Conn {
	return &Conn{Conn: conn, Timeout: timeout, reader: bufio.NewReaderSize(conn, 1024)}
}

// Do is Send and Receive.
func (c *Conn) Do(args ...string) (any, error) {
	if err := c.Send(args...); err != nil {
		return nil, err
	}
	return c.Receive()
}

// Send writes one command.
func (c *Conn) Send(args ...string) error {
	command := fmt.Appendf(nil, "*%d\r\n", len(args))
	for _, arg := range args {
		command = fmt.Appendf(command, "$%d\r\n%s\r\n", len(arg), arg)
	}
	_ = c.SetWriteDeadline(time.Now().Add(c.Timeout))
	_, err := c.Write(command)
	return err
}

// Receive reads one reply: a string, an int64, an []any or nil.
func (c *Conn) Receive() (any, error) {
	_ = c.SetReadDeadline(time.Now().Add(c.Timeout))
	return c.readValue()
}

func (c *Conn) readValue() (any, error) {
	line, err := c.reader.ReadString('\n')
	if err != nil {
		return nil, err
	}
	kind, text := line[0], strings.TrimSpace(line[1:])
	switch kind {
	case '+':
		return text, nil
	case '-':
		return nil, ReplyError(text)
	}
	n, err := strconv.ParseInt(text, 10, 64)
	switch {
	case err != nil || !strings.ContainsRune(":$*", rune(kind)):
		return nil, fmt.Errorf("%q is not RESP2", line)
	case kind == ':':
		return n, nil
	case n < 0:
		return nil, nil
	case kind == '$':
		body := make([]byte, n+2)
		_, err := io.ReadFull(c.reader, body)
		return string(body[:n]), err
	}
	items := make([]any, n)
	for i := range items {
		if items[i], err = c.readValue(); err != nil {
			return nil, err
		}
	}
	return items, nil
}

// MasterAddr asks SENTINEL get-master-addr-by-name.
func (c *Conn) MasterAddr(group string) (string, error) {
	reply, err := c.Do("SENTINEL", "get-master-addr-by-name", group)
	if err != nil {
		return "", err
	}
	pair, _ := reply.([]any)
	if len(pair) != 2 {
		return "", fmt.Errorf("%s does not know the group %s", c.RemoteAddr(), group)
	}
	return net.JoinHostPort(fmt.Sprint(pair[0]), fmt.Sprint(pair[1])), nil
}
