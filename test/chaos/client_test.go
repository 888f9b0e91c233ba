//go:build chaos && linux

package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"regent/test/lab"
)

const (
	// clientTimeout lies between the two gateways' settings of max-wait.
	clientTimeout = 3 * time.Second
	longestPause  = 60 * time.Millisecond
	deepestPipe   = 3
)

// A client knows one address, that of a gateway. It sends no WAIT, and no command twice.
type client struct {
	name, addr string
	g          *group
	from       *host
	// A client that only reads is never held up by a write, so it goes on asking a master that is cut off.
	onlyReads bool
	conn      *lab.Conn
	// wrote is when it sent the last write that was acknowledged.
	wrote atomic.Pointer[time.Time]
}

// A wrapping is how an operation is sent. The last reply to the commands tells its outcome.
type wrapping func(command []string) [][]string

func plain(command []string) [][]string { return [][]string{command} }

func inTransaction(command []string) [][]string { return [][]string{{"MULTI"}, command, {"EXEC"}} }

func inScript(command []string) [][]string {
	return [][]string{append([]string{"EVAL", "return redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))", "1", command[1], command[0]}, command[2:]...)}
}

func (c *client) run(ctx context.Context) {
	defer c.hangUp()
	wrappings := []wrapping{plain}
	if !c.onlyReads {
		wrappings = append(wrappings, plain, plain, plain, inTransaction, inScript)
	}
	for ctx.Err() == nil {
		if c.connect() != nil {
			time.Sleep(retryPause)
			continue
		}
		ops := make([]*operation, max(1, rand.IntN(2*deepestPipe)+1-deepestPipe))
		for i := range ops {
			ops[i] = c.g.history.next(c, !c.onlyReads && rand.IntN(4) > 0)
		}
		c.send(wrappings[rand.IntN(len(wrappings))], ops...)
		if ops[0].outcome != answered || time.Now().UnixNano() > c.g.rushUntil.Load() {
			time.Sleep(rand.N(longestPause))
		}
	}
}

func (c *client) connect() error {
	if c.conn != nil {
		return nil
	}
	raw, err := c.from.dial(c.addr, downAfter)
	if err == nil {
		c.conn = lab.NewConn(raw, clientTimeout)
	}
	return err
}

func (c *client) hangUp() {
	if c.conn != nil {
		c.conn.Close()
		c.conn = nil
	}
}

// send sends the operations as one pipeline, and records what became of each.
func (c *client) send(wrap wrapping, ops ...*operation) {
	var request strings.Builder
	replies, sent := 0, time.Now()
	for _, o := range ops {
		command := []string{string(o.verb), o.key.name}
		if o.verb != get {
			command = append(command, o.value)
		}
		commands := wrap(command)
		for _, command := range commands {
			request.WriteString(lab.Encode(command...))
		}
		replies = len(commands)
	}
	_ = c.conn.SetWriteDeadline(sent.Add(c.conn.Timeout))
	_, broken := c.conn.Write([]byte(request.String()))
	for _, o := range ops {
		var reply any
		err := broken
		for i := 0; i < replies && broken == nil; i++ {
			if reply, err = c.conn.Receive(); !errors.As(err, new(lab.ReplyError)) {
				broken = err
			}
		}
		o.sent, o.returned = sent, time.Now()
		if o.outcome, o.reply = interpret(reply, err); o.outcome == answered && o.verb != get {
			c.wrote.Store(&sent)
		}
	}
	if broken != nil {
		c.hangUp()
	}
}

func interpret(reply any, err error) (outcome, string) {
	switch {
	case errors.As(err, new(lab.ReplyError)):
		code, text, _ := strings.Cut(err.Error(), " ")
		return outcome(code), text
	case errors.Is(err, os.ErrDeadlineExceeded):
		return timedOut, ""
	case err != nil:
		return closed, ""
	}
	if results, ok := reply.([]any); ok && len(results) == 1 {
		reply = results[0]
	}
	if reply == nil {
		return answered, ""
	}
	return answered, fmt.Sprint(reply)
}
