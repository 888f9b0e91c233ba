//go:build clients

package clients

import (
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"regent/test/lab"
)

// gate stands before the Sentinel ports, and holds every connection until it is opened. That lets a test
// choose the moment of a program's first look-up, however long the program takes to load.
type gate struct {
	addrs    []string
	open     func()
	accepted atomic.Bool
}

func startGate(t *testing.T, targets []string) *gate {
	opened := make(chan struct{})
	g := &gate{open: sync.OnceFunc(func() { close(opened) })}
	t.Cleanup(g.open)
	for _, target := range targets {
		g.addrs = append(g.addrs, serve(t, func(conn net.Conn) {
			g.accepted.Store(true)
			<-opened
			relay(conn, target)
		}))
	}
	return g
}

// serve listens until the test ends, and handles each connection in a goroutine of its own.
func serve(t *testing.T, handle func(net.Conn)) (addr string) {
	listener, err := net.Listen("tcp", lab.Addr(t))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go handle(conn)
		}
	}()
	return listener.Addr().String()
}

func (g *gate) reached() error {
	if !g.accepted.Load() {
		return errors.New("nothing has connected")
	}
	return nil
}

func relay(client net.Conn, target string) {
	defer client.Close()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go func() {
		_, _ = io.Copy(server, client)
		server.Close()
	}()
	_, _ = io.Copy(client, server)
}
