package redisargs

import (
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"regent/test/lab"
)

func split(t *testing.T, line string) (words []string, last Word, err error) {
	in := []byte(line)
	for last, err = range Split(in) {
		words = append(words, string(last.Text))
	}
	if string(in) != line {
		t.Errorf("%q was changed into %q", line, in)
	}
	return words, last, err
}

func TestErrorsComeWithTheUnquotedPart(t *testing.T) {
	for line, want := range map[string]error{
		`a pre"b`: ErrOpenQuote, `a pre'b\'`: ErrOpenQuote, `a pre"b\`: ErrOpenQuote, `a pre"b"c d`: ErrAfterQuote, `a pre"b"`: nil,
	} {
		if _, last, err := split(t, line); !errors.Is(err, want) || string(last.Unquoted) != "pre" {
			t.Errorf("%q: got %v after %q, want %v", line, err, last.Unquoted, want)
		}
	}
}

func TestRandomLinesSplitAsInRedis(t *testing.T) {
	server := lab.StartRedis(t)
	pieces := []string{" ", " ", "\t", "\r", "\v", "\f", `"`, `"`, `'`, `" `, `' `, `\`, `\n`, `\b`, `\x`, `\x4a`, `\'`, `\"`, "a", "F", "é"}
	random := rand.New(rand.NewPCG(1, 2))
	wire := lab.DialWire(t, server.Addr)
	for range 400 {
		line := "first "
		for range random.IntN(8) {
			line += pieces[random.IntN(len(pieces))]
		}
		got, _, err := split(t, line)
		reply := wire.Do(`EVAL "return ARGV" 0 ` + line)
		if refused := strings.Contains(reply.Text, "unbalanced quotes"); refused != (err != nil) {
			t.Errorf("%q: got %q and %v, and Redis %s", line, got, err, reply)
		}
		if reply.Kind == '-' {
			wire = lab.DialWire(t, server.Addr) // Redis hangs up after such an error.
			continue
		}
		var want []string
		for _, item := range reply.Items {
			want = append(want, item.Text)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%q: got %q, and Redis %q", line, got, want)
		}
	}
}
