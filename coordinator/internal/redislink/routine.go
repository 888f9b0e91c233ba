package redislink

import (
	"bufio"
	"errors"
	"io"
	"strconv"
	"sync"
	"time"
)

// A node sends two commands a thousand times a second, and go-redis's way to the socket costs as much as
// the socket does. So those go straight to the connection that go-redis has set up.
var (
	pingCommand        = []byte("*1\r\n$4\r\nPING\r\n")
	replicationCommand = []byte("*2\r\n$4\r\nINFO\r\n$11\r\nreplication\r\n")
)

// maxRoutineReply is far more than the replication section of a master with a full group.
const maxRoutineReply = 1 << 20

var readers = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, 2048) }}

// routine sends one of those commands. If ok is false and there is no error, the caller must ask through
// go-redis: the command may be renamed, or the server has refused it.
func (l *Link) routine(command []byte) (reply string, ok bool, err error) {
	if l.last == nil || len(l.Access.Renames) > 0 {
		return "", false, nil
	}
	socket := l.conn.socket
	_ = socket.SetDeadline(time.Now().Add(l.Timeout))
	if _, err := socket.Write(command); err != nil {
		return "", false, err
	}
	r := readers.Get().(*bufio.Reader)
	defer readers.Put(r)
	defer r.Reset(nil)
	r.Reset(socket)
	line, _, err := r.ReadLine()
	if err != nil || len(line) == 0 || line[0] != '$' {
		return "", len(line) > 0 && line[0] == '+', err
	}
	size, err := strconv.Atoi(string(line[1:]))
	if err != nil || size < 0 || size > maxRoutineReply {
		return "", false, errors.New("its reply is not RESP")
	}
	text := make([]byte, size+len("\r\n"))
	_, err = io.ReadFull(r, text)
	return string(text[:size]), err == nil, err
}
