package resp

import (
	"bytes"
	"errors"
	"math"
)

// ErrReply is what no Redis server sends.
var ErrReply = errors.New("the server's reply is not RESP")

// Replies scans what a server sends, in RESP2 or RESP3. A frame is a reply or a pushed message, with any attributes.
type Replies struct {
	// values is how many have yet to begin in this frame, and body what is left of a string.
	values, body int64
	// kind is the first byte of a line that has begun, and number what that has held so far.
	kind     byte
	number   int64
	negative bool
}

// Scan returns how much of data belongs to the frame being read, and whether that ends there.
func (r *Replies) Scan(data []byte) (used int, whole bool, err error) {
	for used < len(data) {
		if r.body > 0 {
			n := min(int64(len(data)-used), r.body)
			used, r.body = used+int(n), r.body-n
		} else {
			n, err := r.scanLine(data[used:])
			if used += n; err != nil {
				return used, false, err
			}
		}
		if r.body == 0 && r.kind == 0 && r.values == 0 {
			return used, true, nil
		}
	}
	return used, false, nil
}

func (r *Replies) scanLine(data []byte) (used int, err error) {
	if r.kind == 0 {
		r.kind, r.number, r.negative, r.values, used = data[0], 0, false, max(r.values-1, 0), 1
	}
	switch r.kind {
	case '+', '-', ':', '_', ',', '#', '(':
		end := bytes.IndexByte(data[used:], '\n')
		if end < 0 {
			return len(data), nil
		}
		r.kind = 0
		return used + end + 1, nil
	case '$', '=', '!', '*', '~', '>', '%', '|':
	default:
		return used, ErrReply
	}
	for ; used < len(data); used++ {
		switch c := data[used]; {
		case c >= '0' && c <= '9' && r.number < 1<<40:
			r.number = r.number*10 + int64(c-'0')
		case c == '-':
			r.negative = true
		case c == '\n':
			return used + 1, r.endHeader()
		case c != '\r':
			return used, ErrReply
		}
	}
	return used, nil
}

func (r *Replies) endHeader() error {
	kind := r.kind
	r.kind = 0
	switch {
	case r.negative:
	case r.values > math.MaxInt64/2:
		return ErrReply
	case kind == '$' || kind == '=' || kind == '!':
		r.body = r.number + 2
	case kind == '%':
		r.values += 2 * r.number
	case kind == '|':
		// Attributes come before the value that they describe.
		r.values += 2*r.number + 1
	default:
		r.values += r.number
	}
	return nil
}
