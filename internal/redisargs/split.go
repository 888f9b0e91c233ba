// Package redisargs splits a line into words as Redis does for inline commands and for its configuration
// files (sdssplitargs in its source).
package redisargs

import (
	"bytes"
	"encoding/hex"
	"errors"
	"iter"
	"strings"
)

// The two ways in which a line's quotes can be wrong.
var (
	ErrOpenQuote  = errors.New("a quote is opened and never closed")
	ErrAfterQuote = errors.New("a closing quote must be followed by a space")
)

const (
	// Any of spaces may stand between words, but only wordEnds end one that has no quotes.
	wordEnds = " \t\r\n"
	spaces   = wordEnds + "\v\f"
)

// Word is one word of a line. Both fields may point into the line.
type Word struct {
	// Text is the word without its quotes, and with its escapes decoded.
	Text []byte
	// Unquoted is the part before any quote. It is set even for a word that comes with an error.
	Unquoted []byte
}

// Split yields the words of line, and stops after an error. A quote may open anywhere in a word, and must
// close at its end. Double quotes allow \n, \r, \t, \b, \a and \xHH, and drop a backslash before anything
// else. Single quotes allow only \'. A zero byte, where Redis would stop reading, is like any other.
func Split(line []byte) iter.Seq2[Word, error] {
	return func(yield func(Word, error) bool) {
		for rest := bytes.TrimLeft(line, spaces); len(rest) > 0; {
			word, after, err := cutWord(rest)
			if !yield(word, err) || err != nil {
				return
			}
			rest = bytes.TrimLeft(after, spaces)
		}
	}
}

func cutWord(in []byte) (word Word, rest []byte, err error) {
	end := bytes.IndexAny(in, wordEnds+`"'`)
	if end < 0 {
		end = len(in)
	}
	// The capacity is cut, so that appending the quoted part leaves the line as it is.
	word.Unquoted, rest = in[:end:end], in[end:]
	if word.Text = word.Unquoted; len(rest) > 0 && (rest[0] == '"' || rest[0] == '\'') {
		word.Text, rest, err = appendQuoted(word.Text, rest)
	}
	return word, rest, err
}

// appendQuoted decodes the quoted text that in starts with.
func appendQuoted(text, in []byte) (_, rest []byte, err error) {
	quote := in[0]
	for i := 1; i < len(in); i++ {
		c := in[i]
		switch {
		case c == quote:
			if rest = in[i+1:]; len(rest) > 0 && strings.IndexByte(spaces, rest[0]) < 0 {
				return nil, nil, ErrAfterQuote
			}
			return text, rest, nil
		case c == '\\' && i+1 < len(in) && (quote == '"' || in[i+1] == '\''):
			var size int
			c, size = unescape(in[i+1:])
			i += size
		}
		text = append(text, c)
	}
	return nil, nil, ErrOpenQuote
}

// unescape decodes what follows a backslash, and returns how many bytes that took.
func unescape(in []byte) (c byte, size int) {
	if len(in) >= 3 && in[0] == 'x' {
		if b, err := hex.DecodeString(string(in[1:3])); err == nil {
			return b[0], 3
		}
	}
	if i := strings.IndexByte("nrtba", in[0]); i >= 0 {
		return "\n\r\t\b\a"[i], 1
	}
	return in[0], 1
}
