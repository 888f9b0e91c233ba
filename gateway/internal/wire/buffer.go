package wire

import "sync"

const (
	// A Buffer keeps one chunk of smallChunk bytes while it is empty, and borrows the others.
	smallChunk = 256
	chunkSize  = 16 << 10
)

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// Buffer is a queue of bytes. It takes little more memory than it holds, and never copies them to grow.
type Buffer struct {
	chunks [][]byte
	// start is where the first chunk's bytes begin.
	start, size int
	small       []byte
}

// Len is the number of bytes in the queue.
func (b *Buffer) Len() int { return b.size }

// Write adds a copy of data.
func (b *Buffer) Write(data []byte) {
	for b.size += len(data); len(data) > 0; {
		last := len(b.chunks) - 1
		switch {
		case last < 0 && len(data) <= smallChunk:
			if b.small == nil {
				b.small = make([]byte, 0, smallChunk)
			}
			b.chunks = append(b.chunks, b.small)
		case last < 0 || len(b.chunks[last]) == cap(b.chunks[last]):
			b.chunks = append(b.chunks, chunks.Get().(*[chunkSize]byte)[:0])
		default:
			chunk := b.chunks[last]
			n := min(len(data), cap(chunk)-len(chunk))
			b.chunks[last], data = append(chunk, data[:n]...), data[n:]
		}
	}
}

// Peek returns the first bytes of a queue that has some. They stay as they are until they are discarded.
func (b *Buffer) Peek() []byte { return b.chunks[0][b.start:] }

// pieces appends as many of the chunks to into as it has room for.
func (b *Buffer) pieces(into [][]byte) [][]byte {
	if b.size == 0 {
		return into
	}
	return append(append(into, b.Peek()), b.chunks[1:min(len(b.chunks), cap(into))]...)
}

// Discard removes the first n bytes.
func (b *Buffer) Discard(n int) {
	b.size, b.start = b.size-n, b.start+n
	for len(b.chunks) > 0 && b.start >= len(b.chunks[0]) {
		first := b.chunks[0]
		if b.start -= len(first); cap(first) == chunkSize {
			chunks.Put((*[chunkSize]byte)(first[:chunkSize]))
		}
		if b.chunks[0] = nil; len(b.chunks) <= 8 {
			b.chunks = b.chunks[:copy(b.chunks, b.chunks[1:])]
			b.chunks[:len(b.chunks)+1][len(b.chunks)] = nil
		} else {
			b.chunks = b.chunks[1:]
		}
	}
}
