package lab

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
)

// childAttributes makes a child die with the test binary, however that ends, and puts it in a group of
// its own so that a signal also reaches what it forks.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}

func signalFamily(pid int, signal syscall.Signal) error { return syscall.Kill(-pid, signal) }

// socketOwner returns a test of whether a process holds the connection from one local port to another.
func socketOwner(from, to int) func(pid int) bool {
	// The kernel's table is no snapshot, and one pass can miss a socket while others come and go.
	inode := ""
	for try := 0; try < 3 && inode == ""; try++ {
		inode = socketInode(from, to)
	}
	return func(pid int) bool {
		dir := fmt.Sprintf("/proc/%d/fd/", pid)
		fds, _ := os.ReadDir(dir)
		return slices.ContainsFunc(fds, func(fd os.DirEntry) bool {
			target, _ := os.Readlink(dir + fd.Name())
			return target == "socket:["+inode+"]"
		})
	}
}

func socketInode(from, to int) string {
	local, remote := fmt.Sprintf(":%04X ", from), fmt.Sprintf(":%04X", to)
	for _, path := range []string{"/proc/net/tcp", "/proc/net/tcp6"} {
		table, _ := os.ReadFile(path)
		for line := range strings.Lines(string(table)) {
			if !strings.Contains(line, local) {
				continue
			}
			if f := strings.Fields(line); len(f) > 9 && strings.HasSuffix(f[2], remote) && f[9] != "0" {
				return f[9]
			}
		}
	}
	return ""
}
