package verify

import (
	"context"
	"fmt"
	"math"
	"math/bits"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/redis/go-redis/v9"
)

// The replies to TYPE that can be read.
const (
	kindNone   = "none"
	kindString = "string"
	kindList   = "list"
	kindSet    = "set"
	kindHash   = "hash"
	kindZSet   = "zset"
	kindStream = "stream"
)

// readable is false for a module's type.
func readable(kind string) bool {
	switch kind {
	case kindNone, kindString, kindList, kindSet, kindHash, kindZSet, kindStream:
		return true
	}
	return false
}

const (
	// firstBytes is a string's first piece, which is asked for before its length is known.
	firstBytes = 1 << 10
	// maxElements is the most that a piece of a collection has.
	maxElements = 1000
)

// reader digests one key, a piece at a time. The digest depends on the content alone: not on the
// encoding, nor on the order of a scan, nor on how a collection is cut into pieces.
type reader struct {
	key   string
	value *value
	// count is the size of the next piece, in bytes of a string or elements of a collection, and cost
	// is the bytes that it is expected to take.
	count, cost int
	cursor      uint64
	lastID      string
	ended       bool

	// The commands in flight.
	ttl            *redis.IntCmd
	piece          redis.Cmder
	stream, groups *redis.Cmd
}

func newReader(key string, s shape, v *value) reader {
	v.kind = s.kind
	r := reader{key: key, value: v, count: maxElements, cost: s.bytes}
	if s.kind == kindString {
		r.count, r.cost = firstBytes, firstBytes
	} else if s.bytes > pieceBytes {
		// Its elements may be many or huge. A few of them will tell.
		r.count, r.cost = 2, min(s.bytes, pipelineBytes/4)
	}
	return r
}

func (r *reader) ask(ctx context.Context, pipe redis.Pipeliner) {
	if r.value.pieces == 0 {
		// As a number, since an expiry time may be too far off for a time.Duration.
		r.ttl = redis.NewIntCmd(ctx, "pttl", r.key)
		_ = pipe.Process(ctx, r.ttl) // only queues it
	}
	at, count := r.value.length, int64(r.count)
	switch r.value.kind {
	case kindString:
		r.piece = pipe.GetRange(ctx, r.key, at, at+count-1)
	case kindList:
		r.piece = pipe.LRange(ctx, r.key, at, at+count-1)
	case kindSet:
		r.piece = pipe.SScan(ctx, r.key, r.cursor, "", count)
	case kindHash:
		r.piece = pipe.HScan(ctx, r.key, r.cursor, "", count)
	case kindZSet:
		r.piece = pipe.ZScan(ctx, r.key, r.cursor, "", count)
	case kindStream:
		start := "(" + r.lastID
		if r.value.pieces == 0 {
			start = "-"
			r.stream, r.groups = pipe.Do(ctx, "xinfo", "stream", r.key), pipe.Do(ctx, "xinfo", "groups", r.key)
		}
		// Not XRangeN, which turns an entry into a map and so loses order and repeated fields.
		r.piece = pipe.Do(ctx, "xrange", r.key, start, "+", "count", count)
	}
}

// absorb digests the replies to ask, which came between the times sent and received, and returns
// their size.
func (r *reader) absorb(sent, received int64) (bytes int, err error) {
	v, piece := r.value, r.piece
	r.piece = nil
	if r.value.pieces++; r.value.pieces == 1 {
		ttl, err := r.ttl.Result()
		if err != nil {
			return 0, err
		}
		v.setExpiry(ttl, sent, received)
	}
	if v.kind == kindNone || piece == nil {
		r.ended = true
		return 0, nil
	}
	if err := piece.Err(); err != nil {
		return 0, err
	}
	before := v.length
	switch cmd := piece.(type) {
	case *redis.StringCmd:
		r.absorbString(cmd.Val())
		return len(cmd.Val()), nil
	case *redis.StringSliceCmd:
		bytes = r.absorbList(cmd.Val())
	case *redis.ScanCmd:
		var items []string
		items, r.cursor = cmd.Val()
		bytes, r.ended = r.absorbScan(items), r.cursor == 0
	case *redis.Cmd:
		if bytes, err = r.absorbStream(cmd); err != nil {
			return 0, err
		}
	}
	const overhead = 16 // of an element, in memory and on the wire
	elements := int(v.length - before)
	bytes += elements * overhead
	each := max(bytes/max(elements, 1), 1)
	r.count = max(1, min(8*r.count, maxElements, pieceBytes/each))
	r.cost = r.count * each
	return bytes, nil
}

