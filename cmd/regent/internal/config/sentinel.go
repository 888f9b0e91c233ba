package config

import (
	"maps"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// sentinelReader translates a sentinel.conf.
type sentinelReader struct {
	*document
	dir     string
	masters map[string]*monitored
	// server holds the directives that are weighed together at the end. As in Redis, the last one wins.
	server map[string]directive
	peers  []string
	// watched has the line that monitors each address.
	watched map[string]place
}

type monitored struct {
	*groupSection
	replicas []string
	hook     hookSection
}

// sentinelDirective says what a directive's arguments are and what becomes of it.
type sentinelDirective struct {
	// usage starts with NAME for a directive about one master, and is empty for any number of arguments.
	usage string
	// read gets the master, if the directive names one. Where read is nil, moot says why.
	read func(r *sentinelReader, m *monitored, d directive) error
	moot string
}

const (
	ownState   = "Regent keeps its own state in its data directory"
	supervisor = "Regent stays in the foreground, for systemd or a container to supervise"
	toStderr   = "Regent logs to standard error"
	hostNames  = "Regent always resolves host names, and hands them out as they were given"
	peerSecret = "nodes authenticate each other with the cluster secret"
)

var sentinelDirectives = map[string]sentinelDirective{
	"sentinel down-after-milliseconds": {usage: "NAME MILLISECONDS", read: milliseconds("down-after")},
	"sentinel failover-timeout":        {usage: "NAME MILLISECONDS", read: milliseconds("failover-timeout")},
	"sentinel parallel-syncs":          {usage: "NAME COUNT", read: verbatim("parallel-syncs")},
	"sentinel auth-pass":               {usage: "NAME PASSWORD", read: verbatim("password")},
	"sentinel auth-user":               {usage: "NAME USER", read: verbatim("user")},
	"sentinel notification-script":     {usage: "NAME PATH", read: (*sentinelReader).script},
	"sentinel client-reconfig-script":  {usage: "NAME PATH", read: (*sentinelReader).script},
	"sentinel rename-command":          {usage: "NAME COMMAND NEW-NAME", read: (*sentinelReader).renameCommand},
	"sentinel known-replica":           {usage: "NAME HOST PORT", read: (*sentinelReader).knownReplica},
	"sentinel known-slave":             {usage: "NAME HOST PORT", read: (*sentinelReader).knownReplica},
	"sentinel known-sentinel":          {read: (*sentinelReader).knownSentinel},
	"sentinel announce-ip":             {usage: "HOST", read: (*sentinelReader).announceIP},

	"sentinel announce-port":                    {moot: "Regent announces the port that it listens on"},
	"sentinel myid":                             {moot: "a node's id comes from its name"},
	"sentinel current-epoch":                    {moot: ownState},
	"sentinel config-epoch":                     {moot: ownState},
	"sentinel leader-epoch":                     {moot: ownState},
	"sentinel deny-scripts-reconfig":            {moot: "scripts can only ever be set in this file"},
	"sentinel resolve-hostnames":                {moot: hostNames},
	"sentinel announce-hostnames":               {moot: hostNames},
	"sentinel sentinel-user":                    {moot: peerSecret},
	"sentinel sentinel-pass":                    {moot: peerSecret},
	"sentinel master-reboot-down-after-period":  {moot: "Regent judges a restarted master by the data that it holds"},
	"sentinel primary-reboot-down-after-period": {moot: "Regent judges a restarted master by the data that it holds"},

	"bind":                     {read: (*sentinelReader).keep},
	"port":                     {usage: "PORT", read: (*sentinelReader).keep},
	"requirepass":              {usage: "PASSWORD", read: (*sentinelReader).keep},
	"aclfile":                  {usage: "PATH", read: (*sentinelReader).keep},
	"user":                     {read: (*sentinelReader).user},
	"maxclients":               {usage: "COUNT", read: (*sentinelReader).keep},
	"loglevel":                 {usage: "LEVEL", read: (*sentinelReader).keep},
	"tls-port":                 {usage: "PORT", read: (*sentinelReader).keep},
	"tls-replication":          {usage: "yes|no", read: (*sentinelReader).keep},
	"tls-auth-clients":         {usage: "yes|no|optional", read: (*sentinelReader).keep},
	"tls-cert-file":            {usage: "PATH", read: (*sentinelReader).keep},
	"tls-key-file":             {usage: "PATH", read: (*sentinelReader).keep},
	"tls-client-cert-file":     {usage: "PATH", read: (*sentinelReader).keep},
	"tls-client-key-file":      {usage: "PATH", read: (*sentinelReader).keep},
	"tls-ca-cert-file":         {usage: "PATH", read: (*sentinelReader).keep},
	"tls-ca-cert-dir":          {usage: "PATH", read: (*sentinelReader).keep},
	"tls-key-file-pass":        {usage: "PASSPHRASE", read: (*sentinelReader).keep},
	"tls-client-key-file-pass": {usage: "PASSPHRASE", read: (*sentinelReader).keep},

	"protected-mode": {moot: "Regent listens only on loopback unless it has a cluster secret"},
	"daemonize":      {moot: supervisor},
	"supervised":     {moot: supervisor},
	"pidfile":        {moot: supervisor},
	"logfile":        {moot: toStderr},
	"syslog-enabled": {moot: toStderr},
}

// parseSentinel reads the text of the sentinel.conf at path. read gives the files that it includes.
func parseSentinel(path, text string, read func(string) (string, error)) (*document, error) {
	home := absolute(kindDir, "", filepath.Dir(path))
	in := &includer{read: read, dir: home}
	if err := in.gather(path, text); err != nil {
		return nil, err
	}
	r := &sentinelReader{
		document: &document{node: section{}, sentinel: &impliedSettings{file: place{source: path}, stateDir: in.dir}},
		dir:      in.dir, masters: map[string]*monitored{}, server: map[string]directive{},
		watched: map[string]place{},
	}
	// Sentinel's sample file says `dir /tmp`, and keeps its state in the file itself.
	if slices.Contains([]string{"/", "/tmp", "/private/tmp", "/var/tmp"}, filepath.Clean(in.dir)) {
		r.sentinel.stateDir = home
	}
	// Sentinel lets a master's settings come before the line that names it.
	for _, monitors := range []bool{true, false} {
		for _, d := range in.directives {
			if (d.name == "sentinel monitor") != monitors {
				continue
			}
			if err := r.translate(d); err != nil {
				return nil, err
			}
		}
	}
	return r.document, r.finish()
}

func (r *sentinelReader) translate(d directive) error {
	known, ok := sentinelDirectives[d.name]
	switch {
	case d.name == "sentinel monitor":
		return r.monitor(d)
	case !ok:
		return r.unknown(d)
	case known.read == nil:
		r.noteLinef(d.at, "`%s` has no effect: %s", d.name, known.moot)
		return nil
	case known.usage == "":
		return known.read(r, nil, d)
	}
	if err := d.want(known.usage); err != nil {
		return err
	}
	if !strings.HasPrefix(known.usage, "NAME ") {
		return known.read(r, nil, d)
	}
	m, ok := r.masters[d.args[0]]
	if !ok {
		// The word is not quoted, since it is the password if the two were swapped.
		names := slices.Sorted(maps.Keys(r.masters))
		return d.at.errorf("no `sentinel monitor` line has the master that this one names; %s", Suggest(d.args[0], names, "add one, or remove this line"))
	}
	return known.read(r, m, d)
}

// directivesThatMatter returns the words that may follow `sentinel`, and the server's settings that have an effect.
func directivesThatMatter() (own, server []string) {
	for _, name := range append(slices.Sorted(maps.Keys(sentinelDirectives)), "sentinel monitor", "include") {
		if rest, ok := strings.CutPrefix(name, "sentinel "); ok {
			own = append(own, rest)
		} else if sentinelDirectives[name].moot == "" {
			server = append(server, name)
		}
	}
	return own, append(server, "sentinel")
}

var ownDirectives, serverDirectives = directivesThatMatter()

// unknown lets any of Redis's several hundred server settings pass with a note, but not a slip for a
// directive that matters.
func (r *sentinelReader) unknown(d directive) error {
	if word, ok := strings.CutPrefix(d.name, "sentinel "); ok {
		return d.at.errorf("unknown Sentinel directive %s; %s", quoteKeyword(word), Suggest(word, ownDirectives, "remove the line"))
	}
	likely := closest(d.name, serverDirectives)
	switch {
	case len(d.args) == 0 || !directiveName.MatchString(d.name):
		return d.at.errorf("this line is not a directive followed by its value; start it with # if it is a comment")
	case slices.Contains(ownDirectives, d.name) && d.name != "rename-command":
		return d.at.errorf("unknown directive %q; did you mean \"sentinel %s\"?", d.name, d.name)
	case likely != "":
		return d.at.errorf("unknown directive %q; did you mean %q?", d.name, likely)
	}
	r.noteLinef(d.at, "`%s` has no effect in Regent", d.name)
	return nil
}

var directiveName = regexp.MustCompile(`^[a-z][a-z0-9_-]{0,63}$`)

func hostPort(at place, host, port string, offset int) (string, error) {
	host, err := parseHost(host)
	if err != nil {
		return "", at.errorf("%w", err)
	}
	number, err := parsePort(port)
	if err != nil {
		return "", at.errorf("%w", err)
	}
	return net.JoinHostPort(host, strconv.Itoa(number+offset)), nil
}

func (r *sentinelReader) monitor(d directive) error {
	if err := d.want("NAME HOST PORT QUORUM"); err != nil {
		return err
	}
	name := d.args[0]
	if first, repeated := r.masters[name]; repeated {
		return d.at.errorf("the master %.40q is already monitored at %s; keep one line", name, first.at)
	}
	if len(r.groups) == maxSections {
		return d.at.errorf("the file has over %d masters; %s", maxSections, overLimitAdvice)
	}
	host := d.args[1]
	if isWildcard(host) {
		host = map[bool]string{true: "::1", false: "127.0.0.1"}[strings.Contains(host, ":")]
		r.noteLinef(d.at, "%s is no server's address, and is taken as %s, where a connection to it goes", d.args[1], host)
	}
	addr, err := hostPort(d.at, host, d.args[2], 0)
	if err != nil {
		return err
	}
	quorum, err := parseCount(d.args[3])
	if err != nil {
		return d.at.errorf("quorum: %w", err)
	}
	if first, repeated := r.watched[addr]; repeated {
		return d.at.errorf("%s is monitored under another name at %s, and two groups would fight over it; keep one name", addr, first)
	}
	r.watched[addr] = d.at
	g := &groupSection{name: name, at: d.at, settings: section{
		"addr":   {addr, d.at},
		"quorum": {strconv.Itoa(quorum), d.at},
		// Sentinel's defaults, which are slower than Regent's.
		"down-after":       {"30s", d.at},
		"failover-timeout": {"3m", d.at},
	}}
	r.masters[name] = &monitored{groupSection: g, hook: hookSection{settings: section{"group": {name, d.at}}}}
	r.groups = append(r.groups, g)
	return nil
}

func verbatim(key string) func(*sentinelReader, *monitored, directive) error {
	return func(_ *sentinelReader, m *monitored, d directive) error {
		if m.settings[key] = (entry{d.args[1], d.at}); d.args[1] == "" && key != "parallel-syncs" {
			delete(m.settings, key)
		}
		return nil
	}
}

func milliseconds(key string) func(*sentinelReader, *monitored, directive) error {
	return func(_ *sentinelReader, m *monitored, d directive) error {
		ms, err := strconv.ParseInt(d.args[1], 10, 32)
		if err != nil {
			return d.at.errorf("%.40q is not a number of milliseconds; give digits only, such as 5000", d.args[1])
		}
		m.settings[key] = entry{(time.Duration(ms) * time.Millisecond).String(), d.at}
		return nil
	}
}

func (r *sentinelReader) script(m *monitored, d directive) error {
	if d.args[1] == "" {
		return d.at.errorf("the script's path is empty; give one, or remove the line")
	}
	m.hook.at = d.at
	m.hook.settings[strings.TrimPrefix(d.name, "sentinel ")] = entry{absolute(kindFile, r.dir, d.args[1]), d.at}
	return nil
}

func (r *sentinelReader) renameCommand(m *monitored, d directive) error {
	if d.args[2] == "" {
		r.noteLinef(d.at, "`%s` with no new name has no effect: Regent finds out for itself that a command is disabled", d.name)
		return nil
	}
	return m.rename(d.at, d.args[1], d.args[2])
}

// namesNoAddress reports, with a note, a line of Sentinel's own that names no address. It writes the port 0 for a
// Sentinel whose address another has taken, and whatever a peer has announced.
func (r *sentinelReader) namesNoAddress(d directive) bool {
	if d.args[2] != "0" && d.args[1] != "?" && !isWildcard(d.args[1]) {
		return false
	}
	r.noteLinef(d.at, "this `%s` has no effect: nothing can be reached at its address", d.name)
	return true
}

func (r *sentinelReader) knownReplica(m *monitored, d directive) error {
	if r.namesNoAddress(d) {
		return nil
	}
	addr, err := hostPort(d.at, d.args[1], d.args[2], 0)
	m.replicas = append(m.replicas, addr)
	return err
}

func (r *sentinelReader) knownSentinel(_ *monitored, d directive) error {
	if len(d.args) == 3 {
		r.noteLinef(d.at, "`%s` without a run id has no effect, as in Sentinel", d.name)
		return nil
	}
	if err := d.want("NAME HOST PORT RUN-ID"); err != nil || r.namesNoAddress(d) {
		return err
	}
	addr, err := hostPort(d.at, d.args[1], d.args[2], peerOffset)
	r.peers = append(r.peers, addr)
	r.server[d.name] = d
	return err
}

func (r *sentinelReader) announceIP(_ *monitored, d directive) error {
	switch {
	case isWildcard(strings.Trim(d.args[0], "[]")):
		r.noteLinef(d.at, "`%s %s` has no effect: others cannot connect to that, so the node advertises an address of its own", d.name, d.args[0])
	case d.args[0] != "":
		return r.keep(nil, d)
	}
	return nil
}

func (r *sentinelReader) keep(_ *monitored, d directive) error {
	r.server[d.name] = d
	return nil
}

func (r *sentinelReader) user(_ *monitored, d directive) error {
	if len(d.args) > 0 && d.args[0] == "default" {
		return r.keep(nil, d)
	}
	r.noteLinef(d.at, "`user` has no effect: Regent has one client password and one admin token in place of ACL users")
	return nil
}
