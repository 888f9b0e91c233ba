package coordinator

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"

	"regent/internal/address"
)

// Validate returns the first reason why a node could not start with c. It opens no port and changes nothing.
func (c Config) Validate() error {
	switch {
	case c.Name == "":
		return errors.New("the node has no name; give --name")
	case c.DataDir == "":
		return errors.New("the node has no data directory; give --data-dir")
	case c.Port == c.HTTPPort || c.Port == c.PeerPort || c.HTTPPort == c.PeerPort:
		return fmt.Errorf("--port %d, --http-port %d and --peer-port %d must all differ", c.Port, c.HTTPPort, c.PeerPort)
	}
	for _, host := range append([]string{c.Bind}, c.AlsoBind...) {
		if c.Secret == (Secret{}) && !loopback(host) {
			return fmt.Errorf("%q is not a loopback address, and without a secret anyone who can reach it could take over the cluster; "+
				"give every node the same --secret-file or REGENT_SECRET, such as the output of: openssl rand -hex 32", host)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.Groups)) {
		if err := c.Groups[name].Validate(name); err != nil {
			return fmt.Errorf("group %q: %w", name, err)
		}
	}
	if i := slices.IndexFunc(c.Join, elsewhere); i >= 0 && address.LoopbackHost(cmp.Or(c.Advertise, c.Bind)) {
		return fmt.Errorf("this node advertises %s, where the node at %s on another machine cannot reach it; give --bind or --advertise an address on their network",
			cmp.Or(c.Advertise, c.Bind), c.Join[i])
	}
	// A node that has run before may be in a cluster that has outgrown its file.
	if quorum, group := c.highestQuorum(); c.joinIsComplete() && quorum > max(len(c.Join), c.Expect) && holdsNoFile(c.DataDir) {
		return fmt.Errorf("the group %q has a quorum of %d, and join lists %d nodes in all, so it could never fail over; lower the quorum, or list every node",
			group, quorum, len(c.Join))
	}
	return nil
}

// highestQuorum returns 0 if no group has a quorum of its own.
func (c Config) highestQuorum() (quorum int, group string) {
	for _, name := range slices.Sorted(maps.Keys(c.Groups)) {
		if q := c.Groups[name].Quorum; q != nil && *q > quorum {
			quorum, group = *q, name
		}
	}
	return quorum, group
}

// joinIsComplete reports whether Join is a list for all the nodes to share: it has this one and others, and
// no name, which could stand for several.
func (c Config) joinIsComplete() bool {
	named := slices.ContainsFunc(c.Join, func(addr string) bool {
		_, err := netip.ParseAddrPort(addr)
		return err != nil
	})
	return !named && len(c.Join) > 1 && slices.Contains(c.Join, net.JoinHostPort(c.Advertise, strconv.Itoa(c.PeerPort)))
}

// elsewhere reports whether a host:port has an IP address that is not this machine's.
func elsewhere(addr string) bool {
	literal, err := netip.ParseAddrPort(addr)
	if err != nil || literal.Addr().IsLoopback() {
		return false
	}
	local, err := net.InterfaceAddrs()
	return err == nil && !slices.ContainsFunc(local, func(own net.Addr) bool {
		network, ok := own.(*net.IPNet)
		return ok && network.IP.Equal(literal.Addr().AsSlice())
	})
}

func holdsNoFile(dir string) bool {
	entries, err := os.ReadDir(dir)
	return errors.Is(err, fs.ErrNotExist) || err == nil && !slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return !e.IsDir() })
}

// loopback reports whether host is a loopback address, or a name that has only those.
func loopback(host string) bool {
	ips, err := net.LookupIP(host)
	return err == nil && !slices.ContainsFunc(ips, func(ip net.IP) bool { return !ip.IsLoopback() })
}
