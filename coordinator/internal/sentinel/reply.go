package sentinel

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
)

// reply gathers output in the protocol version that the client chose.
type reply struct {
	buf   []byte
	resp3 bool
}

func (r *reply) header(kind byte, n int64) {
	r.buf = append(strconv.AppendInt(append(r.buf, kind), n, 10), '\r', '\n')
}

// versioned writes a header whose kind RESP2 lacks, and for which it uses an array of n2 elements.
func (r *reply) versioned(kind byte, n, n2 int) {
	if !r.resp3 {
		kind, n = '*', n2
	}
	r.header(kind, int64(n))
}

func (r *reply) integer(n int64) { r.header(':', n) }
func (r *reply) array(n int)     { r.header('*', int64(n)) }
func (r *reply) pairs(n int)     { r.versioned('%', n, 2*n) }
func (r *reply) set(n int)       { r.versioned('~', n, n) }
func (r *reply) push(n int)      { r.versioned('>', n, n) }

func (r *reply) bulk(texts ...string) {
	for _, text := range texts {
		r.header('$', int64(len(text)))
		r.buf = append(append(r.buf, text...), '\r', '\n')
	}
}

func (r *reply) list(texts ...string) {
	r.array(len(texts))
	r.bulk(texts...)
}

// record writes alternating keys and values as a map.
func (r *reply) record(fields ...string) {
	r.pairs(len(fields) / 2)
	r.bulk(fields...)
}

func (r *reply) verbatim(text string) {
	if !r.resp3 {
		r.bulk(text)
		return
	}
	r.header('=', int64(len("txt:")+len(text)))
	r.buf = append(r.buf, "txt:"+text+"\r\n"...)
}

func (r *reply) nullBulk()  { r.null('$') }
func (r *reply) nullArray() { r.null('*') }

func (r *reply) null(kind byte) {
	if r.resp3 {
		r.buf = append(r.buf, "_\r\n"...)
	} else {
		r.header(kind, -1)
	}
}

func (r *reply) ok()                { r.status("OK") }
func (r *reply) status(text string) { r.line('+', text) }

// fail writes an error. The format starts with the error's prefix, such as ERR.
func (r *reply) fail(format string, args ...any) { r.line('-', fmt.Sprintf(format, args...)) }

func (r *reply) line(kind byte, text string) {
	r.buf = append(append(append(r.buf, kind), oneLine(text)...), '\r', '\n')
}

// oneLine blanks control characters, so that outside text can neither end a line nor drive a terminal.
func oneLine(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}
