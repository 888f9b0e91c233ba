package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/spf13/cobra"

	"regent/coordinator/api"
	"regent/test/lab"
)

// scripted is a node that gives canned answers in turn, repeats the last, and notes what it was asked.
type scripted struct {
	env   string
	mu    sync.Mutex
	asked []string
}

func script(t *testing.T, answers ...string) *scripted {
	s := new(scripted)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/healthz" {
			return
		}
		body, _ := io.ReadAll(r.Body)
		s.mu.Lock()
		defer s.mu.Unlock()
		answer := answers[min(len(s.asked), len(answers)-1)]
		s.asked = append(s.asked, strings.Join(strings.Fields(fmt.Sprint(r.Method, " ", r.URL, " ", string(body), " ", r.Header.Get("Authorization"))), " "))
		if strings.HasPrefix(answer, `{"error"`) {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		fmt.Fprint(w, answer)
	}))
	t.Cleanup(server.Close)
	s.env = "REGENT_ADDR=" + server.URL
	return s
}

func (s *scripted) wantFirst(t *testing.T, want string) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.asked) == 0 || s.asked[0] != want {
		t.Errorf("the node was asked %q, want %s", s.asked, want)
	}
}

// run takes a command line as a shell would, with variables first, and checks its status and output. The
// word hunter2 stands for a secret.
func run(t *testing.T, stdin, line string, status int, want string) string {
	t.Helper()
	var stdout, stderr strings.Builder
	p := Process{Args: strings.Fields(line), Stdin: strings.NewReader(stdin), Stdout: &stdout, Stderr: &stderr, Version: "1.2.3"}
	p.Environ = []string{"HOME=" + t.TempDir(), "REGENT_ADDR=" + lab.Addr(t)}
	for len(p.Args) > 0 && strings.HasPrefix(p.Args[0], "REGENT_") {
		p.Environ, p.Args = append(p.Environ, p.Args[0]), p.Args[1:]
	}
	got := Run(t.Context(), p)
	all := stdout.String() + stderr.String()
	if got != status || !regexp.MustCompile("(?s)"+want).MatchString(all) || strings.Contains(all, "hunter2") || strings.Contains(all, "\x1b") {
		t.Errorf("regent %s: status %d with\n%s\nwant %d with %s", line, got, all, status, want)
	}
	return stdout.String()
}

func TestWrongUsage(t *testing.T) {
	for line, want := range map[string]string{
		"":                                   `Usage:.*a command is missing`,
		"statsu":                             `did you mean "status"`,
		"group":                              `choose from add, list`,
		"group lst --addr x":                 `did you mean "list"`,
		"completion tcsh":                    `unknown command`,
		"master":                             `GROUP is missing`,
		"master g --consistent --stale":      `contradict`,
		"group add g h:1 hunter2":            `too many arguments`,
		"group add g 6379":                   `give HOST:PORT`,
		"group add g redis://:hunter2@h:1":   `cannot hold`,
		"group add g h:1 --down-after 1000":  `--down-after: .*with a unit`,
		"group add g h:1 --min-acks -1":      `min-acks is -1`,
		"group add g h:1 --downafter 1s":     `did you mean "--down-after"`,
		"group add g h:1 --password=hunter2": `use --password-file`,
		"group add g h:1 -phunter2":          `unknown flag -p`,
		"group set g":                        `no setting is named`,
		"serve --secret hunter2":             `use --secret-file`,
		"serve --port 0":                     `not a port`,
		"gateway":                            `nothing to listen on`,
		"gateway --listen 6380":              `--listen: a group is missing`,
		"gateway --listen g=1 --redis-password hunter2": `use --redis-password-file`,
		"REGENT_MAX_WAIT=1ms gateway --listen g=1":      `REGENT_MAX_WAIT: max-wait is 1ms`,
		"failover g --to=":                              `--to: `,
		"doctor g --redis h:1":                          `either`,
		"doctor --tls":                                  `go with --redis`,
		"verify g --sample -1":                          `negative`,
		"status --addr ftp://h":                         `not a node's address`,
		"cluster recover --data-dir somewhere":          `add --yes`,
		"pause g":                                       `did you mean "group pause"`,
		"remove g":                                      `did you mean "cluster remove" or "group remove"`,
		"help statsu":                                   `did you mean "status"\?\nSee .regent `,
		"help group lst":                                `did you mean "list"`,
		"--jsno status":                                 `did you mean "--json"`,
		"group --addr x":                                `name a command first`,
		"status --timeout 5":                            `--timeout cannot be "5"; give a number with a unit`,
		"status --timeout -1s":                          `must be positive`,
		"events -n x":                                   `--limit cannot be "x"; give a whole number`,
		"group set g --fast-failover false":             `equals sign`,
		"config convert":                                `FILE is missing`,
	} {
		if stdout := run(t, "", line, exitUsage, want+".*--help"); stdout != "" {
			t.Errorf("regent %s wrote to standard output: %s", line, stdout)
		}
	}
}

