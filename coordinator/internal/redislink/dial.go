package redislink

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"regent/coordinator/internal/rawsyscall"
	"regent/coordinator/internal/redisinfo"
	"regent/raftstore"
)

const (
	// dialLimit keeps a dial into a partition from backing off for longer than the partition lasts.
	dialLimit = 2 * time.Second
	// headStart is how long one of a name's addresses is tried before the next is too.
	headStart = 250 * time.Millisecond
)

// errUnresolved is a name with no address at all.
type errUnresolved struct{ cause error }

func (e errUnresolved) Error() string { return "its name does not resolve: " + e.cause.Error() }

// errStale is what was found at a last known address, where the server may no longer be. It proves nothing.
type errStale string

func (e errStale) Error() string { return "its name does not resolve, and " + string(e) }

// route is all that a dial needs from this node and its resolver. The time taken to find it out is not the server's.
type route struct {
	addr, host, port, user string
	resolution
	foundAt time.Time
	tls     *tls.Config
	// tlsErr keeps the server from being dialled. passwordErr does not, so that a crash is still seen.
	tlsErr, passwordErr error
	password            string
	secrets             redisinfo.Secrets
}

// findRoute resolves the name and reads the files anew, so that both can change under a running node.
func findRoute(ctx context.Context, addr string, access raftstore.Access, timeout time.Duration) *route {
	r := &route{addr: addr, user: access.User, foundAt: time.Now()}
	var err error
	if r.host, r.port, err = net.SplitHostPort(addr); err != nil || r.host == hiddenHost {
		r.err = errNoSuchHost
		return r
	}
	r.resolution = names.resolve(ctx, r.host, min(timeout, dialLimit))
	r.password, r.passwordErr = Password(ctx, access)
	r.secrets = redisinfo.NewSecrets(r.password)
	if access.TLS {
		r.tls, r.tlsErr = tlsConfig(ctx, access, r.host)
	}
	return r
}

// dial connects to the server. A certificate is checked against the name, whichever address is dialled.
func (r *route) dial(ctx context.Context, p policy) (*socket, error) {
	switch {
	case r.tlsErr != nil:
		return nil, r.tlsErr
	case r.ips == nil:
		return nil, errUnresolved{r.err}
	}
	raw, err := dialAny(ctx, r.ips, r.port)
	if r.err != nil && errors.Is(err, syscall.ECONNREFUSED) {
		return nil, errStale("its last known address refuses connections")
	} else if err != nil {
		return nil, err
	}
	s := newSocket(rawsyscall.Conn(raw), p, r.secrets)
	if err = r.passwordErr; err == nil && r.tls != nil {
		err = s.handshake(ctx, r.tls)
	}
	if err != nil {
		_ = s.Close()
		return nil, conceal(err, r.secrets)
	}
	return s, nil
}

// handshake puts TLS under the socket. What the server sends for it is charged as a reply is.
func (s *socket) handshake(ctx context.Context, config *tls.Config) error {
	metered := &meteredConn{Conn: s.Conn, charge: func(n int) error {
		if s.cost+n > s.limit {
			return errTooLarge
		}
		return s.charge(n)
	}}
	secure := tls.Client(metered, config)
	err := secure.HandshakeContext(ctx)
	if s.settle(); err != nil {
		return cmp.Or(s.failure, err)
	}
	s.Conn, metered.charge = secure, nil
	return nil
}

type meteredConn struct {
	net.Conn
	charge func(int) error
}

func (c *meteredConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.charge != nil && err == nil {
		err = c.charge(byteCost * n)
	}
	return n, err
}

// dialAny returns the first connection that any of the addresses accepts, or else the failure that proves least.
func dialAny(ctx context.Context, ips []netip.Addr, port string) (net.Conn, error) {
	dial := func(ctx context.Context, ip netip.Addr) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(ip.String(), port))
	}
	if len(ips) == 1 {
		return dial(ctx, ips[0])
	}
	type result struct {
		ip   netip.Addr
		conn net.Conn
		err  error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results := make(chan result)
	var failures, unusable []error
	for started := 0; len(failures)+len(unusable) < len(ips); {
		var next <-chan time.Time
		if started < len(ips) {
			ip := ips[started]
			started, next = started+1, time.After(headStart)
			go func() {
				conn, err := dial(ctx, ip)
				results <- result{ip, conn, err}
			}()
		}
		select {
		case <-next:
		case r := <-results:
			switch {
			case r.err == nil:
				go func(running int) {
					for range running {
						if late := <-results; late.err == nil {
							_ = late.conn.Close()
						}
					}
				}(started - len(failures) - len(unusable) - 1)
				return r.conn, nil
			case unreachable(r.ip, r.err):
				unusable = append(unusable, r.err)
			default:
				failures = append(failures, r.err)
			}
		}
	}
	if i := slices.IndexFunc(failures, exhausted); i >= 0 {
		return nil, failures[i]
	}
	if i := slices.IndexFunc(failures, func(err error) bool { return !errors.Is(err, syscall.ECONNREFUSED) }); i >= 0 {
		return nil, failures[i]
	}
	return nil, append(failures, unusable...)[0]
}

// unreachable reports whether a dial failed because this host cannot use such an address, as with IPv6 turned off.
func unreachable(ip netip.Addr, err error) bool {
	if errors.Is(err, syscall.EADDRNOTAVAIL) {
		// That also means that TCP's ports have run out. UDP has its own, and connecting it sends nothing.
		var conn *net.UDPConn
		if conn, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(ip, 9))); err == nil {
			_ = conn.Close()
		}
	}
	return errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.ENETUNREACH) || errors.Is(err, syscall.EAFNOSUPPORT)
}

// exhausted reports whether this node or its host has run out of descriptors, memory, buffers, ports or poll slots.
func exhausted(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	switch errno {
	case syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.ENOBUFS, syscall.EADDRNOTAVAIL, syscall.EADDRINUSE, syscall.EAGAIN, syscall.ENOSPC:
		return true
	}
	return false
}

// unresolved is the text for failover.Reply.
func (r *route) unresolved() string {
	if r == nil || r.err == nil {
		return ""
	}
	return r.err.Error()
}
