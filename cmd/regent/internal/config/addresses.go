package config

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"

	"regent/internal/address"
)

// fillAddresses works out where the node listens and what it advertises. local has this machine's addresses.
func (n *Node) fillAddresses(doc *document, local []net.Addr) error {
	if n.Bind == "" {
		n.Bind = "127.0.0.1"
	}
	n.AlsoBind = slices.DeleteFunc(n.AlsoBind, func(host string) bool { return host == n.Bind || isWildcard(n.Bind) })
	if len(n.AlsoBind) == 0 {
		n.AlsoBind = nil
	}
	switch {
	case slices.ContainsFunc(n.AlsoBind, isWildcard):
		return n.entries["also-bind"].at.errorf("every address cannot be added to one; give it as bind")
	case isWildcard(n.Advertise):
		return n.entries["advertise"].at.errorf("others cannot connect to %s; advertise one of this machine's own addresses", n.Advertise)
	case n.Advertise != "":
	case !isWildcard(n.Bind):
		n.Advertise = n.Bind
	default:
		if n.Advertise = n.guessAddress(local); n.Advertise == "" {
			return fmt.Errorf("this node listens on %s, and it is not clear at which of its addresses the others reach it; give --advertise", n.Bind)
		}
	}
	if i := slices.IndexFunc(n.Join, func(peer string) bool { return literal(peer).IsUnspecified() }); i >= 0 {
		return n.entries["join"].at.errorf("%s is no node's address; give the one that each node advertises", n.Join[i])
	}
	if address.LoopbackHost(n.Bind) && !address.LoopbackHost(n.Advertise) {
		doc.notef(n.entries["advertise"].at, "the node listens only on %s, so nobody reaches it at %s unless a proxy forwards its ports; give --bind", n.Bind, n.Advertise)
	}
	return nil
}

// guessAddress prefers the network of the other nodes. Like Sentinel, it then takes the address from which
// this machine reaches Redis.
func (n *Node) guessAddress(local []net.Addr) string {
	if addr := addressFacing(n.Join, local); addr != "" {
		return addr
	}
	others := slices.Clone(n.Join)
	for _, name := range slices.Sorted(maps.Keys(n.Groups)) {
		others = append(append(others, n.Groups[name].Addr), n.Groups[name].Members...)
	}
	others = slices.DeleteFunc(others, func(addr string) bool { return !literal(addr).IsGlobalUnicast() })
	if addr := addressFacing(others, local); addr != "" {
		return addr
	}
	if len(others) > 0 {
		// This only looks up the route: nothing is sent.
		if conn, err := net.Dial("udp", others[0]); err == nil {
			defer conn.Close()
			return conn.LocalAddr().(*net.UDPAddr).IP.String()
		}
	}
	var outward []string
	for _, addr := range local {
		if network, ok := addr.(*net.IPNet); ok && network.IP.IsGlobalUnicast() {
			outward = append(outward, network.IP.String())
		}
	}
	switch {
	case len(outward) == 1:
		return outward[0]
	case len(outward) == 0 && len(local) > 0:
		return "127.0.0.1"
	}
	return ""
}

// literal returns the IP address in a host:port, which is not valid for a name.
func literal(addr string) netip.Addr {
	parsed, _ := netip.ParseAddrPort(addr)
	return parsed.Addr().Unmap()
}

func isWildcard(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsUnspecified()
}

// addressFacing returns the local address on a peer's network, or else the machine's only one, or "".
func addressFacing(peers []string, local []net.Addr) string {
	var facing, outward []string
	for _, addr := range local {
		network, ok := addr.(*net.IPNet)
		if !ok {
			continue
		}
		if network.IP.IsGlobalUnicast() && network.IP.To4() != nil {
			outward = append(outward, network.IP.String())
		}
		for _, peer := range peers {
			if host, _, _ := net.SplitHostPort(peer); network.Contains(net.ParseIP(host)) {
				facing = append(facing, network.IP.String())
			}
		}
	}
	if facing = distinct(facing); len(facing) == 1 {
		return facing[0]
	}
	if len(outward) == 1 {
		return outward[0]
	}
	return ""
}