func TestUnreachableCluster(t *testing.T) {
	run(t, "", "master g", exitFailed, `^regent: cannot reach Regent \(127.0.0.1:\d+: connection refused\); check that .* REGENT_ADDR\n$`)
	var reply struct{ Error struct{ Code string } }
	if err := json.Unmarshal([]byte(run(t, "", "--json status", exitFailed, "")), &reply); err != nil || reply.Error.Code != "unreachable" {
		t.Errorf("got %+v, %v", reply, err)
	}
}

func TestUntrustedCertificate(t *testing.T) {
	server := httptest.NewUnstartedServer(http.NotFoundHandler())
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	run(t, "", "master g --addr "+server.URL, exitFailed, "failed to verify.*--ca-file")
}

func TestWaitFollowsAFailoverThatHasBegun(t *testing.T) {
	answers := []string{
		`{"error": {"code": "` + api.CodeInProgress + `", "message": "it is waiting"}}`,
		`{"failover": {"group": "g", "id": 1, "outcome": "running", "phase": "park", "detail": "for h:1"}}`,
		`{"failovers": [{"group": "g", "id": 1, "outcome": "done", "to": "h:1"}]}`,
	}
	run(t, "", script(t, answers...).env+" failover g --wait 1m", exitDone, "h:1 is the master")
	run(t, "", script(t, answers...).env+" failover g --wait 1m --to h:2", exitFailed, "it is waiting")
	run(t, "", script(t, answers...).env+" failover g", exitFailed, "it is waiting")
}

