package config

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"regent/coordinator"
	"regent/internal/address"
)

// impliedSettings is what a sentinel.conf implies for the settings that it has no words for.
type impliedSettings struct {
	file place
	// stateDir is where the data directory goes.
	stateDir string
	// closed is the line that kept strangers out of Sentinel by a means that Regent cannot take over.
	closed place
}

// value returns a kept directive's one argument.
func (r *sentinelReader) value(name string) entry {
	d, ok := r.server[name]
	if !ok {
		return entry{}
	}
	return entry{d.args[0], d.at}
}

func (r *sentinelReader) path(name string) entry {
	e := r.value(name)
	return entry{absolute(kindFile, r.dir, e.value), e.at}
}

func (s section) setIfGiven(key string, e entry) {
	if e.value != "" {
		s[key] = e
	}
}

// finish translates what depends on more than one line.
func (r *sentinelReader) finish() error {
	for _, g := range r.groups {
		m := r.masters[g.name]
		g.settings.setIfGiven("members", entry{strings.Join(distinct(m.replicas), ","), g.at})
		if len(m.hook.settings) > 1 {
			r.hooks = append(r.hooks, m.hook)
		}
	}
	if len(r.groups) == 0 {
		r.notef(r.sentinel.file, "read as a sentinel.conf, but it has no `sentinel monitor` line")
	}
	slices.Sort(r.peers)
	r.node.setIfGiven("join", entry{strings.Join(distinct(r.peers), ","), r.server["sentinel known-sentinel"].at})
	r.node.setIfGiven("advertise", r.value("sentinel announce-ip"))
	r.node.setIfGiven("max-clients", r.value("maxclients"))
	if level := r.value("loglevel"); level.at.line != 0 {
		ours, ok := map[string]string{"debug": "debug", "verbose": "debug", "notice": "info", "warning": "warn", "nothing": "error"}[strings.ToLower(level.value)]
		if !ok {
			return level.at.errorf("%.40q is not a log level; give debug, verbose, notice or warning", level.value)
		}
		r.node["log-level"] = entry{ours, level.at}
	}
	r.password()
	if err := r.bind(); err != nil {
		return err
	}
	return r.portsAndTLS()
}

// password finds the default user's password. A rewritten file has it both in requirepass and hashed.
func (r *sentinelReader) password() {
	password := r.value("requirepass")
	if user, ok := r.server["user"]; ok {
		rules := user.args[1:]
		has := func(rule string) bool {
			return slices.ContainsFunc(rules, func(r string) bool { return strings.EqualFold(r, rule) })
		}
		plain := slices.IndexFunc(rules, func(rule string) bool { return len(rule) > 1 && rule[0] == '>' })
		switch {
		case has("on") && plain >= 0 && (password.value == "" || password.value == rules[plain][1:]):
			password = entry{rules[plain][1:], user.at}
			r.notef(user.at, "`user default` gives its first password; its other rules have no effect")
		case has("on") && password.value != "" && has(fmt.Sprintf("#%x", sha256.Sum256([]byte(password.value)))):
			r.notef(user.at, "`user default` has no effect beyond the requirepass that it repeats")
		case password.value != "":
			r.notef(user.at, "`user default` has no effect: it disagrees with requirepass, which is the password here")
		default:
			r.notef(user.at, "`user default` has no effect: Regent has one client password and one admin token in place of ACL users")
			if !has("on") || !has("nopass") {
				r.sentinel.closed = user.at
			}
		}
	}
	if acl := r.value("aclfile"); acl.value != "" {
		r.notef(acl.at, "`aclfile` has no effect: Regent has one client password and one admin token in place of ACL users")
		r.sentinel.closed = acl.at
	}
	r.node.setIfGiven("client-password", password)
	r.node.setIfGiven("admin-token", password)
}

