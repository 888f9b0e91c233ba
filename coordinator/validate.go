package coordinator

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
)

// Validate returns the first reason why a node could not start with c, without opening anything.
func (c Config) Validate() error {
	switch {
	case c.Name == "":
		return errors.New("the node has no name; give --name")
	case c.DataDir == "":
		return errors.New("the node has no data directory; give --data-dir")
	case c.Port == c.HTTPPort || c.Port == c.PeerPort || c.HTTPPort == c.PeerPort:
		return fmt.Errorf("--port %d, --http-port %d and --peer-port %d must all differ", c.Port, c.HTTPPort, c.PeerPort)
	case c.Secret == Secret{} && !loopback(c.Bind):
		return fmt.Errorf("%q is not a loopback address, and without a secret anyone who can reach it could take over the cluster; "+
			"give every node the same --secret-file or REGENT_SECRET, such as the output of: openssl rand -hex 32", c.Bind)
	}
	for _, name := range slices.Sorted(maps.Keys(c.Groups)) {
		if err := c.Groups[name].Validate(name); err != nil {
			return fmt.Errorf("group %q: %w", name, err)
		}
	}
	return nil
}

// loopback reports whether host is a loopback address, or a name that has only those.
func loopback(host string) bool {
	ips, err := net.LookupIP(host)
	return err == nil && !slices.ContainsFunc(ips, func(ip net.IP) bool { return !ip.IsLoopback() })
}
