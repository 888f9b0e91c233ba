package command

import (
	"iter"
	"math"
	"slices"
	"strconv"
	"time"
)

// timeoutIndex returns where a Blocking or Wait command has its time-out, or -1.
func timeoutIndex(words [][]byte) int {
	switch {
	case len(words) < 3:
		return -1
	case Equal(words[0], "blmpop"), Equal(words[0], "bzmpop"):
		return 1
	case words[0][0]|0x20 == 'x':
		block, _ := streamOptions(words)
		return block
	}
	return len(words) - 1
}

// streamOptions returns where XREAD or XREADGROUP has the value of BLOCK and its first key, or -1.
func streamOptions(words [][]byte) (block, keys int) {
	block = -1
	for i := 1; i < len(words)-1; i++ {
		switch {
		case Equal(words[i], "streams"):
			return block, i + 1
		case Equal(words[i], "block"):
			i++
			block = i
		case Equal(words[i], "count"):
			i++
		case Equal(words[i], "group"):
			i += 2
		}
	}
	return block, -1
}

func inSeconds(words [][]byte) bool { return words[0][0]|0x20 == 'b' }

// Timeout returns how long a Blocking or Wait command may block. It is 0 for no limit, and for a value that Redis refuses.
func Timeout(words [][]byte) time.Duration {
	i := timeoutIndex(words)
	if i < 0 {
		return 0
	}
	unit := time.Millisecond
	if inSeconds(words) {
		unit = time.Second
	}
	value, err := strconv.ParseFloat(string(words[i]), 64)
	if value *= float64(unit); err == nil && value >= float64(time.Millisecond) && value < math.MaxInt64/2 {
		return time.Duration(value)
	}
	return 0
}

// WithTimeout returns a command for which Timeout is positive, with another time-out. That is never one that Redis would
// round down to 0, which means for ever.
func WithTimeout(words [][]byte, left time.Duration) [][]byte {
	ms := max(left.Milliseconds(), 1)
	text := strconv.FormatInt(ms, 10)
	if inSeconds(words) {
		text = strconv.FormatFloat((float64(ms)+0.5)/1000, 'f', 4, 64)
	}
	words = slices.Clone(words)
	words[timeoutIndex(words)] = []byte(text)
	return words
}

// Unpinned yields the index of each id of an XREAD that is $, with its key.
func Unpinned(words [][]byte) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		_, first := streamOptions(words)
		if first < 0 || !Equal(words[0], "xread") || (len(words)-first)%2 != 0 {
			return
		}
		streams := (len(words) - first) / 2
		for id := first + streams; id < len(words); id++ {
			if string(words[id]) == "$" && !yield(id, words[id-streams]) {
				return
			}
		}
	}
}