// bind gives the peer port the address that reaches furthest, and the client ports the others too.
func (r *sentinelReader) bind() error {
	d, ok := r.server["bind"]
	if !ok {
		return nil
	}
	args := d.args
	if len(args) == 1 {
		args = strings.Fields(args[0]) // Redis takes the whole list in one pair of quotes too.
	}
	if len(args) == 0 {
		return d.at.errorf("`bind` names no address, and Regent cannot do without TCP; give one, or remove the line")
	}
	// An address with a - before it need not exist.
	var required, optional []string
	for _, arg := range args {
		if strings.HasPrefix(arg, "#") {
			return d.at.errorf("a comment cannot follow a directive; move it to a line of its own")
		}
		arg, mayLack := strings.CutPrefix(arg, "-")
		host, err := parseHost(cmp.Or(map[string]string{"*": "0.0.0.0", "::*": "::"}[arg], arg))
		switch {
		case err != nil:
			return d.at.errorf("%w", err)
		case mayLack:
			optional = append(optional, host)
		default:
			required = append(required, host)
		}
	}
	hosts := distinct(append(required, optional...))
	outward := slices.IndexFunc(hosts, func(host string) bool { return !address.LoopbackHost(host) && !isWildcard(host) })
	first := max(0, outward)
	if every := slices.IndexFunc(hosts, isWildcard); every >= 0 {
		if outward >= 0 && r.node["advertise"].value == "" {
			r.node["advertise"] = entry{hosts[outward], d.at}
		}
		if len(hosts) > 1 || strings.Contains(hosts[every], ":") {
			r.notef(d.at, "for Regent, %s is every address of both IPv4 and IPv6", hosts[every])
		}
		first, hosts = 0, hosts[every:every+1]
	}
	r.node["bind"] = entry{hosts[first], d.at}
	r.node.setIfGiven("also-bind", entry{strings.Join(slices.Delete(hosts, first, first+1), ","), d.at})
	return nil
}

// portsAndTLS gives Regent's one Sentinel port to the port that Sentinel announced.
func (r *sentinelReader) portsAndTLS() error {
	port, tlsPort, replication := r.value("port"), r.value("tls-port"), r.value("tls-replication")
	toRedis, err := parseSwitch(cmp.Or(replication.value, "no"))
	if err != nil {
		return replication.at.errorf("expected `tls-replication yes` or `tls-replication no`")
	}
	hasTLSPort := tlsPort.value != "" && tlsPort.value != "0"
	serveTLS := hasTLSPort && (port.value == "0" || toRedis)
	switch {
	case serveTLS && port.value != "0":
		r.notef(tlsPort.at, "Regent has one Sentinel port, so it serves TLS here and does not serve the plain port")
	case hasTLSPort && !serveTLS:
		r.notef(tlsPort.at, "`tls-port` has no effect: Regent has one Sentinel port, and serves the plain one; write `port 0` to serve TLS")
	}
	if serveTLS {
		port = tlsPort
		if err := r.listenerTLS(tlsPort.at); err != nil {
			return err
		}
	}
	if port.at.line != 0 {
		r.node["port"] = port
	}
	if toRedis {
		r.redisTLS(replication.at)
	}
	if err := r.unusableTLS(serveTLS, toRedis); err != nil {
		return err
	}
	for _, name := range []string{"tls-cert-file", "tls-key-file", "tls-ca-cert-file", "tls-auth-clients", "tls-client-cert-file", "tls-client-key-file"} {
		used := toRedis && name != "tls-auth-clients" || serveTLS && !strings.HasPrefix(name, "tls-client-")
		if d, ok := r.server[name]; ok && !used {
			r.notef(d.at, "`%s` has no effect, since TLS is not turned on where it would apply", name)
		}
	}
	return nil
}

// unusableTLS refuses what Regent lacks, where no connection could be made without it.
func (r *sentinelReader) unusableTLS(serve, toRedis bool) error {
	ownClientKey := r.value("tls-client-cert-file").value != ""
	dir := filepath.Clean(r.value("tls-ca-cert-dir").value)
	for _, line := range []struct {
		name, advice string
		needed       bool
	}{
		{"tls-key-file-pass", "Regent needs a key that is not encrypted; write one with `openssl pkey`, and remove this line", serve || toRedis && !ownClientKey},
		{"tls-client-key-file-pass", "Regent needs a key that is not encrypted; write one with `openssl pkey`, and remove this line", toRedis && ownClientKey},
		// The system's certificates are what Regent trusts when it is given none.
		{"tls-ca-cert-dir", "Regent reads no directory of certificates; put them in one file, and name it in tls-ca-cert-file",
			toRedis && r.value("tls-ca-cert-file").value == "" && dir != "/etc/ssl/certs" && dir != "/etc/pki/tls/certs"},
	} {
		if e := r.value(line.name); e.value != "" && line.needed {
			return e.at.errorf("%s", line.advice)
		} else if e.at.line != 0 {
			r.notef(e.at, "`%s` has no effect in Regent", line.name)
		}
	}
	return nil
}