func TestRequests(t *testing.T) {
	token := filepath.Join(t.TempDir(), "token")
	if err := os.WriteFile(token, []byte("\ufeffnew\r\nold\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for line, want := range map[string]string{
		"REGENT_SECRET=s REGENT_TOKEN=t group pause a/b":    `POST /v1/groups/a%2Fb/pause Bearer t`,
		"REGENT_SECRET=s group resume g":                    `POST /v1/groups/g/resume Bearer s`,
		"REGENT_TOKEN=t group list --token-file " + token:   `GET /v1/groups Bearer new`,
		"REGENT_REDIS_PASSWORD=hunter2 group add g [::1]:1": `PUT /v1/groups/g {"addr":"[::1]:1","password":"hunter2"}`,
		"group add g h:1 --paused --down-after 1000ms":      `PUT /v1/groups/g {"addr":"h:1","paused":true,"down_after":"1s"}`,
		"group set g --password-stdin":                      `PATCH /v1/groups/g {"password":"hunter2"}`,
		"group set g --no-password":                         `PATCH /v1/groups/g {"password":"","password_file":""}`,
		"REGENT_REDIS_PASSWORD=x group set g --min-acks 0":  `PATCH /v1/groups/g {"min_acks":0}`,
		"group set g --fast-failover=false":                 `PATCH /v1/groups/g {"fast_failover":false}`,
		"group set g --max-loss OFF --max-loss-bytes 0":     `PATCH /v1/groups/g {"max_loss":"off","max_loss_bytes":0}`,
		"group set g --max-loss-bytes off --stamp=false":    `PATCH /v1/groups/g {"max_loss_bytes":"off","stamp":false}`,
		"instance drain g h:1":                              `POST /v1/groups/g/instances/h:1/drain`,
		"replicas g --max-lag 1s --fallback-master":         `GET /v1/groups/g/replicas?fallback=master&max-lag=1s`,
		"failover g --dry-run --force --to h:1":             `POST /v1/groups/g/failover {"to":"h:1","dry_run":true,"force":true}`,
		"verify g --rate 0 --sample 5 --match a*":           `POST /v1/groups/g/verify {"match":"a*","sample":5,"rate":-1}`,
		"cluster transfer n2":                               `POST /v1/cluster/transfer {"to":"n2"}`,
		"cluster restore -":                                 `POST /v1/cluster/restore hunter2`,
	} {
		node := script(t, `{"report": {}}`)
		run(t, "hunter2\r\n", node.env+" "+line, exitDone, "")
		node.wantFirst(t, want)
	}
	run(t, "", "group set g --password-stdin", exitFailed, "must hold the password")
}

func TestInSyncSetIsShown(t *testing.T) {
	node := script(t, `{"leader": "n1", "groups": [{"name": "g", "instances": [
		{"addr": "h:1", "in_sync": true}, {"addr": "h:2", "in_sync": false, "out_of_sync": "it has not been seen caught up"}]}]}`)
	run(t, "", node.env+" status", exitDone, "1 of 2 in sync.*h:2[^\n]*out of sync: it has not been seen caught up")
	run(t, "", node.env+" status --json", exitDone, `"in_sync": true.*"in_sync": false,\s+"out_of_sync": "it has not`)
}

func TestNothingIsMadeUpForAnOlderNode(t *testing.T) {
	const group = `"name": "g", "settings": {"max_lag": "5s"}, "instances": [{"addr": "h:1"}, {"addr": "h:2", "cannot": {"fence": "no"}}]`
	node := script(t, `{"leader": "n1", `+group+`, "groups": [{`+group+`}]}`)
	for line, want := range map[string]string{"status": "h:2", "status --json": "h:2", "group show g": "max-lag +5s", "group show g --json": "h:2"} {
		out := run(t, "", node.env+" "+line, exitDone, want)
		if regexp.MustCompile(`(in|of).sync|max.loss|stamp`).MatchString(out) || strings.HasSuffix(line, "json") && !json.Valid([]byte(out)) {
			t.Errorf("%s shows:\n%s", line, out)
		}
	}
}

func TestGatewaysAreShown(t *testing.T) {
	const groups = `{"leader": "n1", "groups": [{"name": "a", "state": "healthy"}, {"name": "b", "state": "healthy"}]}`
	status := func(gateways, flags, want string) string {
		t.Helper()
		return run(t, "", script(t, groups, groups, gateways).env+" status --check"+flags, exitDone, want)
	}
	const two = `{"gateways": [
		{"group": "a", "name": "web", "listen": "h:1", "listen_reads": "h:2", "durable": true, "state": "serving", "clients": 1200},
		{"group": "b", "name": "jobs\u001b[2J", "listen": "h:3", "state": "silent", "clients": 5, "problem": "it is away"}]}`
	status(two, "", `\na .*web +h:1 +h:2 +yes +serving +1,200\n\nb .*jobs\S+ +h:3 +- +no +silent +-\n +jobs\S+: it is away\n$`)
	status(two, " --json", `"gateways": \[.*"name": "web".*"problem": "it is away"`)
	for _, none := range []string{`{"gateways": []}`, `{"error": {"code": "not-found"}}`} {
		status(none, "", `\nb +healthy +epoch 0\n$`)
		if out := status(none, " --json", `\}\n$`); strings.Contains(out, "gateways") {
			t.Errorf("after %s: %s", none, out)
		}
	}
	status(`{"error": {"code": "internal", "message": "broken"}}`, "", `\nb +healthy.*gateways cannot be listed: broken`)
}

func TestProblemsSetTheStatus(t *testing.T) {
	for _, c := range []struct {
		line, answer string
		status       int
		want         string
	}{
		{"doctor", `{"findings": [{"severity": "note"}]}`, exitDone, "1 note"},
		{"doctor", `{"findings": [{"severity": "warning", "fix": "do this"}]}`, exitFailed, "fix: do this.*1 warning"},
		{"doctor --json", `{}`, exitDone, `"findings": \[\]`},
		{"verify g", `{"report": {"difference_count": 3, "differences": [{"key": "k", "kind": "ttl"}]}}`, exitFailed, `ttl +"k".*and 2 more.*3 differences`},
		{"verify g", `{"report": {"unchecked": [{"reason": "it is down"}]}}`, exitFailed, "Not checked.*it is down"},
		{"status", `{"leader": "n1", "groups": [{"state": "down"}]}`, exitDone, "down"},
		{"status --check", `{"leader": "n1", "groups": [{"state": "down"}]}`, exitFailed, "down"},
		{"status --check", `{"leader": "n1", "groups": [{"state": "healthy"}]}`, exitDone, "healthy"},
		{"status --check", `{"leader": "n1", "groups": [{"state": "healthy", "diagnoses": [{"name": "paused", "severity": "note"}]}]}`, exitDone, "paused"},
		{"status --check", `{"leader": "n1", "groups": [{"state": "healthy", "diagnoses": [{"name": "quorum-too-high", "severity": "critical"}]}]}`, exitFailed, "quorum-too-high"},
		{"master g", `{"error": {"code": "unavailable", "message": "add ?stale=true"}}`, exitFailed, "add --stale"},
		{"replicas g --all", `{"replicas": [{"addr": "h:1", "state": "down", "unreadable": "down"}]}`, exitDone, "h:1 +down +- +no: down"},
		{"events", "data: {\"type\": \"-node\"}\n\ndata: {\"type\": \"+sdown\", \"payload\": \"sentinel a\"}\n\n", exitDone, `^[^\n]*-node\n$`},
	} {
		run(t, "", script(t, c.answer).env+" "+c.line, c.status, c.want)
	}
}

func TestFailoverIsFollowed(t *testing.T) {
	const (
		head   = `{"group": "g", "id": 2, "kind": "failover", "from": "a:1", "to": "b:1", "started": "2030-01-01T00:00:00Z", `
		park   = `{"name": "park", "detail": "parked", "at": "2030-01-01T00:00:00.002Z"}`
		told   = `{"name": "announce", "detail": "told", "at": "2030-01-01T00:00:00.005Z"}`
		begun  = head + `"outcome": "running", "steps": [` + park + `]}`
		behind = head + `"outcome": "running"}`
	)
	history := func(f string) string { return `{"failovers": [{"id": 3, "outcome": "aborted"}, ` + f + `]}` }
	t.Run("through an election", func(t *testing.T) {
		t.Parallel()
		done := head + `"outcome": "done", "epoch": 4, "loss": "9 bytes", "ended": "2030-01-01T00:00:00.007Z", "steps": [` + park + `,` + told + `]}`
		node := script(t, begun, `{"error": {"code": "unavailable"}}`, history(behind), history(done))
		run(t, "", node.env+" failover g --force", exitDone,
			`^Failover of g from a:1\n +\+2.0 ms +park +parked\n +Loss: 9 bytes\n +\+5.0 ms +announce +told\nDone. b:1 is the master of g \(epoch 4\) after 7.0 ms.\n$`)
		node.wantFirst(t, `POST /v1/groups/g/failover {"force":true,"no_wait":true}`)
	})
	t.Run("aborted", func(t *testing.T) {
		t.Parallel()
		node := script(t, behind, history(head+`"outcome": "aborted", "detail": "b:1 lags"}`))
		run(t, "", node.env+" failover g --json", exitFailed, `^\{.*"outcome": "aborted".*\}\nregent: the failover was aborted: b:1 lags\n$`)
	})
	t.Run("blocked", func(t *testing.T) {
		t.Parallel()
		node := script(t, behind, history(head+`"outcome": "running", "phase": "park", "detail": "c:1 is away"}`))
		run(t, "", node.env+" failover g", exitFailed, `Waiting: c:1 is away\nregent: the failover is blocked.*--force`)
	})
	t.Run("out of sight", func(t *testing.T) {
		t.Parallel()
		run(t, "", script(t, begun, `{"error": {"code": "not-found", "message": "gone"}}`).env+" failover g", exitFailed, `lost sight.*gone`)
	})
}

func TestBackupIsPrivateAndAFailureKeepsTheOldOne(t *testing.T) {
	path := filepath.Join(t.TempDir(), "backup")
	if err := os.WriteFile(path, []byte("old"), 0o644); err != nil {
		t.Fatal(err)
	}
	run(t, "", script(t, "new").env+" cluster backup "+path, exitDone, "Saved 3 B")
	run(t, "", "cluster backup "+path, exitFailed, "cannot reach")
	run(t, "", script(t, "new").env+" cluster backup "+filepath.Dir(path), exitFailed, "name a plain file")
	held, _ := os.ReadFile(path)
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 || string(held) != "new" {
		t.Errorf("the backup holds %q, and is %v: %v", held, info, err)
	}
}

func TestConfigCommands(t *testing.T) {
	dir := t.TempDir()
	source, converted := filepath.Join(dir, "sentinel.conf"), filepath.Join(dir, "regent.yaml")
	if err := os.WriteFile(source, []byte("requirepass hunter2\npidfile x\nsentinel monitor g 127.0.0.1 1 1\nsentinel auth-pass g hunter2\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	run(t, "", "config check "+source, exitDone, `admin-token +\(set\) +\S+sentinel.conf:1.*group g: .*down-after +30s.*password +\(set\) +\S+:4.*note: \S+:2: .pidfile. has no effect.*valid: 1 group`)
	run(t, "", "config convert "+source+" -o "+converted, exitDone, "pidfile. has no effect")
	run(t, "", "config convert "+source+" -o "+source, exitFailed, "is not overwritten")
	run(t, "", "config check --json --config "+converted, exitDone, `"name": "g"`)
	run(t, "", "config check --bind 192.0.2.1", exitFailed, "secret")
	run(t, "", "config check --bind 192.0.2.1 --secret-file /absent", exitFailed, "cannot read /absent")
	run(t, "", "config check --bind 192.0.2.1 --secret-file /absent --skip-files", exitDone, "valid")
}

func TestGatewaysFileIsChecked(t *testing.T) {
	path := lab.Replace(t, filepath.Join(t.TempDir(), "g.yaml"), "redis-password: hunter2\nlisten: {cache: 6380}\ntoken-file: absent\n")
	run(t, "", "config check --skip-files "+path, exitDone, `listen +cache=127.0.0.1:6380 +\S+:2.*redis-password +\(set\).*valid: a gateway with 1 listener`)
	run(t, "", "config check --skip-files --json --name web "+path, exitDone, `"gateway": true.*"value": "web"`)
	run(t, "", "config check --port 1 "+path, exitUsage, "--port is for a node")
	run(t, "", "config check "+path, exitFailed, `g.yaml:3: cannot read`)
	run(t, "", "gateway --config "+path, exitFailed, `^regent: \S+g.yaml:3: cannot read`)
	run(t, "", "gateway --log-format json --config "+path, exitFailed, `^\{.*"the gateway cannot run".*cannot read[^\n]*\}\n$`)
	run(t, "", "serve --config "+path, exitFailed, "g.yaml:2: listen is a setting of .regent gateway")
}

func TestMovingThePortOfASentinelConfNamesThePeerPort(t *testing.T) {
	check := "config check " + lab.Replace(t, filepath.Join(t.TempDir(), "sentinel.conf"),
		"sentinel monitor g 127.0.0.1 1 2\nsentinel known-sentinel g 127.0.0.2 26379 id\n")
	run(t, "", check+" --port 26479", exitDone, "give --peer-port 28379")
	for _, flags := range []string{"", " --port 26479 --peer-port 28379", " --port 26479 --join 127.0.0.2"} {
		if out := run(t, "", check+flags, exitDone, "valid"); strings.Contains(out, "give --peer-port") {
			t.Errorf("with%s: %s", flags, out)
		}
	}
}

// Flags are folded to the terminal's width, and the rest is not.
func TestHelpFitsEightyColumns(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		help := run(t, "", strings.Replace(cmd.CommandPath(), "regent", "help", 1), exitDone, "Usage:\n  "+cmd.CommandPath())
		prose, _, _ := strings.Cut(help, "Flags:")
		for line := range strings.SplitSeq(prose, "\n") {
			if len(line) > 80 {
				t.Errorf("%s: %s", cmd.CommandPath(), line)
			}
		}
		for _, sub := range cmd.Commands() {
			if cmd.Name() != "completion" {
				visit(sub)
			}
		}
	}
	visit(new(app).rootCommand())
}

func TestVersionAndCompletion(t *testing.T) {
	run(t, "", "version", exitDone, `^regent 1\.2\.3 `)
	run(t, "", "--version", exitDone, `^regent 1\.2\.3\n$`)
	run(t, "", "completion bash", exitDone, `__start_regent`)
	run(t, "", script(t, `{"groups": [{"name": "cache"}]}`).env+" __complete failover c", exitDone, "^cache\n")
	run(t, "", script(t, `{"instances": [{"addr": "h:1"}]}`).env+" __complete failover g --to h", exitDone, "^h:1\n")
}

func TestManualNamesEveryCommand(t *testing.T) {
	manual, err := os.ReadFile("../../../../docs/cli.md")
	if err != nil {
		t.Fatal(err)
	}
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		name := strings.TrimPrefix(cmd.CommandPath(), "regent ")
		if (!cmd.HasSubCommands() || name == "completion") && !strings.Contains(string(manual), "`"+name) {
			t.Errorf("docs/cli.md lacks %s", name)
		}
		for _, sub := range cmd.Commands() {
			if name != "completion" {
				visit(sub)
			}
		}
	}
	visit(new(app).rootCommand())
}
