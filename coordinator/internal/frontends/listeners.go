package frontends

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"syscall"

	"regent/coordinator/internal/rawsyscall"
)

// sendBuffer bounds what the kernel holds for a client that does not read. Its own limit is megabytes.
const sendBuffer = 64 << 10

func listen(host string, port int, flag string) (net.Listener, error) {
	addr := net.JoinHostPort(host, strconv.Itoa(port))
	// Accepted sockets inherit the buffer's size.
	l, err := (&net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_SNDBUF, sendBuffer)
		})
	}}).Listen(context.Background(), "tcp", addr)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("%s is already in use; stop the program that has it, or choose another port with %s", addr, flag)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return nil, fmt.Errorf("%s is not an address of this machine; give --bind one that is, and --advertise the one that others use", host)
	case err != nil:
		return nil, fmt.Errorf("listening on %s (--bind and %s): %w", addr, flag, err)
	}
	return rawsyscall.Listener(l), nil
}

// listenOnAll opens a client port on Bind, and on those of AlsoBind that this machine has.
func (f *Frontends) listenOnAll(port int, flag string) (net.Listener, error) {
	first, err := listen(f.config.Bind, port, flag)
	if err != nil || len(f.config.AlsoBind) == 0 {
		return first, err
	}
	all := &listeners{Listener: first, accepted: make(chan accepted), closed: make(chan struct{})}
	all.add(first)
	for _, host := range f.config.AlsoBind {
		// Files commonly list ::1 on machines without IPv6.
		trial, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
		if err != nil {
			f.config.Log.Warn("not listening on an address of also-bind", "port", port, "error", err)
			continue
		}
		_ = trial.Close()
		l, err := listen(host, port, flag)
		if err != nil {
			_ = all.Close()
			return nil, err
		}
		all.add(l)
	}
	return all, nil
}

// listeners accepts from several listeners, and has the address of the first.
type listeners struct {
	net.Listener
	each     []net.Listener
	accepted chan accepted
	closed   chan struct{}
	closing  sync.Once
}

type accepted struct {
	conn net.Conn
	err  error
}

func (all *listeners) add(l net.Listener) {
	all.each = append(all.each, l)
	go func() {
		for {
			conn, err := l.Accept()
			select {
			case all.accepted <- accepted{conn, err}:
			case <-all.closed:
				if err == nil {
					_ = conn.Close()
				}
				return
			}
		}
	}()
}

func (all *listeners) Accept() (net.Conn, error) {
	select {
	case a := <-all.accepted:
		return a.conn, a.err
	case <-all.closed:
		return nil, net.ErrClosed
	}
}

func (all *listeners) Close() (err error) {
	all.closing.Do(func() {
		close(all.closed)
		for _, l := range all.each {
			err = errors.Join(err, l.Close())
		}
	})
	return err
}
