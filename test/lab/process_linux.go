package lab

import "syscall"

// childAttributes makes a child die with the test binary, however that ends, and puts it in a group of
// its own so that a signal also reaches what it forks.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}

func signalFamily(pid int, signal syscall.Signal) error { return syscall.Kill(-pid, signal) }
