//go:build !linux

package wire

import (
	"net"
	"syscall"
	"time"
)

type poller struct{}

func newPoller(*Loop) (*poller, error) { return &poller{}, nil }

func (*poller) attach(s *Socket, conn net.Conn) (transport, error) { return newPump(s, conn), nil }

func (*poller) stop() {}

// GiveUpAfter has no effect on this system, which leaves a dead connection to its keep-alives.
func GiveUpAfter(time.Duration) func(network, address string, c syscall.RawConn) error { return nil }
