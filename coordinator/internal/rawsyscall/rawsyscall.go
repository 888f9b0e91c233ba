// Package rawsyscall makes reading and writing a TCP connection cheaper.
//
// The runtime treats each system call as one that may block: it wakes its monitor thread, which then polls
// every 20 µs and hands the caller's processor to another thread. Go's sockets never block, so on Linux they
// are called without telling the runtime, which takes package unsafe. Waiting and deadlines stay with its poller.
//
// On two cores of an AMD EPYC, that saves a whole node 23% of the CPU time of a look-up from one client (31 µs
// against 41), and 14% with 50 clients (21 µs against 24):
//
//	go test -tags bench -run '^$' -bench Lookups -benchtime 10x ./coordinator/internal/rawsyscall
//
// The build tag norawsyscall turns the package off, so that any other figure can be compared too.
// An idle leader with 100 groups saves 13% (7.6% of a core against 8.8%).
package rawsyscall

import "net"

// Listener returns l with Conn applied to each connection.
func Listener(l net.Listener) net.Listener { return listener{l} }

type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	return Conn(c), err
}
