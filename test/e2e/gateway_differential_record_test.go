package e2e

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"regent/test/lab"
)

// The reference is asked through a Unix socket, where what has been written has arrived.
const referenceSocket = "redis.sock"

// recorder learns from Redis itself which replies a line has, and on which connections. It has no model of that:
// it sends one line, and takes what has come once CLIENT LIST shows that Redis has nothing left to do.
type recorder struct {
	socket   string
	observer *lab.Conn
	conns    [speakers]*recordedConn
}

type recordedConn struct {
	*net.UnixConn
	id       string
	received []byte
	// mayBlock is set from a line that blocks until it is woken.
	mayBlock bool
	// doomable is set from a WATCH, or an error inside MULTI, until the transaction ends.
	inMulti, doomable bool
}

// recordDialogue fills in the replies of each line.
func recordDialogue(reference *lab.Redis, lines []*dialogueLine) error {
	r := &recorder{socket: filepath.Join(reference.Dir, referenceSocket)}
	observer, _, err := r.dial()
	if err != nil {
		return err
	}
	r.observer = observer
	defer func() {
		observer.Close()
		for _, c := range r.conns {
			if c != nil {
				c.Close()
			}
		}
	}()
	for i, line := range lines {
		if err := r.record(line); err != nil {
			return fmt.Errorf("%s: %w", line, err)
		}
		// Redis may drop a client for which over 1 KiB of replies waits before its login.
		if own := line.replies[line.speaker]; i%4 == 0 && len(own) > 0 && strings.HasPrefix(own[0], "-NOAUTH") {
			line.pause = true
		}
	}
	return nil
}

// dial returns a connection that is logged in, and its id.
func (r *recorder) dial() (*lab.Conn, string, error) {
	socket, err := net.Dial("unix", r.socket)
	if err != nil {
		return nil, "", err
	}
	conn := lab.NewConn(socket, lab.Patience)
	_, loginErr := conn.Do("AUTH", "alice", "apple")
	id, err := conn.Do("CLIENT", "ID")
	return conn, fmt.Sprint(id), errors.Join(loginErr, err)
}

func (r *recorder) record(line *dialogueLine) error {
	if r.conns[line.speaker] == nil {
		conn, id, err := r.dial()
		if err != nil {
			return err
		}
		r.conns[line.speaker] = &recordedConn{UnixConn: conn.Conn.(*net.UnixConn), id: id}
		if _, err := conn.Do("RESET"); err != nil {
			return err
		}
	}
	c, text := r.conns[line.speaker], line.text
	if line.redirects {
		text = withListenerID(text, r.conns[theListener].id)
	}
	c.mayBlock = c.mayBlock || line.blocks
	_ = c.SetDeadline(time.Now().Add(lab.Patience))
	// Redis may close the connection before it has read all of a bad line.
	_, _ = io.WriteString(c, text)
	clients, err := r.settle()
	if err != nil {
		return err
	}
	for speaker, c := range r.conns {
		if c == nil {
			continue
		}
		for replies := bufio.NewReader(bytes.NewReader(c.received)); len(c.received) > 0; {
			reply, err := readRawReply(replies)
			if err != nil {
				return fmt.Errorf("%s: %w", abridged(string(c.received)), err)
			}
			line.replies[speaker], c.received = append(line.replies[speaker], reply), c.received[len(reply):]
		}
		if c.mayBlock = strings.Contains(clients[c.id]["flags"], "b"); clients[c.id] == nil {
			c.Close()
			line.closes, r.conns[speaker] = true, nil
		}
	}
	line.blocks, line.doomable = c.mayBlock, c.inMulti && c.doomable
	inMulti, own := strings.Contains(clients[c.id]["flags"], "x"), line.replies[line.speaker]
	c.doomable = line.watches || c.doomable && (inMulti || !c.inMulti) || inMulti && len(own) > 0 && own[0][0] == '-'
	c.inMulti = inMulti
	return nil
}

// settle returns the fields of CLIENT LIST by id, once all that Redis has to say has been received.
func (r *recorder) settle() (map[string]map[string]string, error) {
	// Redis may answer this ahead of the line, but what follows comes in a later turn of its loop.
	if _, err := r.observer.Do("PING"); err != nil {
		return nil, err
	}
	ask := []string{"CLIENT", "LIST", "ID"}
	for _, c := range r.conns {
		if c != nil {
			ask = append(ask, c.id)
		}
	}
	for deadline := time.Now().Add(lab.Patience); ; {
		list, err := r.observer.Do(ask...)
		if err != nil || time.Now().After(deadline) {
			return nil, errors.Join(err, fmt.Errorf("it does not come to rest: %v", list))
		}
		clients := map[string]map[string]string{}
		for client := range strings.Lines(list.(string)) {
			fields := map[string]string{}
			for field := range strings.FieldsSeq(client) {
				name, value, _ := strings.Cut(field, "=")
				fields[name] = value
			}
			clients[fields["id"]] = fields
		}
		atRest := true
		for _, c := range r.conns {
			if c != nil {
				c.drain()
				atRest = atRest && c.atRest(clients[c.id])
			}
		}
		if atRest {
			return clients, nil
		}
	}
}

func (c *recordedConn) atRest(fields map[string]string) bool {
	switch {
	case fields == nil:
		return true
	case fields["obl"] != "0" || fields["oll"] != "0" || strings.ContainsAny(fields["flags"], "cAu"):
		return false
	case strings.Contains(fields["flags"], "b"):
		return c.mayBlock
	}
	return fields["qbuf"] == "0" && fields["argv-mem"] == "0"
}

// drain takes what has arrived, without waiting.
func (c *recordedConn) drain() {
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			var chunk [16 << 10]byte
			for n, _ := syscall.Read(int(fd), chunk[:]); n > 0; n, _ = syscall.Read(int(fd), chunk[:]) {
				c.received = append(c.received, chunk[:n]...)
			}
		})
	}
}

// readRawReply returns the bytes of one RESP2 or RESP3 value.
func readRawReply(r *bufio.Reader) (string, error) {
	var reply strings.Builder
	for left := 1; left > 0; left-- {
		header, err := r.ReadString('\n')
		if reply.WriteString(header); err != nil {
			return reply.String(), err
		}
		n, _ := strconv.Atoi(strings.TrimSpace(header[1:]))
		switch header[0] {
		case '*', '~', '>':
			left += max(n, 0)
		case '%':
			left += 2 * n
		case '|':
			left += 2*n + 1
		case '$', '=', '!':
			if n >= 0 {
				if _, err := io.CopyN(&reply, r, int64(n)+2); err != nil {
					return reply.String(), err
				}
			}
		}
	}
	return reply.String(), nil
}
