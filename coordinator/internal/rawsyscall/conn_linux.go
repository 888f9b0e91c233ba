//go:build !norawsyscall

package rawsyscall

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"
)

// Conn returns c with raw reads and writes, or c itself if it is not plain TCP.
func Conn(c net.Conn) net.Conn {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return c
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return c
	}
	wrapped := &conn{TCPConn: tcp}
	wrapped.in.prepare("read", syscall.SYS_READ, raw.Read)
	wrapped.out.prepare("write", syscall.SYS_WRITE, raw.Write)
	return wrapped
}

type conn struct {
	*net.TCPConn
	in, out direction
}

// direction holds the call under way in fields, so that making one allocates nothing.
type direction struct {
	name    string
	trap    uintptr
	poll    func(func(fd uintptr) bool) error
	attempt func(fd uintptr) bool

	mu    sync.Mutex
	buf   []byte
	n     uintptr
	errno syscall.Errno
}

func (d *direction) prepare(name string, trap uintptr, poll func(func(uintptr) bool) error) {
	d.name, d.trap, d.poll, d.attempt = name, trap, poll, d.try
}

func (d *direction) try(fd uintptr) (done bool) {
	for d.errno = syscall.EINTR; d.errno == syscall.EINTR; {
		d.n, _, d.errno = syscall.RawSyscall(d.trap, fd, uintptr(unsafe.Pointer(&d.buf[0])), uintptr(len(d.buf)))
	}
	return d.errno != syscall.EAGAIN
}

// transfer waits until some of p has been read or written. Its errors are those that net gives.
func (c *conn) transfer(d *direction, p []byte) (int, error) {
	d.buf = p
	err := d.poll(d.attempt)
	d.buf = nil
	switch {
	case err != nil:
		err = errors.Unwrap(err)
	case d.errno != 0:
		err = os.NewSyscallError(d.name, d.errno)
	default:
		return int(d.n), nil
	}
	return 0, &net.OpError{Op: d.name, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
}

func (c *conn) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c.in.mu.Lock()
	defer c.in.mu.Unlock()
	n, err := c.transfer(&c.in, p)
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

func (c *conn) Write(p []byte) (written int, err error) {
	c.out.mu.Lock()
	defer c.out.mu.Unlock()
	for written < len(p) && err == nil {
		var n int
		n, err = c.transfer(&c.out, p[written:])
		written += n
	}
	return written, err
}
