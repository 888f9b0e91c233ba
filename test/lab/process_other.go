//go:build !linux

package lab

import (
	"net"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// childAttributes leaves a child in the terminal's process group. Without a parent-death signal, that
// is what ends it on Ctrl-C.
func childAttributes() *syscall.SysProcAttr { return nil }

func signalFamily(pid int, signal syscall.Signal) error { return syscall.Kill(pid, signal) }

// socketOwner returns a test of whether a process holds the socket that is connected from one address to another.
func socketOwner(from, _ *net.TCPAddr) func(pid int) bool {
	out, _ := exec.Command("lsof", "-nP", "-t", "-iTCP:"+strconv.Itoa(from.Port)).Output()
	pids := strings.Fields(string(out))
	return func(pid int) bool { return slices.Contains(pids, strconv.Itoa(pid)) }
}
