package command

import (
	"hash/fnv"
	"strconv"

	"regent/gateway/internal/resp"
)

// A cursor means nothing to another process, so the gateway writes a tag of the server's run id above its lowest
// cursorBits. Any gateway can then tell whose it is. The whole stays below 2^53, since some clients keep it in a double.
const (
	cursorBits = 36
	tagBits    = 17
)

// Tag returns the tag of a server's cursors, which is never 0.
func Tag(runID string) uint64 {
	h := fnv.New64a()
	h.Write([]byte(runID))
	return 1 + h.Sum64()%(1<<tagBits-1)
}

// Untag returns a Scan request as its server knows it, and the tag that the cursor had, or 0.
func Untag(request []byte) (_ []byte, tag uint64) {
	words, at := resp.Words(request), 2
	if Equal(words[0], "scan") {
		at = 1
	}
	if at >= len(words) {
		return request, 0
	}
	cursor, err := strconv.ParseUint(string(words[at]), 10, cursorBits+tagBits)
	if tag = cursor >> cursorBits; err != nil || tag == 0 {
		return request, 0
	}
	words[at] = strconv.AppendUint(nil, cursor&(1<<cursorBits-1), 10)
	return resp.AppendCommand(nil, words...), tag
}

// Tagged returns the reply to a Scan, or the start of it, with the tag in its cursor.
func Tagged(reply []byte, tag uint64) []byte {
	rest := resp.Cursor(reply)
	if kind, _ := rest.Next(); kind != '*' {
		return reply
	}
	cursor, err := strconv.ParseUint(string(rest.Text()), 10, cursorBits)
	if err != nil || cursor == 0 {
		return reply
	}
	return append(resp.AppendBulk([]byte("*2\r\n"), strconv.FormatUint(cursor|tag<<cursorBits, 10)), rest...)
}
