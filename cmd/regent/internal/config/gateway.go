package config

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"regent/gateway"
	"regent/internal/inputfile"
)

// ErrGatewayFile is in Load's error for a file that LoadGateway should read.
var ErrGatewayFile = errors.New("a setting of `regent gateway`")

// Gateway is everything that `regent gateway` needs, once ReadFiles has been called.
type Gateway struct {
	gateway.Config
	// LogFormat is text or json.
	LogFormat string
	LogLevel  slog.Level
	Notes     []Note

	tokenFile string
	nodeTLS   gateway.TLSFiles
	environ   []string
	// entries are those that won.
	entries section
}

// AddGatewayFlags defines the flags that LoadGateway reads.
func AddGatewayFlags(flags *pflag.FlagSet) {
	flags.Var(&textFlag{kind: kindFile}, "config", "a gateway.yaml")
	addFlags(flags, gatewaySettings)
}

// LoadGateway is Load for a gateway. It takes the flags of AddGatewayFlags, or those of a node that a gateway shares.
func LoadGateway(flags *pflag.FlagSet, environ []string) (*Gateway, error) {
	for _, key := range keysOf(nodeSettings) {
		if flags.Changed(key) && !slices.Contains(keysOf(gatewaySettings), key) {
			return nil, FlagError{fmt.Errorf("--%s is for a node, and the file is a gateway's; leave it out", key)}
		}
	}
	flagged, err := fromFlags(flags, gatewaySettings)
	if err != nil {
		return nil, err
	}
	doc := &document{}
	if path := configPath(flags, environ); path != "" {
		text, err := ReadFile(path)
		if err != nil {
			return nil, err
		}
		// Left by a failed copy, it would otherwise turn off durable or TLS.
		if strings.TrimSpace(text) == "" {
			return nil, fmt.Errorf("%s is empty; restore it, or leave out --config", path)
		}
		if doc, err = parseYAML(path, text, (*yamlReader).readGateway); err != nil {
			return nil, err
		}
	}
	g := &Gateway{LogFormat: "text", environ: environ}
	if g.entries, err = resolve(gatewaySettings, doc, environ, flagged, g); err != nil {
		return nil, err
	}
	if len(g.Cluster.Addrs) == 0 {
		g.Cluster.Addrs = []string{DefaultAddr}
	}
	if g.Name == "" {
		if g.Name, err = machineName(); err != nil {
			return nil, err
		}
	}
	g.Notes = doc.notes
	return g, g.validate()
}

// validate finds a place for the gateway's own complaints, which name the setting at fault before any other.
func (g *Gateway) validate() error {
	if (g.nodeTLS.CertFile == "") != (g.nodeTLS.KeyFile == "") {
		return cmp.Or(g.entries["cert-file"].at, g.entries["key-file"].at).errorf("a certificate for the nodes needs both cert-file and key-file")
	}
	err := g.Validate()
	if err == nil {
		return nil
	}
	for word := range strings.FieldsSeq(err.Error()) {
		if e, given := g.entries[word]; given {
			return e.at.errorf("%w", err)
		}
	}
	return err
}

// Values lists the settings that were given, and the defaults for the name and the nodes.
func (g *Gateway) Values() []Value {
	derived := map[string]string{"name": g.Name, "addr": strings.Join(g.Cluster.Addrs, ","), "http": g.HTTP}
	for key, listeners := range map[string][]gateway.Listener{"listen": g.Listen, "listen-reads": g.ListenReads} {
		var items []string
		for _, l := range listeners {
			items = append(items, l.Group+"="+l.Addr)
		}
		derived[key] = strings.Join(items, ",")
	}
	return values(gatewaySettings, g.entries, derived)
}

// ReadFiles completes Cluster with the token and the certificates. It returns an error for each file that this user
// cannot use, those that the gateway reads for itself included.
func (g *Gateway) ReadFiles() error {
	var problems []error
	check := func(err error, keys ...string) {
		for _, key := range keys {
			if e, given := g.entries[key]; given && err != nil {
				err = e.at.errorf("%w", err)
				break
			}
		}
		problems = append(problems, err)
	}
	var err error
	if g.Cluster.Token == "" {
		// A gateway needs no more than the client password, so that comes first among a node's variables.
		g.Cluster.Token, err = firstToken(g.tokenFile, g.environ, "REGENT_CLIENT_PASSWORD", "REGENT_ADMIN_TOKEN", "REGENT_SECRET")
		check(err, "token-file")
	}
	g.Cluster.TLS, err = inputfile.ClientTLS(g.nodeTLS.CAFile, g.nodeTLS.CertFile, g.nodeTLS.KeyFile)
	check(err, "ca-file", "cert-file")
	check(checkTLSFiles(g.TLS.CertFile, g.TLS.KeyFile, g.TLS.CAFile), "tls-cert-file")
	check(checkTLSFiles(g.Redis.TLSFiles.CertFile, g.Redis.TLSFiles.KeyFile, g.Redis.TLSFiles.CAFile), "redis-tls-ca-file", "redis-tls-cert-file")
	if g.Redis.PasswordFile != "" {
		_, err = inputfile.Password(g.Redis.PasswordFile)
		check(err, "redis-password-file")
	}
	return errors.Join(problems...)
}
