package lab

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Wire is a bare RESP connection, for tests that must see what a client library would hide: the types
// of replies, pushed messages, and a closed socket.
type Wire struct {
	net.Conn
	t      testing.TB
	reader *bufio.Reader
}

// Reply is one RESP2 or RESP3 value.
type Reply struct {
	// Kind is the first byte on the wire, such as '$' or '%'.
	Kind byte
	Null bool
	Text string
	// Items has a map's keys and values in turn.
	Items []Reply
}

// DialWire connects until the test ends.
func DialWire(t testing.TB, addr string) *Wire {
	t.Helper()
	conn, err := net.DialTimeout("tcp", addr, Patience)
	if err != nil {
		t.Fatal(err)
	}
	return NewWire(t, conn)
}

// NewWire takes over a connection until the test ends.
func NewWire(t testing.TB, conn net.Conn) *Wire {
	t.Cleanup(func() { conn.Close() })
	return &Wire{Conn: conn, t: t, reader: bufio.NewReader(conn)}
}

// Encode returns a command as an array of bulk strings.
func Encode(args ...string) string {
	var out strings.Builder
	fmt.Fprintf(&out, "*%d\r\n", len(args))
	for _, arg := range args {
		fmt.Fprintf(&out, "$%d\r\n%s\r\n", len(arg), arg)
	}
	return out.String()
}

// Send writes bytes as they are. A connection that the server has closed shows at the next read.
func (w *Wire) Send(raw string) {
	_ = w.SetWriteDeadline(time.Now().Add(Patience))
	_, _ = io.WriteString(w, raw)
}

// Do sends an inline command and returns the next reply.
func (w *Wire) Do(line string) Reply {
	w.t.Helper()
	w.Send(line + "\r\n")
	return w.Next()
}

// Next returns the next reply.
func (w *Wire) Next() Reply {
	w.t.Helper()
	reply, err := w.TryNext()
	if err != nil {
		w.t.Fatalf("reading a reply from %s: %v", w.RemoteAddr(), err)
	}
	return reply
}

// Expect fails the test unless the command's reply, as a string, starts with want.
func (w *Wire) Expect(line, want string) {
	w.t.Helper()
	if got := w.Do(line).String(); !strings.HasPrefix(got, want) {
		w.t.Fatalf("%.200s: got %s, want %s", line, got, want)
	}
}

// ExpectClosed fails the test unless the server closes the connection without another reply.
func (w *Wire) ExpectClosed() {
	w.t.Helper()
	if reply, err := w.TryNext(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		w.t.Fatalf("got %v, %v; want a closed connection", reply, err)
	}
}

// TryNext is Next for callers that must not fail the test.
func (w *Wire) TryNext() (Reply, error) {
	_ = w.SetReadDeadline(time.Now().Add(Patience))
	return ReadReply(w.reader)
}

// ReadReply reads one value.
func ReadReply(r *bufio.Reader) (Reply, error) {
	line, err := r.ReadString('\n')
	if err != nil {
		return Reply{}, err
	}
	text, ok := strings.CutSuffix(line[1:], "\r\n")
	reply := Reply{Kind: line[0], Null: line[0] == '_'}
	if ok && strings.Contains("+-:_", line[:1]) {
		reply.Text = text
		return reply, nil
	}
	n, err := strconv.Atoi(text)
	switch {
	case err != nil || !strings.Contains("$=*%~>", line[:1]):
		return reply, fmt.Errorf("%q is not RESP", line)
	case n < 0:
		reply.Null = true
	case reply.Kind == '$' || reply.Kind == '=':
		body := make([]byte, n+2)
		_, err = io.ReadFull(r, body)
		reply.Text = string(body[:n])
	default:
		if reply.Kind == '%' {
			n *= 2
		}
		reply.Items = make([]Reply, n)
		for i := 0; i < n && err == nil; i++ {
			reply.Items[i], err = ReadReply(r)
		}
	}
	return reply, err
}

// String shows a reply with its types, such as *[$127.0.0.1 $6379], +OK or $nil.
func (r Reply) String() string {
	switch {
	case r.Null:
		return string(r.Kind) + "nil"
	case r.Items != nil:
		return fmt.Sprintf("%c%v", r.Kind, r.Items)
	}
	return string(r.Kind) + r.Text
}

// Fields returns a map, or an array of keys and values in turn.
func (r Reply) Fields() map[string]string {
	fields := map[string]string{}
	for i := 0; i+1 < len(r.Items); i += 2 {
		fields[r.Items[i].Text] = r.Items[i+1].Text
	}
	return fields
}
