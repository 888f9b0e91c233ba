package config

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"regent/coordinator/api"
	"regent/gateway"
)

// loadGateway takes flags and NAME=VALUE pairs in one list.
func loadGateway(words ...string) (*Gateway, error) {
	flags := pflag.NewFlagSet("gateway", pflag.ContinueOnError)
	AddGatewayFlags(flags)
	if err := flags.Parse(words); err != nil {
		return nil, err
	}
	return LoadGateway(flags, flags.Args())
}

func TestEveryGatewaySettingFromEverySource(t *testing.T) {
	file := must(loadGateway("--config", "testdata/gateway.yaml"))
	var flags, variables []string
	for key, e := range file.entries {
		flags, variables = append(flags, "--"+key+"="+e.value), append(variables, variableFor(key)+"="+e.value)
	}
	if secrets := 2; len(flags) != len(gatewaySettings)-secrets {
		t.Errorf("the sample has %d of %d settings", len(flags), len(gatewaySettings))
	}
	for _, g := range []*Gateway{file, must(loadGateway(flags...)), must(loadGateway(variables...))} {
		wantSame(t, g.Config, gateway.Config{
			Name:        "web-1",
			Cluster:     api.ClientConfig{Addrs: []string{"127.0.0.1:27379", "https://127.0.0.2:27379"}, Timeout: time.Second},
			Listen:      []gateway.Listener{{Group: "cache", Addr: "127.0.0.1:6380"}, {Group: "очередь", Addr: "[::1]:6390"}},
			ListenReads: []gateway.Listener{{Group: "cache", Addr: "0.0.0.0:6381"}},
			HTTP:        "127.0.0.1:9380", Durable: true, DoubtAfter: 2 * time.Second, MaxWait: 30 * time.Second,
			MaxClients: 500, ClientBuffer: 8 << 20, TotalBuffer: 1 << 30, AllowUnprotected: true,
			TLS: gateway.TLSFiles{CertFile: "/tls/gateway.crt", KeyFile: "/tls/gateway.key", CAFile: "/tls/clients.crt"},
			Redis: gateway.Redis{
				User: "gateway", PasswordFile: "/etc/regent/redis password", TLS: true, ServerName: "redis.example",
				TLSFiles: gateway.TLSFiles{CertFile: "/tls/redis.crt", KeyFile: "/tls/redis.key", CAFile: "/tls/redis-ca.crt"},
			},
		})
		wantSame(t, []any{g.tokenFile, g.nodeTLS, g.LogFormat, g.LogLevel, len(g.Notes)}, []any{
			"/etc/regent/token", gateway.TLSFiles{CertFile: "/tls/nodes.crt", KeyFile: "/tls/nodes.key", CAFile: "/tls/nodes-ca.crt"}, "json", slog.LevelDebug, 0,
		})
	}
}

func TestGatewayDefaultsAndPrecedence(t *testing.T) {
	wantSame(t, must(loadGateway("--listen=g=1")).Config, gateway.Config{
		Name: must(os.Hostname()), Cluster: api.ClientConfig{Addrs: []string{"127.0.0.1:27379"}}, Listen: []gateway.Listener{{Group: "g", Addr: "127.0.0.1:1"}},
	})
	path := write(t, "gateway.yaml", "listen: g=1\nname: file\nmax-clients: 1\nredis-password-file: password\ntoken-file: token\n")
	g := must(loadGateway("REGENT_CONFIG="+path, "REGENT_NAME=env", "REGENT_LISTEN=g=2", "REGENT_REDIS_PASSWORD=env", "--listen=h=3"))
	wantSame(t, []any{g.Listen, g.Name, g.MaxClients, g.Redis, g.tokenFile}, []any{
		[]gateway.Listener{{Group: "h", Addr: "127.0.0.1:3"}}, "env", 1, gateway.Redis{Password: "env"}, filepath.Join(filepath.Dir(path), "token"),
	})
}

func TestWaysToWriteListeners(t *testing.T) {
	want := []gateway.Listener{{Group: "a", Addr: "127.0.0.1:1"}, {Group: "b=c", Addr: "localhost:2"}}
	wantSame(t, must(loadGateway("--listen", "a=1", "--listen", "b=c=localhost:2")).Listen, want)
	for _, text := range []string{
		" a=1, b=c=localhost:2", " [a=1, 'b=c=localhost:2']", "\n- a=1\n- b=c=localhost:2", "\n  a: 1\n  b=c: localhost:2", "\n- a: 1\n- b=c: localhost:2",
	} {
		wantSame(t, must(loadGateway("--config", write(t, "gateway", "listen:"+text))).Listen, want)
	}
}

