package peer

import (
	"context"
	"net"
	"net/netip"
	"strconv"
	"time"
)

const resolveEvery = 2 * time.Second

// resolved is the last answer for one host:port.
type resolved struct {
	addrs []netip.AddrPort
	asked time.Time
}

// Resolve returns every address that a host:port stands for now.
func (e *Endpoint) Resolve(ctx context.Context, addr string) ([]netip.AddrPort, error) {
	if literal, err := netip.ParseAddrPort(addr); err == nil {
		return []netip.AddrPort{literal}, nil
	}
	host, digits, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, err
	}
	port, err := strconv.ParseUint(digits, 10, 16)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	var addrs []netip.AddrPort
	for _, ip := range ips {
		addrs = append(addrs, netip.AddrPortFrom(ip.Unmap(), uint16(port)))
	}
	return addrs, err
}

// WritePacket sends a datagram, with no promise that it arrives. It never waits for DNS: a name is
// looked up in the background, and stands for its last answer until there is another.
func (e *Endpoint) WritePacket(addr string, packet []byte) {
	if literal, err := netip.ParseAddrPort(addr); err == nil {
		e.writeTo(packet, literal)
		return
	}
	e.mu.Lock()
	r := e.hosts[addr]
	if r == nil {
		r = &resolved{}
		e.hosts[addr] = r
	}
	addrs, due := r.addrs, time.Since(r.asked) > resolveEvery
	if due {
		r.asked = time.Now()
	}
	e.mu.Unlock()
	e.writeTo(packet, addrs...)
	if !due {
		return
	}
	go func() {
		fresh, err := e.Resolve(e.ctx, addr)
		if err != nil {
			return
		}
		e.mu.Lock()
		r.addrs = fresh
		e.mu.Unlock()
		if len(addrs) == 0 {
			e.writeTo(packet, fresh...)
		}
	}()
}

func (e *Endpoint) writeTo(packet []byte, addrs ...netip.AddrPort) {
	for _, to := range addrs {
		_, _ = e.udp.WriteToUDPAddrPort(packet, to)
	}
}

// ReadPacket waits for a datagram. It returns net.ErrClosed after Close.
func (e *Endpoint) ReadPacket(buf []byte) (int, net.Addr, error) { return e.udp.ReadFrom(buf) }
