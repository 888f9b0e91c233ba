// Package resp finds where Redis's requests and replies begin and end. Its scanners take bytes in pieces of any size,
// and keep no more than a line of them.
package resp

import (
	"bytes"
	"fmt"
	"math"

	"regent/internal/redisargs"
)

// maxLine is Redis's limit on an inline command and on a header.
const maxLine = 64 << 10

// ProtocolError is a request that Redis would refuse by closing the connection. It has Redis's words.
type ProtocolError string

func (e ProtocolError) Error() string { return "Protocol error: " + string(e) }

// Requests scans what a client sends. Whatever it passes on is an array of bulk strings in the one form that every
// server frames alike, which matters where clients share a connection.
type Requests struct {
	// Count is the number of words in the request being read, or last read.
	Count int
	// Longest is the greatest length that one of them is declared to have.
	Longest int64
	// Empty counts the empty requests that have been skipped.
	Empty int

	// words is how many have yet to begin. body is what is left of the one being read, with its line end.
	words int
	body  int64
	line  []byte
}

// Scan reads from data up to the end of one request, and appends that to out. It returns how much of data it has used.
// An inline command becomes an array, and an empty one is skipped. After an error, r must not be used.
func (r *Requests) Scan(out, data []byte) (_ []byte, used int, whole bool, err error) {
	for used < len(data) && !whole && err == nil {
		var n int
		if r.body > 0 {
			n, err = r.scanBody(data[used:])
			out, whole = append(out, data[used:used+n]...), r.body == 0 && r.words == 0
		} else {
			out, n, whole, err = r.scanLine(out, data[used:])
		}
		used += n
	}
	return out, used, whole && err == nil, err
}

func (r *Requests) scanBody(data []byte) (int, error) {
	n := min(int64(len(data)), r.body)
	for i := max(r.body-2, 0); i < n; i++ {
		if data[i] != "\n\r"[r.body-i-1] {
			return 0, ProtocolError("invalid CRLF in request")
		}
	}
	r.body -= n
	return int(n), nil
}

func (r *Requests) scanLine(out, data []byte) (_ []byte, used int, whole bool, err error) {
	end := bytes.IndexByte(data, '\n')
	used = end + 1
	if end < 0 {
		used = len(data)
	}
	line := data[:used]
	if len(r.line) > 0 {
		r.line = append(r.line, line...)
		line = r.line
	}
	// Redis looks for the end of a line as in a C string, and so finds none beyond a zero byte.
	if end < 0 || len(line) > maxLine || bytes.IndexByte(line, 0) >= 0 {
		if len(r.line) == 0 {
			r.line = append(r.line, line...)
		}
		if len(line) > maxLine {
			err = r.tooLong(line[0])
		}
		return out, used, false, err
	}
	r.line = nil
	switch {
	case r.words > 0:
		return append(out, line...), used, false, r.beginWord(line)
	case line[0] != '*':
		out, err = r.inline(out, line)
		return out, used, r.Count > 0, err
	}
	count, ok := headerNumber(line)
	if !ok || count > math.MaxInt32 {
		return out, used, false, ProtocolError("invalid multibulk length")
	}
	if count > 0 {
		r.Count, r.words, r.Longest, out = int(count), int(count), 0, append(out, line...)
	} else {
		r.Empty++
	}
	return out, used, false, nil
}

func (r *Requests) tooLong(first byte) error {
	switch {
	case r.words > 0:
		return ProtocolError("too big bulk count string")
	case first == '*':
		return ProtocolError("too big mbulk count string")
	}
	return ProtocolError("too big inline request")
}

func (r *Requests) beginWord(line []byte) error {
	if first := line[0]; first != '$' {
		if first == '\r' || first == '\n' {
			first = ' '
		}
		return ProtocolError(fmt.Sprintf("expected '$', got '%s'", []byte{first}))
	}
	length, ok := headerNumber(line)
	if !ok || length < 0 {
		return ProtocolError("invalid bulk length")
	}
	r.words, r.body, r.Longest = r.words-1, length+2, max(r.Longest, length)
	return nil
}

func (r *Requests) inline(out, line []byte) ([]byte, error) {
	var words [][]byte
	for word, err := range redisargs.Split(line) {
		if err != nil {
			return out, ProtocolError("unbalanced quotes in request")
		}
		words = append(words, word.Text)
	}
	if r.Count, r.Longest = len(words), 0; len(words) == 0 {
		r.Empty++
		return out, nil
	}
	return AppendCommand(out, words...), nil
}

// headerNumber reads a line such as "$12\r\n". Like Redis, it allows no leading zero and no plus sign.
func headerNumber(line []byte) (n int64, ok bool) {
	if len(line) < 4 || len(line) > 21 || line[len(line)-2] != '\r' {
		return 0, false
	}
	digits, sign := line[1:len(line)-2], int64(1)
	if digits[0] == '-' {
		digits, sign = digits[1:], -1
	}
	if len(digits) == 0 || digits[0] == '0' && len(line) > 4 {
		return 0, false
	}
	for _, d := range digits {
		if d < '0' || d > '9' {
			return 0, false
		}
		n = n*10 + int64(d-'0')
	}
	return sign * n, true
}

// Held is the memory that an unfinished line takes.
func (r *Requests) Held() int { return cap(r.line) }
