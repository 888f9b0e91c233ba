// Package lean makes reading and writing a TCP connection cheaper.
//
// The runtime treats each system call as one that may block: it wakes its monitor thread, which then polls
// every 20 µs and hands the caller's processor to another thread. For a node that exchanges a few bytes a
// thousand times a second, that costs more than the calls do. Go's sockets never block, so on Linux they
// are called without telling the runtime. Waiting and deadlines stay with its poller.
package lean

import "net"

// Listener returns l with lean connections.
func Listener(l net.Listener) net.Listener { return listener{l} }

type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	return Conn(c), err
}
