package config

import (
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"regent/coordinator"
	"regent/coordinator/api"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func write(t testing.TB, name, text string) string {
	t.Helper()
	if !filepath.IsAbs(name) {
		name = filepath.Join(t.TempDir(), name)
	}
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

// load takes flags and NAME=VALUE pairs in one list.
func load(words ...string) (*Node, error) {
	flags := pflag.NewFlagSet("serve", pflag.ContinueOnError)
	AddNodeFlags(flags)
	if err := flags.Parse(words); err != nil {
		return nil, err
	}
	return Load(flags, append([]string{"HOME=/home/op"}, flags.Args()...))
}

func mustLoad(t testing.TB, words ...string) *Node {
	t.Helper()
	n, err := load(words...)
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func wantSame(t testing.TB, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %s\nwant %s", must(json.Marshal(got)), must(json.Marshal(want)))
	}
}

// wantError also checks that the word hunter2, which stands for a secret, is not given away.
func wantError(t testing.TB, err error, want string) {
	t.Helper()
	if err == nil || !regexp.MustCompile(want).MatchString(err.Error()) || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got the error %v, want one that matches %s", err, want)
	}
}

func duration(d time.Duration) *api.Duration { return new(api.Duration(d)) }

// sample is what both files in testdata say.
func sample() coordinator.Config {
	password := coordinator.Secret{Value: "päss word"}
	return coordinator.Config{
		Name: "n1", Bind: "127.0.0.1", Advertise: "127.0.0.1", Port: 26380, HTTPPort: 27380, PeerPort: 28380,
		DataDir: "/var/lib/redis/regent-26380", Join: []string{"127.0.0.1:28379", "127.0.0.1:28381"},
		AdminToken: password, ClientPassword: password,
		Groups: map[string]api.GroupSpec{
			"cache": {Addr: "127.0.0.1:6379", Members: []string{"127.0.0.1:6380", "127.0.0.1:6381"}, AllowUnreachable: true, SettingsPatch: api.SettingsPatch{
				DownAfter: duration(2500 * time.Millisecond), FailoverTimeout: duration(3 * time.Minute), Quorum: new(2), ParallelSyncs: new(2),
				User: new("regent"), Password: new("sécret#1"), RenameCommands: map[string]string{"CONFIG": "CFG-9f2"},
			}},
			"очередь": {Addr: "[::1]:6390", AllowUnreachable: true, SettingsPatch: api.SettingsPatch{
				DownAfter: duration(30 * time.Second), FailoverTimeout: duration(time.Minute), Quorum: new(1),
			}},
		},
		Hooks: []coordinator.Hook{
			{Group: "cache", NotificationScript: "/opt/on call/notify"},
			{Group: "очередь", ClientReconfigScript: "/var/lib/redis/reconfigure"},
		},
	}
}

func TestBothFormatsHoweverTheyAreSaved(t *testing.T) {
	as := func(e encoding.Encoding) func(string) string {
		return func(s string) string { return must(e.NewEncoder().String(strings.ReplaceAll(s, "\n", "\r\n"))) }
	}
	for name, save := range map[string]func(string) string{
		"plain":            func(s string) string { return s },
		"no last newline":  strings.TrimSpace,
		"CR":               strings.NewReplacer("\n", "\r").Replace,
		"trailing blanks":  strings.NewReplacer("\n", "  \n").Replace,
		"Latin-1 comment":  func(s string) string { return "# caf\xe9\n" + s },
		"joined files":     func(s string) string { return "\ufeff# head\n\ufeff" + s },
		"CRLF":             as(unicode.UTF8),
		"BOM":              as(unicode.UTF8BOM),
		"UTF-16LE":         as(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":         as(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE, no BOM": as(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-16BE, no BOM": as(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32LE":         as(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
	} {
		for _, file := range []string{"regent.yaml", "sentinel.conf"} {
			t.Run(name+"/"+file, func(t *testing.T) {
				text := save(string(must(os.ReadFile("testdata/" + file))))
				for _, saved := range []string{file, "no-extension"} {
					wantSame(t, mustLoad(t, "--name=n1", "--config", write(t, saved, text)).Config, sample())
				}
			})
		}
	}
}

func TestDefaults(t *testing.T) {
	host := must(os.Hostname())
	n := mustLoad(t)
	wantSame(t, n.Config, coordinator.Config{
		Name: host, Bind: "127.0.0.1", Advertise: "127.0.0.1", Port: 26379, HTTPPort: 27379, PeerPort: 28379,
		DataDir: "/home/op/.local/state/regent/" + host, Groups: map[string]api.GroupSpec{},
	})
	wantSame(t, []any{n.LogFormat, n.LogLevel}, []any{"text", slog.LevelInfo})
}

func TestFlagsBeatVariablesWhichBeatTheFile(t *testing.T) {
	path := write(t, "regent.yaml", "name: file\nport: 1001\nexpect: 1\nsecret-file: secret\nadmin-token: file\ndata-dir: data\n")
	n := mustLoad(t, "REGENT_CONFIG="+path, "REGENT_NAME=env", "REGENT_PORT=1002", "REGENT_EXPECT=", "REGENT_SECRET=env", "--port=1003", "--admin-token-file=/token")
	wantSame(t, []any{n.Name, n.Port, n.Expect, n.Secret, n.AdminToken, n.DataDir},
		[]any{"env", 1003, 1, coordinator.Secret{Value: "env"}, coordinator.Secret{File: "/token"}, filepath.Join(filepath.Dir(path), "data")})
	for _, want := range []Value{{"port", "1003", "--port"}, {"secret", "(set)", "REGENT_SECRET"}, {"expect", "1", path + ":3"}, {"http-port", "2003", "default"}} {
		if !slices.Contains(n.Values(), want) {
			t.Errorf("%v lacks %v", n.Values(), want)
		}
	}
}

func TestJoinTakesThePeerPort(t *testing.T) {
	n := mustLoad(t, "--peer-port=7000", "--join", "a, b:7001,::1,[::2],[::3]:7003", "--join=a:7000")
	wantSame(t, n.Join, []string{"a:7000", "b:7001", "[::1]:7000", "[::2]:7000", "[::3]:7003"})
}

func TestVariablesThatHaveNoEffectAreNoted(t *testing.T) {
	n := mustLoad(t, "REGENT_PORT=tcp://127.0.0.1:1", "REGENT_DATADIR=/x", "REGENT_TOKEN=t", "REGENT_ADDR=a", "REGENT_SERVICE_HOST=h")
	if n.Port != defaultPort || len(n.Notes) != 2 || !strings.Contains(n.Notes[1].Message, "REGENT_DATA_DIR") {
		t.Errorf("port %d, notes %v", n.Port, n.Notes)
	}
}

func TestMistakesOutsideTheFile(t *testing.T) {
	for words, want := range map[string]string{
		"--port=abc":                                  `^--port: "abc" is not a port`,
		"REGENT_PORT=70000":                           `^REGENT_PORT: "70000" is not a port`,
		"--port=65000":                                `no room`,
		"--http-port=26379":                           `three different ports`,
		"--bind=127.0.0.1:26379":                      `without a port`,
		"--bind=127.0.0":                              `not an address`,
		"--advertise=0.0.0.0":                         `cannot connect`,
		"--join=redis://u:hunter2@h":                  `cannot hold a user`,
		"--http-tls-cert-file=/c":                     `needs both`,
		"--config=/no/such/file.yaml":                 `^cannot read /no/such/file.yaml: no such file`,
		"--secret=hunter2":                            `unknown flag`,
		"HOME=":                                       `give --data-dir`,
		"REGENT_SECRET=hunter2 REGENT_SECRET_FILE=/f": `keep one`,
	} {
		_, err := load(strings.Fields(words)...)
		wantError(t, err, want)
	}
	_, flagged := load("--port=abc")
	_, variable := load("REGENT_PORT=abc")
	if !errors.As(flagged, new(FlagError)) || errors.As(variable, new(FlagError)) {
		t.Error("only a mistake in a flag is wrong usage")
	}
}

func TestMistakesInYAML(t *testing.T) {
	const group = "groups:\n  g:\n    addr: h:1\n"
	for text, want := range map[string]string{
		"name: a\nprot: 1":                        `:2: unknown node setting "prot"; did you mean "port"`,
		"data_dir: x":                             `:1: .*did you mean "data-dir"`,
		" \n":                                     ` is empty`,
		"```yaml\nport: 1\n```":                   `:1: .*Markdown fence`,
		"name: a\nbind:\u00a0h\nport: 1":          `:2: .*unusual space`,
		"name: a\nsecret:hunter2\nport: 1":        `:2: a space must follow`,
		"Port: 1":                                 `:1: .*did you mean "port"`,
		"down-after: 1s":                          `:1: .*indent it under the group`,
		"port: 1\n\nport: 2":                      `:3: .*already on line 1`,
		"port: 26,379":                            `:1: port: "26,379" is not a port`,
		"port:":                                   `:1: the value is missing`,
		"port: [1]":                               `:1: expected a single value`,
		"port: 1\n---\nport: 2":                   `:2: a second document`,
		"port 26379":                              `:1: expected node settings`,
		"groups:\n\tg: {}":                        `:2: .*indented with a tab`,
		"name: a\nsecret: \"hunter2":              `:\d: .*check the indentation`,
		"name: a\nsecret: *hunter2":               `:2: .*in quotes`,
		"secret: !hunter2":                        `:1: .*in quotes`,
		"secret: &hunter2":                        `:1: the value is missing`,
		"secret: #hunter2":                        `:1: the value is missing`,
		"secret: “hunter2”":                       `:1: .*typographic`,
		"{secret:hunter2}":                        `:1: unknown node setting on this line`,
		"name: a\nsecret: hunter2\xe9":            `:2: .*save the file as UTF-8`,
		"name: a\nsecret: hunter2\x01":            `:2: .*control character`,
		"secret: hunter2\nsecret-file: f":         `:1 and .*:2 give both`,
		"groups:\n  - name: g":                    `:2: expected each group's name as a key`,
		"groups:\n  g:\n    quorum: 1":            `:2: the group "g" has no addr`,
		"groups:\n  a b:\n    addr: h:1":          `:2: .*cannot name a group`,
		"groups: &a {<<: *a}":                     `:1: << is nested`,
		group + "    down-after: 5000":            `:4: down-after: .*with a unit`,
		group + "    down-after: 5ms":             `:4: down-after is 5ms`,
		group + "    down-after-milliseconds: 5":  `:4: .*did you mean "down-after"`,
		group + "    max-lag-bytes: 1.5gb":        `:4: .*not a size`,
		group + "    bind: h":                     `:4: .*top level`,
		group + "    tls-ca-file: ca":             `:2: .*add tls: true`,
		"hooks:\n  - group: g":                    `:2: this hook does nothing`,
		"hooks:\n  - webhook: ftp://host/hunter2": `:2: webhook: .*https://`,
	} {
		_, err := load("--config", write(t, "regent.yaml", text))
		wantError(t, err, `regent\.yaml`+want)
	}
}

func TestYAMLKeepsTextAndMerges(t *testing.T) {
	n := mustLoad(t, "--paused", "--config", write(t, "regent.yaml", `---
groups:
  007: &common
    addr: h:1
    password: 0123
    max-lag-bytes: 2MiB
    fast-failover: No
  no:
    <<: *common
    addr: h:2
    paused: false
...
`))
	patch := api.SettingsPatch{Password: new("0123"), MaxLagBytes: new(int64(2 << 20)), FastFailover: new(false)}
	wantSame(t, n.Groups, map[string]api.GroupSpec{
		"007": {Addr: "h:1", Paused: true, AllowUnreachable: true, SettingsPatch: patch},
		"no":  {Addr: "h:2", AllowUnreachable: true, SettingsPatch: patch},
	})
}

func TestLossBounds(t *testing.T) {
	file := func(settings string) string {
		return write(t, "regent.yaml", "groups:\n  g: {addr: h:1, "+settings+"}")
	}
	for settings, want := range map[string]api.SettingsPatch{
		"max-loss: off, max-loss-bytes: Off, stamp: off": {
			MaxLoss: new(api.DurationLimit(api.NoLimit)), MaxLossBytes: new(api.SizeLimit(api.NoLimit)), Stamp: new(false),
		},
		"max-loss: 1m, max-loss-bytes: 2mb, stamp: true": {
			MaxLoss: new(api.DurationLimit(time.Minute)), MaxLossBytes: new(api.SizeLimit(2 << 20)), Stamp: new(true),
		},
		"max-loss-bytes: 0": {MaxLossBytes: new(api.SizeLimit(0))},
	} {
		wantSame(t, mustLoad(t, "--config", file(settings)).Groups["g"].SettingsPatch, want)
	}
	for settings, want := range map[string]string{
		"max-loss: 0":           `max-loss is 0s; give a value from 100ms to 24h, or off`,
		"max-loss: 10":          `max-loss: "10" is not a duration; .* or off`,
		"max-loss: false":       `max-loss: "false" is not a duration; .* or off`,
		"max-loss-bytes: -1":    `max-loss-bytes: "-1" is not a size; .* or off`,
		"max-loss-bytes: false": `max-loss-bytes: "false" is not a size; .* or off`,
	} {
		_, err := load("--config", file(settings))
		wantError(t, err, `regent\.yaml:2: `+want)
	}
}

func TestRewriteConfig(t *testing.T) {
	file := func(value string) string {
		return write(t, "regent.yaml", "groups: {g: {addr: h:1, rewrite-config: "+value+"}}")
	}
	for value, want := range map[string]string{"Auto": "auto", "on": "on", "true": "on", "yes": "on", "off": "off", "false": "off", "no": "off"} {
		wantSame(t, mustLoad(t, "--config", file(value)).Groups["g"].RewriteConfig, &want)
	}
	_, err := load("--config", file("never"))
	wantError(t, err, `regent.yaml:1: rewrite-config: "never" is none of auto, on and off`)
}

func TestSizeLimit(t *testing.T) {
	budget := 8
	if _, err := readText("f", strings.NewReader("12345678"), &budget); err != nil || budget != 0 {
		t.Errorf("a file of just the limit: %v, with %d left", err, budget)
	}
	big := write(t, "big.conf", "")
	if err := os.Truncate(big, maxFileBytes); err != nil {
		t.Fatal(err)
	}
	_, err := load("--config", write(t, "sentinel.conf", "include "+big))
	wantError(t, err, `sentinel.conf:1: .*big.conf takes the configuration over its limit of 16 MiB`)
}

func TestAddressFacing(t *testing.T) {
	networks := func(cidrs ...string) (addrs []net.Addr) {
		for _, cidr := range cidrs {
			ip, network, _ := net.ParseCIDR(cidr)
			addrs = append(addrs, &net.IPNet{IP: ip, Mask: network.Mask})
		}
		return addrs
	}
	one, two := networks("127.0.0.1/8", "192.0.2.1/24"), networks("127.0.0.1/8", "192.0.2.1/24", "198.51.100.1/24")
	wantSame(t, []string{
		addressFacing([]string{"name:1"}, one), addressFacing([]string{"127.0.0.2:1"}, two),
		addressFacing([]string{"198.51.100.7:1"}, two), addressFacing([]string{"name:1"}, two),
	}, []string{"192.0.2.1", "127.0.0.1", "198.51.100.1", ""})
}

func TestCheckFiles(t *testing.T) {
	path := write(t, "regent.yaml", "secret-file: secret\ngroups: {g: {addr: h:1, password-file: password}}\nhooks: [{notification-script: secret}]")
	n := mustLoad(t, "--config", path)
	wantError(t, n.CheckFiles(), `(?s)regent.yaml:1: cannot read .*secret.*group g: cannot read .*password.*not executable`)
	secret := write(t, filepath.Join(filepath.Dir(path), "secret"), "hunter2")
	write(t, filepath.Join(filepath.Dir(path), "password"), "hunter2")
	if err := errors.Join(os.Chmod(secret, 0o700), n.CheckFiles()); err != nil {
		t.Error(err)
	}
}

// uncommented turns on a sample's settings. Prose has one space after its #, and a setting has none or an indentation.
func uncommented(sample string) string {
	return regexp.MustCompile(`(?m)^#([a-z]|  )`).ReplaceAllString(sample, "$1")
}

func TestShippedSampleAndManual(t *testing.T) {
	const root = "../../../../"
	if n := mustLoad(t, "--config", root+"deploy/regent.yaml"); n.Bind != "127.0.0.1" || len(n.Notes) > 0 {
		t.Errorf("as shipped, it binds %s, with the notes %v", n.Bind, n.Notes)
	}
	text := uncommented(string(must(os.ReadFile(root + "deploy/regent.yaml"))))
	n := mustLoad(t, "--config", write(t, "regent.yaml", text))
	if len(n.Join) != 3 || len(n.Groups) != 1 || len(n.Hooks) != 2 {
		t.Errorf("with its comments removed, it gives %+v", n.Config)
	}
	manual := string(must(os.ReadFile(root + "docs/configuration.md")))
	for _, key := range slices.Concat(keysOf(nodeSettings), keysOf(groupSettings), keysOf(hookSettings)) {
		if !strings.Contains(text, " "+key+":") && !strings.Contains(text, "\n"+key+":") && !strings.Contains(text, key+"-file:") {
			t.Errorf("deploy/regent.yaml lacks %s", key)
		}
		if !strings.Contains(manual, "`"+key+"`") {
			t.Errorf("docs/configuration.md lacks %s", key)
		}
	}
}
