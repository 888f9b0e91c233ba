package address

import (
	"net"
	"net/netip"
	"strings"
)

// Loopback reports whether addr, as it is written, means whichever machine dials it. Nothing is resolved: a machine's
// own name often stands for a loopback address there, and still means that machine to the others.
func Loopback(addr string) bool {
	host := Host(addr)
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.Unmap().IsLoopback() || ip.Unmap().IsUnspecified()
	}
	host = strings.ToLower(strings.TrimSuffix(host, "."))
	first, _, _ := strings.Cut(host, ".")
	return strings.HasSuffix(host, ".localhost") || host == "ip6-localhost" || host == "ip6-loopback" ||
		first == "localhost" || first == "localhost4" || first == "localhost6"
}

// LoopbackHost reports whether host is a loopback address or "localhost". It is narrower than Loopback, for callers
// to whom a wildcard is no loopback, or who must not trust a name that a resolver could send elsewhere.
func LoopbackHost(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsLoopback() || strings.EqualFold(host, "localhost")
}

// Host returns the host of a host:port, or "" if addr is none.
func Host(addr string) string {
	host, _, _ := net.SplitHostPort(addr)
	return host
}

// OnHost returns addr with another host.
func OnHost(addr, host string) string {
	_, port, _ := net.SplitHostPort(addr)
	return net.JoinHostPort(host, port)
}
