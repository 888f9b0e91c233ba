package redislink

import (
	"bytes"
	"context"
	"slices"
)

// listClients asks for the normal clients. A busy server lists many megabytes of them, so only what keep returns for each
// line is held.
func (l *Link) listClients(ctx context.Context, keep func(line []byte) []byte) result {
	l.conn.socket.keep = keep
	defer func() { l.conn.socket.keep = nil }()
	return l.conn.do(ctx, "client", "list", "type", "normal")
}

// blockedClients cuts a line of CLIENT LIST down to the flags and the command, or to nothing unless the client is blocked.
func blockedClients(line []byte) []byte {
	value := func(name string) []byte {
		_, rest, _ := bytes.Cut(line, []byte(name))
		rest, _, _ = bytes.Cut(rest, []byte(" "))
		return bytes.TrimSpace(rest)
	}
	if !bytes.Contains(value(" flags="), []byte("b")) {
		return nil
	}
	return slices.Concat([]byte(" flags=b cmd="), value(" cmd="), []byte("\n"))
}

// ownClients returns a function that cuts a line of CLIENT LIST down to the id and the name, or to nothing unless the
// name has that prefix.
func ownClients(prefix string) func(line []byte) []byte {
	field, space := []byte(" name="+prefix), []byte(" ")
	return func(line []byte) []byte {
		before, name, found := bytes.Cut(line, field)
		if !found {
			return nil
		}
		id, _, _ := bytes.Cut(before, space)
		name, _, _ = bytes.Cut(name, space)
		if len(id)+len(name) > 128 {
			return nil
		}
		return slices.Concat(id, field, bytes.TrimSpace(name), []byte("\n"))
	}
}
