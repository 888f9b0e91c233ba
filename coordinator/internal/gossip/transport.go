package gossip

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
	"golang.org/x/time/rate"

	"regent/coordinator/internal/peer"
)

// Memberlist knows a node by a name and a fixed IP address, and ignores one that returns on another.
// So its name for a node is "boot@host:port", new at each start, and this transport goes by that name
// alone. Host names thus stay host names, and the IP address that memberlist holds is never used.
const placeholder = "127.0.0.1:1"

func memberName(n peer.Node) string { return strconv.FormatUint(n.Boot, 10) + "@" + n.Addr }

func addrOf(member string) string {
	_, addr, _ := strings.Cut(member, "@")
	return addr
}

// addressAt is memberlist's form of whatever node listens at addr.
func addressAt(addr string) memberlist.Address {
	return memberlist.Address{Name: "@" + addr, Addr: placeholder}
}

var errNoName = errors.New("gossip goes by name")

// transport runs memberlist over the peer port.
type transport struct {
	ctx      context.Context
	endpoint *peer.Endpoint
	packets  chan *memberlist.Packet
	sent     *atomic.Uint64
	log      *slog.Logger
}

// maxPacket is above all that a node sends. It bounds what memberlist's queue can hold.
const maxPacket = 2 << 10

// receive runs until the endpoint closes.
func (t *transport) receive() {
	buf := make([]byte, maxPacket+1)
	complaints := rate.Sometimes{Interval: time.Minute}
	for {
		n, from, err := t.endpoint.ReadPacket(buf)
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			complaints.Do(func() { t.log.Warn("cannot read gossip over UDP; verdicts come over TCP, and later", "error", err) })
			time.Sleep(sweepEvery)
			continue
		case n == 0 || n > maxPacket:
			continue
		}
		select {
		case t.packets <- &memberlist.Packet{Buf: bytes.Clone(buf[:n]), From: from, Timestamp: time.Now()}:
		case <-t.ctx.Done():
			return
		}
	}
}

func (t *transport) WriteToAddress(b []byte, to memberlist.Address) (time.Time, error) {
	t.sent.Add(uint64(len(b)))
	t.endpoint.WritePacket(addrOf(to.Name), b)
	return time.Now(), nil
}

func (t *transport) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(t.ctx, timeout)
	defer cancel()
	return t.endpoint.Dial(ctx, peer.Target{Addr: addrOf(to.Name)}, peer.Gossip)
}

func (t *transport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return net.IPv4(127, 0, 0, 1), 1, nil
}

func (t *transport) PacketCh() <-chan *memberlist.Packet       { return t.packets }
func (t *transport) StreamCh() <-chan net.Conn                 { return t.endpoint.Streams(peer.Gossip) }
func (t *transport) WriteTo([]byte, string) (time.Time, error) { return time.Time{}, errNoName }
func (t *transport) Shutdown() error                           { return nil }

func (t *transport) DialTimeout(string, time.Duration) (net.Conn, error) { return nil, errNoName }

// libraryLog passes memberlist's lines on at debug level. What an operator needs of them, the nodes
// that come and go and the peers that are refused, is logged where it has a name and a reason.
type libraryLog struct{ *slog.Logger }

func (l libraryLog) Write(line []byte) (int, error) {
	l.Debug(string(bytes.TrimSpace(line)), "library", "memberlist")
	return len(line), nil
}
