package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"regent/coordinator"
)

const monitor = "sentinel monitor g 127.0.0.1 6379 1\n"

func loadSentinel(t *testing.T, text string, words ...string) *Node {
	t.Helper()
	return mustLoad(t, append(words, "--config", write(t, "sentinel.conf", text))...)
}

func TestSentinelKeywordsInAnyCaseWithTabs(t *testing.T) {
	text := regexp.MustCompile(`(?m)^(sentinel [a-z-]+|[a-z-]+) `).ReplaceAllStringFunc(string(must(os.ReadFile("testdata/sentinel.conf"))), func(keywords string) string {
		return "\t" + strings.ReplaceAll(strings.ToUpper(keywords), " ", " \t")
	})
	wantSame(t, loadSentinel(t, text, "--name=n1").Config, sample())
}

func TestSplitWords(t *testing.T) {
	for line, want := range map[string][]string{
		`a  b`:                    {"a", "b"},
		`a "" ''`:                 {"a", "", ""},
		`"a b\t\"\\\x41\xzz\q"`:   {"a b\t\"\\Axzzq"},
		`'a\'b\n"'`:               {`a'b\n"`},
		`pre"fix ed" c:\dir #not`: {"prefix ed", `c:\dir`, "#not"},
		"\"“kept”\u00a0\"":        {"“kept”\u00a0"},
	} {
		wantSame(t, must(splitWords(line)), want)
	}
}

func TestEveryDirectiveWithoutEffectIsReported(t *testing.T) {
	var lines []string
	for _, note := range mustLoad(t, "--config", "testdata/sentinel.conf", "--expect=3").Notes {
		if line, ok := strings.CutPrefix(note.Where, "testdata/sentinel.conf:"); ok && strings.Contains(note.Message, "has no effect") {
			lines = append(lines, line)
		}
	}
	wantSame(t, lines, []string{"4", "19", "21", "22", "28", "20"})
}

func TestMistakesInSentinelConf(t *testing.T) {
	for line, want := range map[string]string{
		"sentinel monitor h 127.0.0.1 6379":       "expected `sentinel monitor NAME HOST PORT QUORUM`",
		"sentinel monitor g 127.0.0.1 6380 1":     `already monitored at .*:1`,
		"sentinel monitor h 127.0.0.1 66379 1":    `not a port`,
		"sentinel monitor h 127.0.0.1 6379 0":     `quorum: 0 is too small`,
		"sentinel moniter h 127.0.0.1 6379 1":     `did you mean "monitor"`,
		"sentinal monitor h 127.0.0.1 6379 1":     `did you mean "sentinel"`,
		"monitor h 127.0.0.1 6379 1":              `did you mean "sentinel monitor"`,
		"requirepas hunter2":                      `did you mean "requirepass"`,
		"hunter2":                                 `not a directive`,
		"sentinel down-after-milliseconds G 5000": `did you mean "g"`,
		"sentinel down-after-milliseconds g 5s":   `not a number of milliseconds`,
		"sentinel down-after-milliseconds g 5":    `from 100ms`,
		"sentinel auth-pass hunter2 g":            "no `sentinel monitor` line",
		"sentinel auth-pass g hunter2 hunter2":    `in quotes`,
		`requirepass "hunter2`:                    `never closed`,
		`requirepass "hunter2"x`:                  `followed by a space`,
		`requirepass "hunter2\xff"`:               `UTF-8`,
		"requirepass hunter2\xe4":                 `save the file as UTF-8`,
		"requirepass “hunter2”":                   `typographic`,
		"port\u00a026379":                         `unusual space`,
		"port 26379 # the usual":                  `comment cannot follow`,
		"port 0":                                  `not a port`,
		"include sentinel.conf":                   `includes itself`,
		"include absent.conf":                     `cannot read .*absent.conf`,
		"tls-port 26379\nport 0":                  `needs a certificate`,
		"aclfile users.acl":                       `add requirepass`,
		"user default off":                        `add requirepass`,
		"user default on #0123 +@all":             `add requirepass`,
	} {
		_, err := load("--config", write(t, "sentinel.conf", monitor+line))
		wantError(t, err, `sentinel\.conf:2: .*`+want)
	}
}

