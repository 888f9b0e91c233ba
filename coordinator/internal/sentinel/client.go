package sentinel

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"regent/coordinator/internal/admission"
)

const maxLabelBytes = 1024

func clientCommands() commandTable {
	return commandTable{
		"id":       {run: func(c *conn, _ [][]byte) { c.out.integer(c.id) }},
		"getname":  {run: (*conn).getName},
		"setname":  {run: (*conn).setName, least: 1, most: 1, usage: "<name>"},
		"setinfo":  {run: (*conn).setInfo, least: 2, most: 2, usage: "LIB-NAME|LIB-VER <value>"},
		"info":     {run: func(c *conn, _ [][]byte) { c.out.verbatim(c.describe()) }},
		"list":     {run: (*conn).listClients, most: many, access: admin, usage: "[TYPE normal|pubsub] [ID <id>]"},
		"kill":     {run: (*conn).killClients, least: 1, most: many, access: admin, usage: "<ip:port> | [ID <id>] [ADDR <ip:port>] [TYPE normal|pubsub] [SKIPME yes|no]"},
		"tracking": {run: (*conn).track, least: 1, most: many, usage: "ON|OFF [<option> ...]"},
		"getredir": {run: (*conn).getRedirection},
		"caching":  {run: func(c *conn, args [][]byte) { c.acknowledgeSwitch(args[0], "yes", "no") }, least: 1, most: 1, usage: "YES|NO"},
		"no-evict": {run: func(c *conn, args [][]byte) { c.acknowledgeSwitch(args[0], "on", "off") }, least: 1, most: 1, usage: "ON|OFF"},
		"no-touch": {run: func(c *conn, args [][]byte) { c.acknowledgeSwitch(args[0], "on", "off") }, least: 1, most: 1, usage: "ON|OFF"},
	}.without("the port holds no keys, and neither blocks nor silences clients", "pause", "unpause", "unblock", "reply", "trackinginfo")
}

// acknowledgeSwitch acknowledges a switch that concerns keys. There are none, so either position is honoured;
// rueidis will not connect otherwise.
func (c *conn) acknowledgeSwitch(arg []byte, on, off string) {
	if is(arg, on) || is(arg, off) {
		c.out.ok()
	} else {
		c.out.fail("ERR syntax error")
	}
}

func (c *conn) track(args [][]byte) {
	c.acknowledgeSwitch(args[0], "on", "off")
	c.tracking = is(args[0], "on") || c.tracking && !is(args[0], "off")
}

func (c *conn) getRedirection([][]byte) {
	if c.tracking {
		c.out.integer(0)
	} else {
		c.out.integer(-1)
	}
}

func (c *conn) getName([][]byte) {
	if name := labelOf(&c.name); name != "" {
		c.out.bulk(name)
	} else {
		c.out.nullBulk()
	}
}

func (c *conn) setName(args [][]byte) {
	if c.label(&c.name, string(args[0])) {
		c.out.ok()
	}
}

func (c *conn) setInfo(args [][]byte) {
	field := &c.library
	if is(args[0], "lib-ver") {
		field = &c.libraryVersion
	} else if !is(args[0], "lib-name") {
		c.out.fail("ERR Unrecognized option '%.128s'", args[0])
		return
	}
	if c.label(field, string(args[1])) {
		c.out.ok()
	}
}

// label stores text that CLIENT LIST shows, or writes the refusal.
func (c *conn) label(field *atomic.Pointer[string], text string) bool {
	switch {
	case strings.ContainsFunc(text, func(r rune) bool { return r < '!' || r > '~' }):
		c.out.fail("ERR Client names cannot contain spaces, newlines or special characters.")
	case len(text) > maxLabelBytes:
		c.out.fail("ERR Client names may have %d bytes.", maxLabelBytes)
	default:
		field.Store(&text)
		return true
	}
	return false
}

func labelOf(field *atomic.Pointer[string]) string {
	if text := field.Load(); text != nil {
		return *text
	}
	return ""
}

// describe may be called on another client's connection.
func (c *conn) describe() string {
	flags := "N"
	if c.subscribed() {
		flags = "P"
	}
	return fmt.Sprintf("id=%d addr=%s laddr=%s name=%s age=%d idle=%d flags=%s db=0 sub=%d psub=%d user=default lib-name=%s lib-ver=%s\n",
		c.id, c.socket.RemoteAddr(), c.socket.LocalAddr(), labelOf(&c.name), time.Since(c.opened)/time.Second, c.idle()/time.Second,
		flags, c.channelCount.Load(), c.patternCount.Load(), labelOf(&c.library), labelOf(&c.libraryVersion))
}

// filtered returns the connections that pass every filter, oldest first, or writes the refusal.
func (c *conn) filtered(filters []string) (conns []*conn, ok bool) {
	conns = c.selected(func(*conn) bool { return true })
	for pair := range slices.Chunk(filters, 2) {
		var passes func(*conn) bool
		switch filter := strings.ToLower(strings.Join(pair, " ")); {
		case filter == "type normal" || filter == "type pubsub":
			passes = func(other *conn) bool { return other.subscribed() == (filter == "type pubsub") }
		case filter == "skipme yes" || filter == "skipme no":
			passes = func(other *conn) bool { return other != c || filter == "skipme no" }
		case len(pair) == 2 && strings.EqualFold(pair[0], "id"):
			passes = func(other *conn) bool { return strconv.FormatInt(other.id, 10) == pair[1] }
		case len(pair) == 2 && strings.EqualFold(pair[0], "addr"):
			passes = func(other *conn) bool { return other.socket.RemoteAddr().String() == pair[1] }
		default:
			c.out.fail("ERR syntax error")
			return nil, false
		}
		conns = slices.DeleteFunc(conns, func(other *conn) bool { return !passes(other) })
	}
	slices.SortFunc(conns, func(x, y *conn) int { return cmp.Compare(x.id, y.id) })
	return conns, true
}

func (c *conn) listClients(args [][]byte) {
	if conns, ok := c.filtered(texts(args)); ok {
		var list strings.Builder
		for _, other := range conns {
			// The text is copied twice more on its way out.
			if list.WriteString(other.describe()); !c.client.Hold(admission.Source, 3*list.Cap()) {
				c.closing = true
				return
			}
		}
		c.out.verbatim(list.String())
	}
}

func (c *conn) killClients(args [][]byte) {
	filters := texts(args)
	if len(args) == 1 {
		filters = []string{"addr", filters[0]}
	} else if !slices.ContainsFunc(args, func(arg []byte) bool { return is(arg, "skipme") }) {
		filters = append([]string{"skipme", "yes"}, filters...)
	}
	conns, ok := c.filtered(filters)
	for _, other := range conns {
		if other == c {
			c.closing = true
		} else {
			closeNow(other.socket)
		}
	}
	switch {
	case !ok:
	case len(args) > 1:
		c.out.integer(int64(len(conns)))
	case len(conns) == 0:
		c.out.fail("ERR No such client")
	default:
		c.out.ok()
	}
}