func (r *reader) absorbString(piece string) {
	v := r.value
	r.ended = len(piece) < r.count
	if v.length == 0 && strings.HasPrefix(piece, hllMagic) {
		if !r.ended && r.count < hllMaxBytes {
			r.count, r.cost = hllMaxBytes, hllMaxBytes
			return // and read it again, whole
		}
		if registers, ok := hllRegisters(piece); ok && r.ended {
			v.add(0, xxhash.Sum64(registers))
			v.length = int64(len(registers))
			return
		}
	}
	v.add(uint64(r.value.pieces), mix(uint64(v.length), piece))
	v.length += int64(len(piece))
	r.count = min(4*r.count, pieceBytes)
	r.cost = r.count
}

func (r *reader) absorbList(items []string) (bytes int) {
	r.ended = len(items) < r.count
	for _, item := range items {
		// Parts grow with the index, so that appending to a list leaves the earlier ones as they are.
		index := uint64(r.value.length)
		shift := max(bits.Len64(index)-4, 0)
		r.value.add(uint64(shift)*8+index>>shift, mix(index, item))
		r.value.length++
		bytes += len(item)
	}
	return bytes
}

func (r *reader) absorbScan(items []string) (bytes int) {
	v := r.value
	for len(items) > 0 {
		name := xxhash.Sum64String(items[0])
		bytes += len(items[0])
		content := ""
		if items = items[1:]; v.kind != kindSet && len(items) > 0 {
			content, items = items[0], items[1:]
			bytes += len(content)
		}
		digest := mix(name, content)
		if v.kind == kindZSet {
			// How a score is written depends on the encoding and the version, and so does the sign of zero.
			score, _ := strconv.ParseFloat(content, 64)
			if score == 0 {
				score = 0
			}
			digest = mix(mix(name, "")^math.Float64bits(score), "")
		}
		v.add(name, digest)
		v.length++
	}
	return bytes
}

func (r *reader) absorbStream(cmd *redis.Cmd) (bytes int, err error) {
	if r.stream != nil {
		if err := r.absorbStreamState(); err != nil {
			return 0, err
		}
	}
	entries, err := cmd.Slice()
	r.ended = len(entries) < r.count
	for _, entry := range entries {
		pair, _ := entry.([]any)
		if len(pair) != 2 {
			return 0, fmt.Errorf("XRANGE gave an entry of %d parts", len(pair))
		}
		r.lastID, _ = pair[0].(string)
		digest := mix(0, r.lastID)
		fields, _ := pair[1].([]any)
		for _, field := range fields {
			text, _ := field.(string)
			digest = mix(digest, text)
			bytes += len(text)
		}
		// Parts go by time, so that adding and trimming entries leaves those in between as they are.
		// The first two parts are the stream's state.
		text, _, _ := strings.Cut(r.lastID, "-")
		ms, _ := strconv.ParseUint(text, 10, 64)
		r.value.add(2+ms/250%(partCount-2), digest)
		r.value.length++
	}
	// No id comes after this one, and Redis refuses to look.
	r.ended = r.ended || r.lastID == "18446744073709551615-18446744073709551615"
	return bytes, err
}

// absorbStreamState digests the last id and the consumer groups. It leaves out what Redis does not
// replicate faithfully: consumers, idle times, delivery counts and entries-read.
func (r *reader) absorbStreamState() error {
	stream, groups := r.stream, r.groups
	r.stream, r.groups = nil, nil
	if err := stream.Err(); err != nil {
		return err
	}
	r.value.add(0, mixFields(stream.Val(), "last-generated-id"))
	list, err := groups.Slice()
	for _, group := range list {
		r.value.add(1, mixFields(group, "name", "last-delivered-id", "pending"))
	}
	return err
}

// mixFields digests the named fields of a reply that alternates names and values.
func mixFields(reply any, names ...string) (digest uint64) {
	fields, _ := reply.([]any)
	for _, name := range names {
		for i := 0; i+1 < len(fields); i += 2 {
			if fields[i] == name {
				digest = mix(digest, fmt.Sprint(fields[i+1]))
			}
		}
	}
	return digest
}

func mix(seed uint64, text string) uint64 {
	var d xxhash.Digest
	d.ResetWithSeed(seed)
	_, _ = d.WriteString(text) // never fails
	return d.Sum64()
}