func TestInclude(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "1.part"), "\ufeffport 1001\r\n"+monitor)
	write(t, filepath.Join(dir, "2.part"), "port 1002\nlogfile x")
	n := mustLoad(t, "--config", write(t, filepath.Join(dir, "sentinel.conf"), "port 1000\ninclude *.part\ninclude *.none\nsentinel auth-pass g p"))
	wantSame(t, []any{n.Port, *n.Groups["g"].Password, n.Notes[0].Where}, []any{1002, "p", filepath.Join(dir, "2.part:2")})
}

func TestSentinelsOnOneMachineStayApart(t *testing.T) {
	path, host := write(t, "sentinel.conf", "dir /tmp\n"+monitor), must(os.Hostname())
	first, second := mustLoad(t, "--config", path), mustLoad(t, "--config", path, "--port=26380")
	wantSame(t, []string{first.Name, first.DataDir, second.Name, second.DataDir},
		[]string{host, filepath.Join(filepath.Dir(path), "regent-26379"), host + "-26380", filepath.Join(filepath.Dir(path), "regent-26380")})
}

func TestSentinelConfStaysOnLoopbackWithoutASecret(t *testing.T) {
	if n := loadSentinel(t, monitor); n.Bind != "127.0.0.1" || !strings.Contains(fmt.Sprint(n.Notes), "--secret-file") {
		t.Errorf("binds %s, with the notes %v", n.Bind, n.Notes)
	}
	for _, line := range []string{"bind * -::*", "sentinel announce-ip 192.0.2.1", "sentinel known-sentinel g 192.0.2.2 26379 id"} {
		path := write(t, "sentinel.conf", monitor+"requirepass hunter2\n"+line)
		_, err := load("--config", path)
		wantError(t, err, "needs a cluster secret.*REGENT_SECRET")
		wantSame(t, mustLoad(t, "--config", path, "REGENT_SECRET=s", "--advertise=192.0.2.1").Bind, "0.0.0.0")
	}
	wantSame(t, loadSentinel(t, monitor+"bind 127.0.0.1 192.0.2.1", "REGENT_SECRET=s").Bind, "192.0.2.1")
}

func TestSentinelPasswords(t *testing.T) {
	for text, want := range map[string]string{
		"user default on nopass +@all":             "",
		"requirepass \"\"":                         "",
		"user default on >one +@all":               "one",
		"requirepass one\nuser default on nopass":  "one",
		"requirepass one\nuser other on >two +get": "one",
	} {
		n := loadSentinel(t, monitor+text)
		wantSame(t, []any{n.ClientPassword.Value, n.AdminToken.Value, n.Secret}, []any{want, want, coordinator.Secret{}})
	}
	wantSame(t, loadSentinel(t, monitor+"aclfile f", "REGENT_CLIENT_PASSWORD=p").ClientPassword.Value, "p")
}

const withTLS = monitor + "dir /tls\nport 0\ntls-port 26400\ntls-cert-file c\ntls-key-file k\ntls-ca-cert-file ca\ntls-replication yes\n"

func TestSentinelTLS(t *testing.T) {
	n := loadSentinel(t, withTLS)
	g := n.Groups["g"]
	wantSame(t, []any{n.Port, n.SentinelTLS, *g.TLS, *g.TLSCAFile, *g.TLSCertFile},
		[]any{26400, coordinator.TLS{CertFile: "/tls/c", KeyFile: "/tls/k", ClientCAFile: "/tls/ca"}, true, "/tls/ca", "/tls/c"})
	n = loadSentinel(t, withTLS+"tls-auth-clients NO\ntls-client-cert-file cc\ntls-client-key-file ck")
	wantSame(t, []string{n.SentinelTLS.ClientCAFile, *n.Groups["g"].TLSKeyFile}, []string{"", "/tls/ck"})
	n = loadSentinel(t, withTLS+"port 26379\ntls-replication no")
	wantSame(t, []any{n.Port, n.SentinelTLS, n.Groups["g"].TLS == nil}, []any{26379, coordinator.TLS{}, true})
}

