package lab

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"sync"
	"syscall"
	"testing"
)

// Ports come from below every system's ephemeral range, so that no outgoing connection takes one while
// its server is down, and from below Regent's default ports.
const firstPort, portCount = 10000, 16000

// ports is process-wide because the locks are: a byte of one shared file is locked for each port in use,
// and the kernel drops the locks when the process ends.
var ports struct {
	sync.Mutex
	file *os.File
	held map[int]bool
}

// Port reserves a free loopback port until the test ends. No other test gets it, in this process or
// another, even while nothing listens on it.
func Port(t testing.TB) int {
	t.Helper()
	port, err := reservePort(firstPort+rand.IntN(portCount), portCount)
	if err != nil {
		t.Fatalf("reserve a port: %v", err)
	}
	releaseAtEnd(t, port)
	return port
}

// NodePort is Port for a node that keeps its default HTTP and peer ports: it reserves those too.
func NodePort(t testing.TB) int {
	t.Helper()
	for {
		port, all := Port(t), true
		for _, other := range []int{port + 1000, port + 2000} {
			got, err := reservePort(other, 1)
			if err == nil {
				releaseAtEnd(t, got)
			}
			all = all && got == other
		}
		if all {
			return port
		}
	}
}

func releaseAtEnd(t testing.TB, port int) {
	t.Cleanup(func() {
		ports.Lock()
		defer ports.Unlock()
		_ = lockPort(port, syscall.F_UNLCK)
		delete(ports.held, port)
	})
}

// Addr is Port as 127.0.0.1:port.
func Addr(t testing.TB) string {
	t.Helper()
	return hostPort(loopback, Port(t))
}

const loopback = "127.0.0.1"

func hostPort(host string, port int) string { return net.JoinHostPort(host, strconv.Itoa(port)) }

// reservePort tries that many ports, going round from start.
func reservePort(start, tries int) (int, error) {
	ports.Lock()
	defer ports.Unlock()
	if ports.file == nil {
		// Not os.TempDir: processes with different TMPDIRs still share the ports.
		file, err := os.OpenFile(fmt.Sprintf("/tmp/regent-lab-ports-%d.lock", os.Getuid()), os.O_CREATE|os.O_RDWR, 0o600)
		if err != nil {
			return 0, err
		}
		ports.file, ports.held = file, map[int]bool{}
	}
	for i := range tries {
		port := firstPort + (start-firstPort+i)%portCount
		if ports.held[port] || lockPort(port, syscall.F_WRLCK) != nil {
			continue
		}
		if canBind(port) {
			ports.held[port] = true
			return port, nil
		}
		_ = lockPort(port, syscall.F_UNLCK)
	}
	return 0, errors.New("every port is taken")
}

func lockPort(port int, kind int16) error {
	return syscall.FcntlFlock(ports.file.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: kind, Start: int64(port), Len: 1})
}

// canBind binds without listening. A child forked meanwhile holds a copy of the socket for a moment,
// and a listening one would then keep the port from its real owner.
func canBind(port int) bool {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return false
	}
	defer syscall.Close(fd)
	_ = syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1)
	return syscall.Bind(fd, &syscall.SockaddrInet4{Port: port, Addr: [4]byte{127, 0, 0, 1}}) == nil
}
