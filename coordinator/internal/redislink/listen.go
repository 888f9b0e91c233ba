package redislink

import (
	"bufio"
	"context"
	"errors"
	"net"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"regent/coordinator/internal/redisinfo"
	"regent/internal/address"
	"regent/raftstore"
)

// Hello is what a Sentinel that manages a server announces through it.
type Hello struct {
	Sentinel, Master string
	// Epoch tells the later of two Sentinels' opinions.
	Epoch int64
	// Announcement is set, and nothing else is, for a message from a Regent node that looks for others.
	Announcement string
}

// AnnouncementPrefix begins a Regent node's message on the hello channel.
const AnnouncementPrefix = "regent1:"

const (
	// maxHello bounds a line on the hello channel. Longer ones are passed over.
	maxHello = 1024
	// Any client of the master can publish there, so it is read at helloRate bytes a second, which a hundred Sentinels
	// do not reach.
	helloRate, helloBurst = 16 << 10, 64 << 10
)

// Listen keeps a connection to a master blocked in a read until the socket closes, which is how a crash
// is noticed at once. It calls connected as that read begins, and reports whether it had got that far. The connection
// subscribes to Sentinel's hello channel if it may, which also exempts it from the server's idle time-out.
func Listen(ctx context.Context, addr string, access raftstore.Access, timeout time.Duration, connected func(), heard func(Hello)) bool {
	return Survive(addr, func() error {
		c, err := open(ctx, findRoute(ctx, addr, access, timeout), access, timeout)
		if err != nil {
			return err
		}
		defer c.close()
		if err := c.do(ctx, "subscribe", "__sentinel__:hello").err; err != nil && !unavailable(refusal(err, access)) {
			return err
		}
		c.socket.settle()
		c.socket.borrowReader()
		connected()
		readHellos(ctx, c.socket.in, c.socket.secrets, heard)
		return nil
	}) == nil
}

// readHellos returns when in or ctx ends. A hello is a line of its own in the message, so RESP's framing need not be
// followed, and no length in it is believed.
func readHellos(ctx context.Context, in *bufio.Reader, secrets redisinfo.Secrets, heard func(Hello)) {
	pace := rate.NewLimiter(helloRate, helloBurst)
	for atStart := true; ; {
		line, err := in.ReadSlice('\n')
		if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return
		}
		if atStart && len(line) <= maxHello {
			if h, ok := parseHello(ctx, strings.TrimRight(string(line), "\r\n"), secrets); ok {
				heard(h)
			}
		}
		if atStart = err == nil; pace.WaitN(ctx, len(line)) != nil {
			return
		}
	}
}

func parseHello(ctx context.Context, line string, secrets redisinfo.Secrets) (Hello, bool) {
	if strings.HasPrefix(line, AnnouncementPrefix) {
		return Hello{Announcement: line}, len(line) < 512 && !strings.ContainsFunc(line, func(r rune) bool { return r < ' ' || r > '~' })
	}
	f := strings.Split(line, ",")
	if len(f) != 8 || address.Check(net.JoinHostPort(f[0], f[1])) != nil || address.Check(net.JoinHostPort(f[5], f[6])) != nil {
		return Hello{}, false
	}
	filter := HostFilter(ctx, secrets)
	h := Hello{Sentinel: net.JoinHostPort(f[0], f[1]), Master: net.JoinHostPort(f[5], f[6]), Epoch: number(f[7])}
	return h, filter(f[0]) == f[0] && filter(f[5]) == f[5]
}