func TestConvertRunsTheSameNode(t *testing.T) {
	for _, path := range []string{"testdata/sentinel.conf", write(t, "sentinel.conf", withTLS)} {
		converted := must(Convert(path))
		wantSame(t, mustLoad(t, "--config", write(t, "regent.yaml", converted.YAML)).Config, mustLoad(t, "--config", path).Config)
		for _, note := range converted.Notes {
			if !strings.Contains(converted.YAML, "# "+note.String()) {
				t.Errorf("the YAML lacks the note %s", note)
			}
		}
	}
	_, err := Convert("testdata/regent.yaml")
	wantError(t, err, "YAML already")
}

func TestRenames(t *testing.T) {
	wantSame(t, must(Renames(write(t, "redis.conf", "port 1\nrename-command config hunter2\nrename-command KEYS \"\""))), map[string]string{"CONFIG": "hunter2"})
	_, err := Renames(write(t, "redis.conf", "CONFIG hunter2"))
	wantError(t, err, "no command is renamed")
}

// FuzzSentinel checks that a file is either refused with its name, or converts to YAML that says the same.
func FuzzSentinel(f *testing.F) {
	f.Add(must(os.ReadFile("testdata/sentinel.conf")))
	for _, seed := range []string{
		withTLS, "sentinel", `""`, "user", "bind", "\xff\xfep\x00", "include x", `requirepass "\x`, "aclfile a",
		monitor + `sentinel auth-pass g "*a: \n#'"`, monitor + "sentinel rename-command g << ~",
		"sentinel monitor null [::1] +1 01", monitor + "sentinel known-sentinel g h 65535 id",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var doc *document
		var converted Conversion
		text, err := decode("/etc/fuzz", data)
		if err == nil {
			doc, err = parseSentinel("/etc/fuzz", text, func(string) (string, error) { return "", errors.New("no such file") })
		}
		if err == nil {
			converted, err = convert(doc)
		}
		if err != nil {
			wantPlace(t, err)
			return
		}
		again, err := parseYAML("/etc/fuzz", converted.YAML, (*yamlReader).readNode)
		if err != nil {
			t.Fatalf("%v in\n%s", err, converted.YAML)
		}
		wantSame(t, must(stated(again)), must(stated(doc)))
	})
}

func FuzzYAML(f *testing.F) {
	f.Add(must(os.ReadFile("testdata/regent.yaml")))
	f.Add(must(os.ReadFile("testdata/gateway.yaml")))
	for _, seed := range []string{"listen: &l {a: *l}", "listen: &l [*l]", "---", "&a [*a]", "groups: &a {<<: [*a, *a]}", "? [a]\n: b", "hooks: &h [*h]", "join: &j [*j]"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		doc, err := parseYAML("/etc/fuzz", string(data), (*yamlReader).readNode)
		if err == nil {
			_, err = stated(doc)
		}
		if err != nil {
			wantPlace(t, err)
		}
		if doc, err = parseYAML("/etc/fuzz", string(data), (*yamlReader).readGateway); err == nil {
			err = apply(gatewaySettings, doc.node, new(Gateway), nil)
		}
		if err != nil {
			wantPlace(t, err)
		}
	})
}

var placed = regexp.MustCompile(`^/etc/fuzz:\d+: `)

func wantPlace(t *testing.T, err error) {
	if !placed.MatchString(err.Error()) {
		t.Fatalf("the error has no file and line: %v", err)
	}
}

func stated(doc *document) (coordinator.Config, error) {
	n := new(Node)
	err := errors.Join(apply(nodeSettings, doc.node, n, nil), n.takeGroups(doc), n.takeHooks(doc))
	return n.Config, err
}