func TestMistakesInAGatewaysSettings(t *testing.T) {
	for text, want := range map[string]string{
		"":                                           `is empty; restore it`,
		"name: a":                                    `nothing to listen on`,
		"listen: 6380":                               `yaml:1: listen: a group is missing`,
		"listen: g = 6380":                           `yaml:1: listen: .*with no spaces`,
		"listen: g=:6380":                            `yaml:1: listen: .*0.0.0.0:6380 for every address`,
		"listen: g=redis://:hunter2@h:1":             `yaml:1: listen: an address cannot hold`,
		"listen:\n  g: 1\n  h: 65536":                `yaml:3: "65536" is not an address`,
		"listen:\n  g: 1\n  g: 2":                    `yaml:3: .*already on line 2`,
		"listen:\n  g:\n    port: 1":                 `yaml:2: expected a single value`,
		"listen: [g=1, g=2]":                         `yaml:1: listen names the group "g" twice`,
		"listen: g=1\nhttp: 1":                       `127.0.0.1:1 is given twice`,
		"listen-reads: g=1\ndurable: true":           `yaml:2: durable does not apply`,
		"listen: g=1\nmax_wait: 1s":                  `yaml:2: unknown gateway setting "max_wait"; did you mean "max-wait"`,
		"listen: g=1\ngroups: {}":                    `yaml:2: .*"groups"; it is a node's`,
		"listen: g=1\nmax-wait: 10":                  `yaml:2: max-wait: .*with a unit`,
		"listen: g=1\nmax-wait: 0s":                  `yaml:2: max-wait: .*leave it out`,
		"listen: g=1\ndoubt-after: 1ms":              `yaml:2: doubt-after is 1ms; give 100ms`,
		"listen: g=1\nclient-buffer: off":            `yaml:2: client-buffer: "off" is not`,
		"listen: g=1\ntotal-buffer: 256":             `yaml:2: total-buffer is 256 bytes`,
		"listen: g=1\ntls-key-file: k":               `yaml:2: .*both tls-cert-file and tls-key-file`,
		"listen: g=1\nkey-file: k":                   `yaml:2: .*both cert-file and key-file`,
		"listen: g=1\naddr: http://u:hunter2@h":      `yaml:2: addr: .*must not hold a user`,
		"listen: g=1\ntoken: hunter2\ntoken-file: f": `yaml:2 and .*yaml:3 give both token and token-file`,
	} {
		_, err := loadGateway("--config", write(t, "gateway.yaml", text))
		wantError(t, err, want)
	}
	_, err := load("--config", "testdata/gateway.yaml")
	wantError(t, err, "gateway.yaml:2: listen is a setting of `regent gateway`")
}

func TestGatewaysToken(t *testing.T) {
	file := write(t, "token", "# rotating\nnew\nold\n")
	for words, want := range map[string]string{
		"":                                     "",
		"REGENT_SECRET=s":                      "s",
		"REGENT_SECRET=s REGENT_ADMIN_TOKEN=a": "a",
		"REGENT_ADMIN_TOKEN=a REGENT_CLIENT_PASSWORD=c":              "c",
		"REGENT_SECRET=s REGENT_CLIENT_PASSWORD_FILE=" + file:        "new",
		"REGENT_CLIENT_PASSWORD=c REGENT_TOKEN=t":                    "t",
		"REGENT_TOKEN=t --token-file=" + file:                        "new",
		"REGENT_SECRET=s --config=" + write(t, "g.yaml", "token: y"): "y",
	} {
		g := must(loadGateway(append(strings.Fields(words), "--listen=g=1")...))
		if err := g.ReadFiles(); err != nil || g.Cluster.Token != want {
			t.Errorf("%s gives %q and %v, want %q", words, g.Cluster.Token, err, want)
		}
	}
}

func TestEachUnusableFileOfAGatewayIsNamed(t *testing.T) {
	absent := filepath.Join(t.TempDir(), "absent")
	words := []string{"--listen=g=1"}
	for _, key := range []string{"token", "ca", "tls-cert", "tls-key", "redis-tls-ca", "redis-password"} {
		words = append(words, "--"+key+"-file="+absent)
	}
	wantError(t, must(loadGateway(words...)).ReadFiles(),
		`^--token-file: .*absent.*\n--ca-file: .*\n--tls-cert-file: .*\n--redis-tls-ca-file: .*\n--redis-password-file: .*$`)
}

func TestNodeAndGatewayShareAnEnvironment(t *testing.T) {
	var environ []string
	for _, key := range append(keysOf(nodeSettings), keysOf(gatewaySettings)...) {
		environ = append(environ, variableFor(key)+"=1")
	}
	doc := new(document)
	fromEnvironment(nodeSettings, environ, doc)
	fromEnvironment(gatewaySettings, environ, doc)
	wantSame(t, doc.notes, []Note(nil))
	wantSame(t, must(loadGateway("--listen=g=1", "REGENT_DURABEL=1")).Notes, []Note{{"REGENT_DURABEL", "this variable has no effect; did you mean REGENT_DURABLE?"}})
}

func TestShippedGatewaySampleAndManual(t *testing.T) {
	const root = "../../../../"
	sample := string(must(os.ReadFile(root + "deploy/gateway.yaml")))
	shipped := must(loadGateway("--config", root+"deploy/gateway.yaml"))
	wantSame(t, []any{shipped.Listen[0].Addr, shipped.HTTP, shipped.ReadFiles()}, []any{"127.0.0.1:6380", "127.0.0.1:29379", nil})
	all := must(loadGateway("--config", write(t, "gateway.yaml", uncommented(sample))))
	_, manual, _ := strings.Cut(string(must(os.ReadFile(root+"docs/configuration.md"))), "## The gateway")
	for _, s := range gatewaySettings {
		if _, given := all.entries[s.key]; !given && s.kind != kindSecret {
			t.Errorf("deploy/gateway.yaml lacks %s", s.key)
		}
		if !strings.Contains(manual, "`"+s.key+"`") {
			t.Errorf("docs/configuration.md lacks %s", s.key)
		}
	}
}
