package rawsyscall

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"
)

// pair returns a connection of this package and the plain one at its other end.
func pair(t *testing.T) (net.Conn, *net.TCPConn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	far, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	near, err := Listener(l).Accept()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { near.Close(); far.Close() })
	return near, far.(*net.TCPConn)
}

func TestCarriesMoreThanTheSocketHolds(t *testing.T) {
	near, far := pair(t)
	sent := make([]byte, 16<<20)
	_, _ = rand.Read(sent)
	go func() {
		_, _ = io.CopyN(far, far, int64(len(sent)))
		far.Close()
	}()
	go func() { _, _ = near.Write(sent) }()
	if got, err := io.ReadAll(struct{ io.Reader }{near}); err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("got %d bytes back of %d: %v", len(got), len(sent), err)
	}
}

func TestErrorsAreThoseOfNet(t *testing.T) {
	for want, fault := range map[error]func(near net.Conn, far *net.TCPConn){
		os.ErrDeadlineExceeded: func(near net.Conn, _ *net.TCPConn) { _ = near.SetDeadline(time.Now().Add(time.Millisecond)) },
		net.ErrClosed:          func(near net.Conn, _ *net.TCPConn) { go near.Close() },
		syscall.ECONNRESET:     func(_ net.Conn, far *net.TCPConn) { _ = far.SetLinger(0); far.Close() },
	} {
		near, far := pair(t)
		fault(near, far)
		_, err := near.Read(make([]byte, 1))
		var op *net.OpError
		if !errors.Is(err, want) || !errors.As(err, &op) || op.Op != "read" || op.Timeout() != errors.Is(want, os.ErrDeadlineExceeded) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}
