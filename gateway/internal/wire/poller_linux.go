package wire

import (
	"cmp"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// poller serves a loop's plain TCP connections. It is level-triggered, and reads each once in a turn, so a client that
// floods cannot keep the others waiting.
type poller struct {
	loop *Loop
	// wake is an eventfd that ends the goroutine.
	epoll, wake int
	// byID has the descriptors by a number of their own. An event may outlive its descriptor, whose number is soon used again.
	byID   map[int32]*descriptor
	lastID int32
	input  [64 << 10]byte
	pieces [maxPieces][]byte
}

func newPoller(l *Loop) (p *poller, err error) {
	p = &poller{loop: l, byID: map[int32]*descriptor{}}
	if p.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	if p.wake, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err == nil {
		err = unix.EpollCtl(p.epoll, unix.EPOLL_CTL_ADD, p.wake, &unix.EpollEvent{Events: unix.EPOLLIN})
	}
	if err != nil {
		unix.Close(p.epoll)
		return nil, os.NewSyscallError("eventfd", err)
	}
	go p.run()
	return p, nil
}

func (p *poller) run() {
	defer unix.Close(p.epoll)
	defer unix.Close(p.wake)
	events, n := make([]unix.EpollEvent, 256), 0
	serve := func() {
		for _, event := range events[:max(n, 0)] {
			if d := p.byID[event.Fd]; d != nil {
				d.serve(event.Events)
			}
		}
	}
	for p.loop.Do(serve) {
		// Its only error is an interruption.
		n, _ = unix.EpollWait(p.epoll, events, -1)
	}
}

func (p *poller) stop() { _, _ = unix.Write(p.wake, []byte{1, 0, 0, 0, 0, 0, 0, 1}) }

// attach takes a TCP connection away from the runtime's poller, by keeping only a duplicate of its descriptor.
func (p *poller) attach(s *Socket, conn net.Conn) (transport, error) {
	tcp, plain := conn.(*net.TCPConn)
	if !plain {
		return newPump(s, conn), nil
	}
	defer tcp.Close()
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil, err
	}
	d := &descriptor{poller: p, socket: s}
	var dupErr error
	err = raw.Control(func(fd uintptr) { d.fd, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err = cmp.Or(err, os.NewSyscallError("dup", dupErr)); err != nil {
		return nil, err
	}
	for d.id == 0 || p.byID[d.id] != nil {
		p.lastID++
		d.id = p.lastID
	}
	if err := d.register(unix.EPOLLIN); err != nil {
		unix.Close(d.fd)
		return nil, os.NewSyscallError("epoll_ctl", err)
	}
	p.byID[d.id] = d
	return d, nil
}

// descriptor is the transport of a socket that the poller serves.
type descriptor struct {
	poller *poller
	socket *Socket
	fd     int
	id     int32
	events uint32
	// full means that the system has not taken all of the backlog.
	full bool
}

func (d *descriptor) serve(events uint32) {
	s := d.socket
	if d.full && events&^unix.EPOLLIN != 0 {
		d.full = false
		s.markDirty()
	}
	if events&^unix.EPOLLOUT == 0 || s.paused || s.ended {
		return
	}
	switch n, err := unix.Read(d.fd, d.poller.input[:]); {
	case n > 0:
		s.handler.Received(d.poller.input[:n])
	case err == nil:
		s.end(io.EOF)
	case err != unix.EAGAIN && err != unix.EINTR:
		s.end(err)
	}
}

func (d *descriptor) send() {
	s := d.socket
	if d.full {
		return
	}
	var n int
	var err error
	switch pieces := s.out.pieces(d.poller.pieces[:0]); len(pieces) {
	case 0:
	case 1:
		n, err = unix.Write(d.fd, pieces[0])
	default:
		n, err = unix.Writev(d.fd, pieces)
	}
	if n = max(n, 0); err == unix.EAGAIN || err == unix.EINTR {
		err = nil
	}
	s.passed += int64(n)
	d.full = err == nil && n < s.out.Len()
	d.watch()
	s.sent(n, err)
}

func (d *descriptor) watch() {
	var events uint32
	if !d.socket.paused && !d.socket.ended {
		events = unix.EPOLLIN
	}
	if d.full {
		events |= unix.EPOLLOUT
	}
	// This fails only if the system is out of memory. The peer then sees a closed connection.
	if d.register(events) != nil {
		_ = unix.Shutdown(d.fd, unix.SHUT_RDWR)
	}
}

// register leaves the descriptor out if no event is wanted, since a hang-up would be reported all the same, without end.
func (d *descriptor) register(events uint32) error {
	op := unix.EPOLL_CTL_MOD
	switch {
	case events == d.events:
		return nil
	case events == 0:
		op = unix.EPOLL_CTL_DEL
	case d.events == 0:
		op = unix.EPOLL_CTL_ADD
	}
	err := unix.EpollCtl(d.poller.epoll, op, d.fd, &unix.EpollEvent{Events: events, Fd: d.id})
	if err == nil {
		d.events = events
	}
	return err
}

func (d *descriptor) closeRead()  { _ = unix.Shutdown(d.fd, unix.SHUT_RD) }
func (d *descriptor) closeWrite() { _ = unix.Shutdown(d.fd, unix.SHUT_WR) }

func (d *descriptor) close(reset bool) {
	if reset {
		_ = unix.SetsockoptLinger(d.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	}
	// A child that is being forked may hold the descriptor for a moment, and closing alone would then leave it registered.
	_ = d.register(0)
	delete(d.poller.byID, d.id)
	unix.Close(d.fd)
}

// GiveUpAfter returns a dialer's Control that ends a connection whose bytes go unacknowledged for that long. A server that
// is only slow still acknowledges them.
func GiveUpAfter(limit time.Duration) func(network, address string, c syscall.RawConn) error {
	return func(_, _ string, c syscall.RawConn) error {
		return c.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(limit.Milliseconds()))
		})
	}
}
