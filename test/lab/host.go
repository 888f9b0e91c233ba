package lab

import (
	"os/exec"
	"slices"
)

// Host is where a process runs. The zero value is 127.0.0.1.
type Host struct {
	// IP is the address to bind, such as 127.0.0.2 or ::1.
	IP string
	// Enter is put before the command line, to run it in a network namespace.
	Enter []string
}

func (h Host) ip() string {
	if h.IP == "" {
		return loopback
	}
	return h.IP
}

func (h Host) command(args ...string) *exec.Cmd {
	args = slices.Concat(h.Enter, args)
	return exec.Command(args[0], args[1:]...)
}
