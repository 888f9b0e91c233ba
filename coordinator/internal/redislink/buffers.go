package redislink

import (
	"bufio"
	"sync"
)

// A node's connections are idle nearly all the time, so a socket borrows its buffers for as long as it reads a reply.
var idleReaders, idleChunks sync.Pool

type chunk [chunkBytes]byte

// borrowReader sets s.in, unless the socket has it already.
func (s *socket) borrowReader() {
	if s.in != nil {
		return
	}
	if s.in, _ = idleReaders.Get().(*bufio.Reader); s.in == nil || s.in.Size() != s.buffer {
		s.in = bufio.NewReaderSize(nil, s.buffer)
	}
	s.in.Reset(readerFunc(s.readRaw))
}

// borrowChunk returns empty room for the start of a reply.
func (s *socket) borrowChunk() []byte {
	if s.firstChunk == nil {
		if s.firstChunk, _ = idleChunks.Get().(*chunk); s.firstChunk == nil {
			s.firstChunk = new(chunk)
		}
	}
	return s.firstChunk[:0]
}

// returnBuffers follows a reply that has been copied out. The reader stays if it holds more that the server has sent.
func (s *socket) returnBuffers() {
	idleChunks.Put(s.firstChunk)
	s.firstChunk = nil
	if s.in.Buffered() == 0 {
		s.in.Reset(nil)
		idleReaders.Put(s.in)
		s.in = nil
	}
}
