package resp

import (
	"bytes"
	"strconv"
)

// Cursor walks through a frame that a scanner has accepted, or through the start of one.
type Cursor []byte

// Next steps over one string or number, and returns its text. For an aggregate it steps over the header alone, and
// returns the count. The kind is the first byte on the wire, or 0 if the value is not all there.
func (c *Cursor) Next() (kind byte, text []byte) {
	data := *c
	end := bytes.IndexByte(data, '\n')
	if end < 2 {
		*c = nil
		return 0, nil
	}
	kind, text, *c = data[0], data[1:end-1], data[end+1:]
	if kind != '$' && kind != '=' && kind != '!' {
		return kind, text
	}
	switch length := Number(text); {
	case length < 0:
		return '_', nil
	case length > int64(len(*c))-2:
		*c = nil
		return 0, nil
	default:
		text, *c = (*c)[:length], (*c)[length+2:]
	}
	return kind, text
}

// Text is Next without the kind.
func (c *Cursor) Text() []byte {
	_, text := c.Next()
	return text
}

// Skip steps over one whole value.
func (c *Cursor) Skip() {
	var scanner Replies
	used, _, _ := scanner.Scan(*c)
	*c = (*c)[used:]
}

// Number reads a count or an integer reply. Anything else is -1.
func Number(text []byte) int64 {
	if len(text) == 0 || len(text) > 18 {
		return -1
	}
	var n int64
	for _, d := range text {
		if d < '0' || d > '9' {
			return -1
		}
		n = n*10 + int64(d-'0')
	}
	return n
}

// Words returns a request's words, which point into it. Of one that is cut short it returns those that are whole.
func Words(request []byte) (words [][]byte) {
	c := Cursor(request)
	c.Next()
	for kind, word := c.Next(); kind != 0; kind, word = c.Next() {
		words = append(words, word)
	}
	return words
}

// AppendCommand appends a request.
func AppendCommand[T string | []byte](out []byte, words ...T) []byte {
	out = appendHeader(out, '*', len(words))
	for _, word := range words {
		out = AppendBulk(out, word)
	}
	return out
}

// AppendBulk appends a bulk string.
func AppendBulk[T string | []byte](out []byte, text T) []byte {
	return append(append(appendHeader(out, '$', len(text)), text...), "\r\n"...)
}

func appendHeader(out []byte, kind byte, n int) []byte {
	return append(strconv.AppendInt(append(out, kind), int64(n), 10), "\r\n"...)
}

// Failed reports whether a frame is an error.
func Failed(frame []byte) bool { return frame[0] == '-' || frame[0] == '!' }

// FailedWith reports whether a frame is an error that begins with one of the codes.
func FailedWith(frame []byte, codes ...string) bool {
	if frame[0] != '-' {
		return false
	}
	for _, code := range codes {
		if len(frame) > len(code) && string(frame[1:1+len(code)]) == code {
			return true
		}
	}
	return false
}
