package doctor

import (
	"maps"
	"net"
	"slices"
	"strings"

	"regent/coordinator/api"
	"regent/internal/address"
)

func checkAddresses(e *checkRun) {
	remote := e.remotePeer()
	for _, s := range e.servers {
		switch {
		case s.Quarantined:
		case isProtected(s.err):
			_, port, _ := net.SplitHostPort(s.Addr)
			local := &server{Instance: api.Instance{Addr: net.JoinHostPort("127.0.0.1", port)}, err: s.err}
			e.find(api.SeverityCritical, s.Addr, e.passwordFix(local)+" # on that server's host; "+tellEveryone,
				"protected mode turns away every client from another host, Regent included, because the server has no password")
		case s.err != nil && !isReply(s.err):
			e.reportSilent(s.Addr, s.err)
		case s.err == nil:
			e.checkListener(s, remote)
			e.checkAnnounced(s, remote)
		}
	}
	for _, addr := range slices.Sorted(maps.Keys(e.aliases)) {
		ours := slices.ContainsFunc(e.live(), func(s *server) bool { return s.announced() == addr })
		if err := e.aliases[addr].err; err != nil && !isReply(err) && !ours {
			e.reportSilent(addr, err)
		}
	}
}

const tellEveryone = "then give the same password to the other members, to Regent and to the clients"

// reportSilent reports an address at which nothing answers. A master that lists it as online proves
// that the server behind it runs.
func (e *checkRun) reportSilent(addr string, err error) {
	for _, master := range e.live() {
		if slices.Contains(master.listed(), addr) {
			// Before Redis 7, CONFIG SET takes one setting.
			const set = `redis-cli -p "${REDIS_PORT:?}" CONFIG SET `
			e.find(api.SeverityCritical, addr,
				both(set+`replica-announce-ip "${HOST_IP:?}"`, set+`replica-announce-port "${REDIS_PORT:?}"`, set+`bind "127.0.0.1 ${HOST_IP:?}"`)+
					" # on the replica's host, with its address on the private network; then put the same in its config file, and send CLIENT KILL TYPE master",
				"%s lists an online replica at this address, but Regent cannot connect to it (%s), so it can be neither read from nor promoted; its bind, its announced address or a firewall is in the way",
				master.Addr, e.explain(err))
			return
		}
	}
	fix := "# start the server, or add its address on the private network to bind in its config file"
	if addr != e.group.Master {
		fix += "; if it is gone for good: " + e.regent("instance forget", quote(addr))
	}
	e.find(api.SeverityWarning, addr, fix, "Regent cannot connect (%s): the server is down, or its bind or a firewall shuts Regent out", e.explain(err))
}

// checkListener looks for what would shut out remote, the address of a peer that is not on loopback.
// Where there is none, everything may be meant to stay on one host.
func (e *checkRun) checkListener(s *server, remote string) {
	if !e.meets(s, needsConfig) {
		return
	}
	bind := strings.Fields(s.config["bind"])
	private := len(bind) > 0 && !slices.ContainsFunc(bind, func(host string) bool { return !address.LoopbackHost(strings.TrimPrefix(host, "-")) })
	// Before Redis 7, naming any interface lifts protected mode.
	protected := s.config["protected-mode"] == "yes" && s.open() && (s.AtLeast(7, 0) || len(bind) == 0)
	severity, victim := api.SeverityWarning, remote+" and any client on another host"
	if remote == "" {
		severity, victim = api.SeverityNote, "any client, replica or coordinator on another host"
	}
	switch {
	case private && (remote != "" || !e.watched):
		e.find(severity, s.Addr, e.bindFix(s), "bind is %q, which shuts out %s", s.config["bind"], victim)
	case protected && !private:
		e.find(severity, s.Addr, e.passwordFix(s)+" # "+tellEveryone, "protected-mode is on and there is no password, which shuts out %s", victim)
	case remote != "" && address.LoopbackHost(address.Host(s.Addr)):
		e.find(severity, s.Addr, e.set(s, "replica-announce-ip", variable("HOST_IP"))+" # then add the group by that address",
			"Regent knows this server by a loopback address, which leads elsewhere for %s", victim)
	}
}

// bindFix adds one interface to those on which the server listens, after giving it a password.
func (e *checkRun) bindFix(s *server) string {
	var steps []string
	advice := "HOST_IP is the host's address on the private network"
	if s.open() {
		steps = append(steps, e.passwordFix(s), "export REDISCLI_AUTH="+variable("REDIS_PASSWORD"))
	}
	if s.AtLeast(7, 0) {
		steps = append(steps, e.set(s, "bind", `"127.0.0.1 ${HOST_IP:?}"`))
	} else {
		advice = "add the host's address on the private network to bind in the config file, and restart Redis"
	}
	if s.open() {
		advice += "; " + tellEveryone
	}
	return strings.TrimSpace(both(steps...) + " # " + advice)
}

func (e *checkRun) checkAnnounced(s *server, remote string) {
	addr := s.announced()
	if addr == "" || addr == s.Addr || !e.watched {
		return
	}
	found := e.aliases[addr]
	if member := e.server(addr); member != nil {
		found = alias{runID: member.Info["run_id"], err: member.err}
	}
	var problem string
	switch {
	case remote != "" && address.LoopbackHost(address.Host(addr)):
		problem = "which is no use to " + remote
	case found.err != nil:
		problem = "where Regent gets no answer (" + e.explain(found.err) + ")"
	case found.runID != s.Info["run_id"]:
		problem = "where another server answers"
	default:
		return
	}
	host, port, _ := net.SplitHostPort(s.Addr)
	e.find(api.SeverityWarning, s.Addr, e.set(s, "replica-announce-ip", quote(host), "replica-announce-port", port),
		"as a replica it announces %s, %s; whoever learns of it from its master will be misled", addr, problem)
}

// remotePeer returns the address of some member or coordinator that is not on loopback, or "".
func (e *checkRun) remotePeer() string {
	var addrs []string
	for _, node := range e.cluster.Nodes {
		addrs = append(addrs, node.PeerAddr)
	}
	for _, s := range e.live() {
		addrs = append(append(addrs, s.Addr), s.listed()...)
		if s.isReplica() {
			addrs = append(addrs, net.JoinHostPort(s.Info["master_host"], s.Info["master_port"]))
		}
	}
	for _, addr := range addrs {
		if host := address.Host(addr); host != "" && !address.LoopbackHost(host) {
			return addr
		}
	}
	return ""
}
