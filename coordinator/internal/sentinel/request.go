package sentinel

import (
	"bytes"
	"errors"
	"fmt"

	"regent/internal/redisargs"
)

// A command may not exceed these. The size includes the framing.
const (
	maxCommandBytes = 64 << 10
	maxArguments    = 1024
)

// maxHeader is the longest line that may give a count or a length.
const maxHeader = 24

// The texts start with Redis's own, which some clients match.
var (
	errTooBig      = errors.New("too big request: a command may have 64 KiB")
	errTooManyArgs = errors.New("invalid multibulk length: a command may have 1024 arguments")
	errArrayLength = errors.New("invalid multibulk length")
	errBulkLength  = errors.New("invalid bulk length")
	errQuotes      = errors.New("unbalanced quotes in request")
	// errForeign is HTTP or TLS. A web page can make a browser send either, with commands inside.
	errForeign = errors.New("this port speaks the Sentinel protocol; check the port number and the TLS setting")
)

// parseCommand reads the first command of in and appends its arguments to args. size is the number of
// bytes used, and 0 if the command is incomplete. An empty command has a size and no arguments.
// The arguments may point into in.
func parseCommand(in []byte, args [][]byte) (_ [][]byte, size int, err error) {
	if len(in) == 0 {
		return args, 0, nil
	}
	in = in[:min(len(in), maxCommandBytes)]
	if in[0] == '*' {
		args, size, err = parseArray(in, args)
	} else {
		args, size, err = parseInline(in, args)
	}
	if err == nil && size == 0 && len(in) == maxCommandBytes {
		err = errTooBig
	}
	return args, size, err
}

func parseArray(in []byte, args [][]byte) ([][]byte, int, error) {
	count, at, ok := parseHeader(in)
	switch {
	case !ok:
		return args, 0, errArrayLength
	case count > maxArguments:
		return args, 0, errTooManyArgs
	}
	for range count {
		if at == len(in) {
			return args, 0, nil
		}
		if in[at] != '$' {
			return args, 0, fmt.Errorf("expected '$', got %q", in[at])
		}
		length, size, ok := parseHeader(in[at:])
		at += size
		end := at + length
		switch {
		case !ok || length < 0:
			return args, 0, errBulkLength
		case size == 0:
			return args, 0, nil
		case end+2 > maxCommandBytes:
			return args, 0, errTooBig
		case end+2 > len(in):
			return args, 0, nil
		case in[end] != '\r' || in[end+1] != '\n':
			return args, 0, errBulkLength
		}
		args = append(args, in[at:end:end])
		at = end + 2
	}
	return args, at, nil
}

// parseHeader reads a line such as "$12\r\n". While it is incomplete, n and size are 0. A number beyond
// every limit is clamped.
func parseHeader(in []byte) (n, size int, ok bool) {
	sign, digits := 1, 0
	for i := 1; i < len(in); i++ {
		switch c := in[i]; {
		case i == maxHeader:
			return 0, 0, false
		case c == '-' && i == 1:
			sign = -1
		case c >= '0' && c <= '9':
			n = min(n*10+int(c-'0'), maxCommandBytes)
			digits++
		case c != '\r' || digits == 0:
			return 0, 0, false
		case i+1 < len(in):
			return sign * n, i + 2, in[i+1] == '\n'
		}
	}
	return 0, 0, true
}

func parseInline(in []byte, args [][]byte) ([][]byte, int, error) {
	const tlsHandshake = 0x16
	if in[0] == tlsHandshake {
		return args, 0, errForeign
	}
	line, _, complete := bytes.Cut(in, []byte("\n"))
	if !complete {
		return args, 0, nil
	}
	for word, err := range redisargs.Split(line) {
		if len(args) == maxArguments {
			return args, 0, errTooManyArgs
		}
		if err != nil {
			return args, 0, errQuotes
		}
		args = append(args, word.Text)
	}
	if isHTTP(args) {
		return args, 0, errForeign
	}
	return args, len(line) + 1, nil
}

func isHTTP(words [][]byte) bool {
	return len(words) == 3 && bytes.HasPrefix(words[2], []byte("HTTP/")) ||
		len(words) > 0 && (is(words[0], "post") || is(words[0], "host:"))
}

// is compares an argument with a keyword, ignoring case.
func is(arg []byte, keyword string) bool { return bytes.EqualFold(arg, []byte(keyword)) }
