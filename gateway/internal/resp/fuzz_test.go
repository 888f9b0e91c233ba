package resp

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// pieces cuts data at places that the seed chooses. Seed 0 leaves it whole.
func pieces(data []byte, seed uint64) (all [][]byte) {
	for random := rand.New(rand.NewPCG(seed, 0)); len(data) > 0; {
		n := len(data)
		if seed != 0 {
			n = 1 + random.IntN(min(n, 1+int(seed%40)))
		}
		all, data = append(all, data[:n]), data[n:]
	}
	return all
}

func scanRequests(data []byte, seed uint64) (requests []string, err error) {
	var scanner Requests
	var out []byte
	for _, piece := range pieces(data, seed) {
		for len(piece) > 0 {
			var used int
			var whole bool
			if out, used, whole, err = scanner.Scan(out, piece); err != nil {
				return requests, err
			}
			if piece = piece[used:]; whole {
				requests, out = append(requests, string(out)), nil
			}
		}
	}
	return requests, nil
}

func TestRequests(t *testing.T) {
	for input, want := range map[string]string{
		"*2\r\n$3\r\nGET\r\n$0\r\n\r\n":          `[["GET" ""]] <nil>`,
		"\r\n*0\r\n*-1\r\nSET k \"a b\"\nPING\r": `[["SET" "k" "a b"]] <nil>`,
		"PING\r\n*x\r\n":                         `[["PING"]] Protocol error: invalid multibulk length`,
		"*3000000000\r\n":                        `[] Protocol error: invalid multibulk length`,
		"*1\r\n$-1\r\n":                          `[] Protocol error: invalid bulk length`,
		"*1\r\n$01\r\n":                          `[] Protocol error: invalid bulk length`,
		"*1\r\nPING\r\n":                         `[] Protocol error: expected '$', got 'P'`,
		"*1\r\n$3\r\nPING\r\n":                   `[] Protocol error: invalid CRLF in request`,
		"GET \"k\r\n":                            `[] Protocol error: unbalanced quotes in request`,
		strings.Repeat("x", maxLine+1):           `[] Protocol error: too big inline request`,
		"*\x00" + strings.Repeat("\n", maxLine):  `[] Protocol error: too big mbulk count string`,
	} {
		requests, err := scanRequests([]byte(input), 0)
		words := [][][]byte{}
		for _, request := range requests {
			words = append(words, Words([]byte(request)))
		}
		if got := fmt.Sprintf("%q %v", words, err); got != want {
			t.Errorf("%.40q gives %s, want %s", input, got, want)
		}
	}
}

// What is passed on must not depend on how the input was cut, and must be exactly one array of strings to a reader that shares
// no code with the scanner. Anything else would shift the replies of all who share the connection.
func FuzzRequests(f *testing.F) {
	f.Add([]byte("*2\r\n$3\r\nGET\r\n$4\r\n*1\r\n\r\n*0\r\nSET 'a b' \"\\x00\"\r\n\n*1\r\n$1\r\n"), uint64(3))
	f.Add([]byte("PING\r\n*1\r\n$4\r\nPINGxx"), uint64(40))
	f.Fuzz(func(t *testing.T, data []byte, seed uint64) {
		want, wantErr := scanRequests(data, 0)
		got, err := scanRequests(data, seed)
		if !slices.Equal(got, want) || (err == nil) != (wantErr == nil) {
			t.Fatalf("in pieces it gives %q and %v, and whole %q and %v", got, err, want, wantErr)
		}
		for _, request := range got {
			words := Words([]byte(request))
			again := fmt.Sprintf("*%d\r\n", len(words))
			for _, word := range words {
				again += fmt.Sprintf("$%d\r\n%s\r\n", len(word), word)
			}
			if ends := frameEnds([]byte(request)); again != request || len(words) == 0 || !slices.Equal(ends, []int{len(request)}) {
				t.Fatalf("it passes on %q", request)
			}
		}
	})
}

// frameEnds returns where each well-formed frame at the start of data ends, by recursive descent.
func frameEnds(data []byte) (ends []int) {
	source := bytes.NewReader(data)
	for in := bufio.NewReader(source); skipValue(in, 0) == nil; {
		ends = append(ends, len(data)-source.Len()-in.Buffered())
	}
	return ends
}

func skipValue(in *bufio.Reader, depth int) error {
	line, err := in.ReadString('\n')
	text, ended := strings.CutSuffix(line, "\r\n")
	if err != nil || !ended || text == "" || depth > 100 {
		return io.ErrUnexpectedEOF
	}
	if strings.Contains("+-:_,#(", text[:1]) || text == "$-1" || text == "*-1" {
		return nil
	}
	n, err := strconv.ParseUint(text[1:], 10, 30)
	values, aggregate := map[byte]uint64{'*': n, '~': n, '>': n, '%': 2 * n, '|': 2*n + 1}[text[0]]
	switch {
	case err != nil:
	case strings.Contains("$=!", text[:1]):
		_, err = in.Discard(int(n) + 2)
	case !aggregate:
		err = errors.New("unknown type")
	}
	for ; values > 0 && err == nil; values-- {
		err = skipValue(in, depth+1)
	}
	return err
}

func FuzzReplies(f *testing.F) {
	f.Add([]byte("+OK\r\n$-1\r\n*-1\r\n*0\r\n$0\r\n\r\n*2\r\n*1\r\n:1\r\n$4\r\n+a\r\n\r\n-ERR x\r\n"), uint64(2))
	f.Add([]byte("|1\r\n+k\r\n,1.5\r\n%1\r\n#t\r\n~1\r\n_\r\n>2\r\n=7\r\ntxt:a\r\n\r\n(1\r\n!1\r\nE\r\n*2\r\n|0\r\n:1\r\n"), uint64(41))
	f.Fuzz(func(t *testing.T, data []byte, seed uint64) {
		var scanner Replies
		var got []int
		var err error
		at := 0
		for _, piece := range pieces(data, seed) {
			for len(piece) > 0 && err == nil {
				var used int
				var whole bool
				used, whole, err = scanner.Scan(piece)
				if piece, at = piece[used:], at+used; whole {
					got = append(got, at)
				}
			}
		}
		// Beyond the well-formed frames the scanner may be lenient.
		if want := frameEnds(data); len(got) < len(want) || !slices.Equal(got[:len(want)], want) {
			t.Fatalf("the frames end at %v, want %v: %v", got, want, err)
		}
		for c := Cursor(data); len(c) > 0; {
			c.Next()
		}
	})
}
