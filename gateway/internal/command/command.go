// Package command knows what Redis's commands mean to a gateway: which may write, which change the connection, and
// which cannot share one.
package command

import (
	"bytes"
	"strings"

	"regent/gateway/internal/resp"
)

// Kind is the treatment that a command needs.
type Kind uint8

// A Plain command has one reply, and leaves the connection as it was.
const (
	Plain Kind = iota
	Auth
	Hello
	Select
	Reset
	Quit
	// Label is CLIENT SETNAME or SETINFO, and Option any other switch of a connection that only needs to be repeated.
	Label
	Option
	ReplyMode
	Tracking
	Caching
	ClientID
	Pause
	Monitor
	Subscribe
	Unsubscribe
	Multi
	Exec
	Discard
	Watch
	Unwatch
	Eval
	EvalSHA
	ScriptLoad
	ScriptFlush
	Scan
	Blocking
	Wait
	// Opaque changes the connection in a way that cannot be repeated.
	Opaque
	// Refused would turn the connection into a replica's.
	Refused
	// Hostile is a line of HTTP, which Redis takes for an attack through a browser.
	Hostile
)

// Trait is a set of facts about a command.
type Trait uint16

const (
	// Read is known to write nothing. Any other command is taken to write.
	Read Trait = 1 << iota
	// Write is known to write, so that a replica would refuse it.
	Write
	// Dataless has a reply that shows no data.
	Dataless
	// Own cannot share a connection.
	Own
	// Pins keeps the client on a connection of its own once it has succeeded.
	Pins
	// Alone is sent with nothing of its client's in flight, and nothing follows it until it is answered.
	Alone
	// Script may have written before it fails.
	Script

	connection = Read | Dataless | Own | Alone
)

// Info describes a command.
type Info struct {
	Kind   Kind
	Traits Trait
}

// Is reports whether the command has any of the traits.
func (i Info) Is(t Trait) bool { return i.Traits&t != 0 }

// unknown may be anything, such as SELECT under another name.
var unknown = Info{Plain, Own | Pins}

// Table has the commands by their names in lower case, with a subcommand as "client|id".
type Table map[string]Info

// NewTable returns the commands that every supported server has.
func NewTable() Table {
	t := Table{}
	for info, names := range builtIn {
		for name := range strings.FieldsSeq(names) {
			t[name] = info
		}
	}
	return t
}

// Learn adds the commands in a reply to COMMAND that t lacks, such as those of modules and of later versions.
func (t Table) Learn(reply []byte) {
	c := resp.Cursor(reply)
	for n := resp.Number(c.Text()); n > 0 && len(c) > 0; n-- {
		entry := c
		c.Skip()
		entry.Next()
		name := strings.ToLower(string(entry.Text()))
		entry.Next()
		var flags []string
		for n := resp.Number(entry.Text()); n > 0 && len(entry) > 0; n-- {
			flags = append(flags, string(entry.Text()))
		}
		if _, known := t[name]; !known {
			t[name] = fromFlags(flags)
		}
	}
}

func fromFlags(flags []string) Info {
	var traits Trait
	for _, flag := range flags {
		switch flag {
		case "readonly":
			traits |= Read
		case "write":
			traits |= Write
		case "blocking", "admin", "pubsub", "noscript", "may_replicate":
			return unknown
		}
	}
	if traits != Read && traits != Write {
		return unknown
	}
	return Info{Plain, traits}
}

// Classify describes a request, of which only the start need be given if it is not whole.
func (t Table) Classify(request []byte, whole bool) Info {
	c := resp.Cursor(request)
	c.Next()
	var buffer [64]byte
	name := appendLower(buffer[:0], c.Text())
	info, known := t[string(name)]
	if !known {
		return unknown
	}
	if info == container {
		if sub, known := t[string(appendLower(append(name, '|'), c.Text()))]; known {
			info = sub
		}
	}
	switch {
	case !whole:
		return info.oversize()
	case info.Kind == Blocking && name[0] == 'x' && timeoutIndex(resp.Words(request)) < 0:
		return Info{Plain, info.Traits & (Read | Write)}
	}
	return info
}

// oversize describes a command whose words are passed on unseen.
func (i Info) oversize() Info {
	switch i.Kind {
	case Eval, EvalSHA, ScriptLoad, Scan:
		i.Kind = Plain
	case Auth, Hello, Select, Label, Option, ReplyMode, Tracking, Caching, Wait:
		i.Kind = Opaque
	}
	i.Traits |= Own | Pins
	return i
}

func appendLower(out, word []byte) []byte {
	if len(out)+len(word) > cap(out) || bytes.IndexByte(word, '|') >= 0 {
		return out[:0]
	}
	for _, c := range word {
		if c >= 'A' && c <= 'Z' {
			c += 'a' - 'A'
		}
		out = append(out, c)
	}
	return out
}

// Equal reports whether a word is the given one in any case.
func Equal(word []byte, lower string) bool {
	return len(word) == len(lower) && strings.EqualFold(string(word), lower)
}
