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
const firstPort, lastPort = 10000, 26000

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
	port, err := reservePort()
	if err != nil {
		t.Fatalf("reserve a port: %v", err)
	}
	t.Cleanup(func() {
		ports.Lock()
		defer ports.Unlock()
		_ = lockPort(port, syscall.F_UNLCK)
		delete(ports.held, port)
	})
	return port
}

// Addr is Port as 127.0.0.1:port.
func Addr(t testing.TB) string {
	t.Helper()
	return hostPort(loopback, Port(t))
}

const loopback = "127.0.0.1"

func hostPort(host string, port int) string { return net.JoinHostPort(host, strconv.Itoa(port)) }

func reservePort() (int, error) {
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
	const count = lastPort - firstPort
	start := rand.IntN(count)
	for i := range count {
		port := firstPort + (start+i)%count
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
