package lab

import (
	"encoding/binary"
	"fmt"
	"math"
	"net"
	"os"
	"slices"
	"syscall"
)

// childAttributes makes a child die with the test binary, however that ends, and puts it in a group of
// its own so that a signal also reaches what it forks.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}

func signalFamily(pid int, signal syscall.Signal) error { return syscall.Kill(-pid, signal) }

// socketOwner returns a test of whether a process holds the socket that is connected from one address to another.
func socketOwner(from, to *net.TCPAddr) func(pid int) bool {
	want := fmt.Sprintf("socket:[%d]", socketInode(from, to))
	return func(pid int) bool {
		dir := fmt.Sprintf("/proc/%d/fd/", pid)
		fds, _ := os.ReadDir(dir)
		return slices.ContainsFunc(fds, func(fd os.DirEntry) bool {
			target, _ := os.Readlink(dir + fd.Name())
			return target == want
		})
	}
}

// socketInode asks sock_diag(7) for one socket, and returns 0 if it is gone. Reading /proc/net/tcp instead
// takes seconds on a machine that has lately had many connections.
func socketInode(from, to *net.TCPAddr) uint32 {
	const byFamily, inodeAt = 20, syscall.NLMSG_HDRLEN + 68
	request := struct {
		syscall.NlMsghdr
		Family, Protocol, _, _ uint8
		States                 uint32
		FromPort, ToPort       [2]byte
		From, To               [16]byte
		_                      uint32
		Cookie                 uint64
	}{Family: syscall.AF_INET6, Protocol: syscall.IPPROTO_TCP, States: math.MaxUint32, Cookie: math.MaxUint64}
	request.Len, request.Type, request.Flags = uint32(binary.Size(request)), byFamily, syscall.NLM_F_REQUEST
	if from.IP.To4() != nil {
		request.Family = syscall.AF_INET
	}
	copy(request.From[:], from.AddrPort().Addr().Unmap().AsSlice())
	copy(request.To[:], to.AddrPort().Addr().Unmap().AsSlice())
	binary.BigEndian.PutUint16(request.FromPort[:], uint16(from.Port))
	binary.BigEndian.PutUint16(request.ToPort[:], uint16(to.Port))

	fd, err := syscall.Socket(syscall.AF_NETLINK, syscall.SOCK_DGRAM|syscall.SOCK_CLOEXEC, syscall.NETLINK_INET_DIAG)
	if err != nil {
		panic(fmt.Sprint("the lab's proxy needs sock_diag to tell its peers apart: ", err))
	}
	kernel := os.NewFile(uintptr(fd), "sock_diag")
	defer kernel.Close()
	reply := make([]byte, 1024)
	if binary.Write(kernel, binary.NativeEndian, request) != nil {
		return 0
	}
	if n, _ := kernel.Read(reply); n < inodeAt+4 || binary.NativeEndian.Uint16(reply[4:]) != byFamily {
		return 0
	}
	return binary.NativeEndian.Uint32(reply[inodeAt:])
}
