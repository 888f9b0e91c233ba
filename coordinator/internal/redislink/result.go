package redislink

import (
	"errors"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// errWrongKind is a well-formed reply that does not fit its command.
var errWrongKind = errors.New("its reply is not of the kind that the command gives")

// serverError is an error reply. It is a redis.Error, like those that the audits' clients return.
type serverError string

func (e serverError) Error() string { return string(e) }
func (serverError) RedisError()     {}

// result is the outcome of one command.
type result struct {
	// value is a string, a status or the digits of a number.
	value string
	// array means that the reply is an array. elements then has its values, still encoded.
	array    bool
	elements string
	err      error
}

// parseResult reads the value at the start of a reply, which the socket has checked, and returns what follows it. An array
// takes all the rest.
func parseResult(reply string) (r result, rest string) {
	head, rest, _ := strings.Cut(reply, "\n")
	kind, line := head[0], head[1:len(head)-len("\r")]
	switch {
	case kind == '-':
		return result{err: serverError(line)}, rest
	case kind == '+' || kind == ':':
		return result{value: line}, rest
	case line == "-1":
		return result{err: redis.Nil}, rest
	case kind == '*':
		return result{array: true, elements: rest}, ""
	}
	n, _ := strconv.Atoi(line)
	return result{value: rest[:n]}, rest[n+len(crlf):]
}

// text returns a reply that must not be an array.
func (r result) text() (string, error) {
	if r.array {
		return "", errWrongKind
	}
	return r.value, r.err
}

// pairs returns a reply that must be an array of names and values, as CONFIG GET gives.
func (r result) pairs() (map[string]string, error) {
	if r.err != nil {
		return nil, r.err
	}
	var words []string
	for rest := r.elements; rest != ""; {
		var element result
		element, rest = parseResult(rest)
		word, err := element.text()
		if err != nil {
			return nil, err
		}
		words = append(words, word)
	}
	if !r.array || len(words)%2 != 0 {
		return nil, errWrongKind
	}
	pairs := map[string]string{}
	for i := 0; i < len(words); i += 2 {
		pairs[words[i]] = words[i+1]
	}
	return pairs, nil
}
