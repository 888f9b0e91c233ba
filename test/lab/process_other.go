//go:build !linux

package lab

import "syscall"

// childAttributes leaves a child in the terminal's process group. Without a parent-death signal, that
// is what ends it on Ctrl-C.
func childAttributes() *syscall.SysProcAttr { return nil }

func signalFamily(pid int, signal syscall.Signal) error { return syscall.Kill(pid, signal) }
