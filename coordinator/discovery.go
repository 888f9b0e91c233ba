package coordinator

import "regent/coordinator/internal/discovery"

// openDiscovery prepares the search for other nodes through the masters in the config file.
func (n *Node) openDiscovery(secret string) (err error) {
	quorum, group := n.config.highestQuorum()
	n.discovery, err = discovery.New(discovery.Config{
		Secret: secret, Join: n.config.Join, Groups: n.config.Groups, Quorum: quorum, QuorumGroup: group,
		Fleet: n.groups, View: n.published, Log: n.config.Logger,
	})
	return err
}

func (n *Node) startDiscovery() {
	n.discovery.Attach(n.cluster)
	n.run(n.discovery.Run)
}
