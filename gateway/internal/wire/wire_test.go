package wire

import (
	"bytes"
	"io"
	"net"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestBufferIsAQueue(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var b Buffer
		var model []byte
		next := byte(0)
		for _, n := range rapid.SliceOf(rapid.IntRange(-3*chunkSize, 4*chunkSize)).Draw(t, "steps") {
			if n < 0 {
				n = min(-n, len(model))
				b.Discard(n)
				model = model[n:]
			} else {
				next++
				data := bytes.Repeat([]byte{next}, n)
				b.Write(data)
				model = append(model, data...)
			}
			if got := bytes.Join(b.pieces(make([][]byte, 0, 1024)), nil); b.Len() != len(model) || !bytes.Equal(got, model) {
				t.Fatalf("it has %d bytes that differ from the %d expected", b.Len(), len(model))
			}
		}
	})
}

// echo reads only while it has little to send.
type echo struct{ socket *Socket }

func (e *echo) Received(data []byte) { e.socket.Write(data); e.Sent() }
func (e *echo) Sent()                { e.socket.Pause(e.socket.Backlog() > chunkSize) }
func (e *echo) Ended(error)          { e.socket.Finish(time.Minute) }

func TestBothTransportsDeliverEverythingBeforeTheyClose(t *testing.T) {
	for _, pumped := range []bool{false, true} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		defer listener.Close()
		client, err := net.Dial("tcp", listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer client.Close()
		conn, _ := listener.Accept()
		loop, err := NewLoop()
		if err != nil {
			t.Fatal(err)
		}
		defer loop.Close()
		loop.Do(func() {
			e := &echo{}
			if pumped {
				e.socket = &Socket{loop: loop, handler: e}
				e.socket.transport = newPump(e.socket, conn)
			} else if e.socket, err = loop.Attach(conn, e); err != nil {
				t.Error(err)
			}
		})
		sent := bytes.Repeat([]byte("0123456789a"), 1<<20)
		go func() {
			_, _ = client.Write(sent)
			_ = client.(*net.TCPConn).CloseWrite()
		}()
		_ = client.SetDeadline(time.Now().Add(time.Minute))
		if got, err := io.ReadAll(client); err != nil || !bytes.Equal(got, sent) {
			t.Errorf("pumped %t: %d bytes of %d came back: %v", pumped, len(got), len(sent), err)
		}
	}
}