func (r *sentinelReader) listenerTLS(at place) error {
	cert, key, ca, clients := r.path("tls-cert-file"), r.path("tls-key-file"), r.path("tls-ca-cert-file"), r.value("tls-auth-clients")
	if cert.value == "" || key.value == "" {
		return at.errorf("tls-port needs a certificate; add tls-cert-file and tls-key-file")
	}
	r.node["sentinel-tls-cert-file"], r.node["sentinel-tls-key-file"] = cert, key
	switch strings.ToLower(clients.value) {
	case "no":
	case "optional":
		r.notef(clients.at, "`tls-auth-clients optional` acts as no: clients are not asked for a certificate")
	case "yes", "":
		if ca.value == "" {
			return at.errorf("clients must show a certificate, and there is no CA file to check it with; add tls-ca-cert-file, or `tls-auth-clients no`")
		}
		r.node["sentinel-tls-client-ca-file"] = ca
	default:
		return clients.at.errorf("expected `tls-auth-clients` with yes, no or optional")
	}
	return nil
}

func (r *sentinelReader) redisTLS(at place) {
	cert, key := r.path("tls-client-cert-file"), r.path("tls-client-key-file")
	if cert.value == "" {
		cert, key = r.path("tls-cert-file"), r.path("tls-key-file")
	}
	for _, g := range r.groups {
		g.settings["tls"] = entry{"true", at}
		g.settings.setIfGiven("tls-ca-file", r.path("tls-ca-cert-file"))
		g.settings.setIfGiven("tls-cert-file", cert)
		g.settings.setIfGiven("tls-key-file", key)
	}
	r.notef(at, "unlike Sentinel, Regent checks that Redis's certificate names its host; if it has another name, set that with `regent group set --tls-server-name`")
}

// nameAndDataDir are made from the port, because Sentinels often share a machine and a directory.
func (in *impliedSettings) nameAndDataDir(port int) (name, dataDir string, err error) {
	if name, err = machineName(); port != defaultPort {
		name = fmt.Sprintf("%s-%d", name, port)
	}
	return name, filepath.Join(in.stateDir, fmt.Sprintf("regent-%d", port)), err
}

// secretAdvice says how to give a cluster its secret.
const secretAdvice = "make one with `openssl rand -hex 32 > secret`, copy it to every node, and give it with --secret-file or REGENT_SECRET"

// usesOtherMachines reports whether the node works with other machines.
func (n *Node) usesOtherMachines() bool {
	return n.Advertise != "" && !address.LoopbackHost(n.Advertise) || slices.ContainsFunc(n.Join, func(peer string) bool {
		host, _, err := net.SplitHostPort(peer)
		return err != nil || !address.LoopbackHost(host)
	})
}

// applyImplied fills in what neither the sentinel.conf nor anything above it has said.
func (n *Node) applyImplied(doc *document) error {
	in := doc.sentinel
	name, dataDir, err := in.nameAndDataDir(n.Port)
	if err != nil && n.Name == "" {
		return err
	}
	n.Name, n.DataDir = cmp.Or(n.Name, name), cmp.Or(n.DataDir, dataDir)

	// A flag or a variable in the place of bind stands for the whole line.
	if line := doc.node["bind"].at; n.entries["bind"].at != line {
		for key, drop := range map[string]func(){"also-bind": func() { n.AlsoBind = nil }, "advertise": func() { n.Advertise = "" }} {
			if line.line != 0 && n.entries[key].at == line {
				drop()
				delete(n.entries, key)
			}
		}
	}

	var unset coordinator.Secret
	if in.closed.line != 0 && n.ClientPassword == unset {
		return in.closed.errorf("Sentinel kept clients out with ACL users, which Regent cannot take over; add requirepass, or give --client-password-file")
	}
	switch {
	case n.Secret != unset:
		n.Bind = cmp.Or(n.Bind, "0.0.0.0")
	case n.Bind == "" && n.usesOtherMachines(), n.Bind != "" && isIP(n.Bind) && !address.LoopbackHost(n.Bind):
		// requirepass will not do: every application knows it, and the secret admits a node to the Raft log.
		return in.file.errorf("to serve other machines Regent needs a cluster secret, which a sentinel.conf does not have; %s", secretAdvice)
	case n.Bind == "":
		doc.notef(in.file, "Sentinel listened on every address, and Regent listens only on 127.0.0.1 until it has a cluster secret; %s", secretAdvice)
	}
	join := n.entries["join"]
	// The others work this node's peer port out of their own known-sentinel lines.
	if port, err := parsePort(cmp.Or(doc.node["port"].value, strconv.Itoa(defaultPort))); err == nil && join.at.line != 0 && n.PeerPort != port+peerOffset {
		doc.notef(join.at, "nodes that run their own sentinel.conf look for this one on port %d, and its peer port is %d; give --peer-port %[1]d, or --join on every node", port+peerOffset, n.PeerPort)
	}
	return nil
}
