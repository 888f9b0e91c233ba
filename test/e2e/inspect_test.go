package e2e

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"regent/coordinator/api"
	"regent/test/lab"
)

// reportOf decodes what a command printed with --json, after checking its exit status.
func reportOf[Report any](t *testing.T, result lab.Result, code int) Report {
	t.Helper()
	return cliJSON[Report](t, cliSays(t, result, code, ""))
}

func TestDoctorThroughTheBinary(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 1, lab.Config("save 3600 1", "replica-serve-stale-data no", "repl-diskless-sync-delay 2"))
	c := lab.StartCluster(t, 3, lab.Secret("a-secret-of-some-length"))
	c.AddGroup("g", g, api.SettingsPatch{})
	if report := reportOf[api.DoctorReport](t, c.Followers()[0].CLI("doctor", "--json"), 0); len(report.Findings)+len(report.Unchecked) > 0 {
		t.Errorf("on a sound group: %+v", report)
	}

	g.Replicas[0].Do("CONFIG", "SET", "replica-read-only", "no")
	g.Replicas[0].Do("CONFIG", "SET", "replica-serve-stale-data", "yes")
	result := c.CLI("doctor", "g")
	_, fix, _ := strings.Cut(result.Stdout, "fix:")
	fix, _, _ = strings.Cut(fix, "\n")
	if result.Code != 1 || !strings.Contains(result.Stdout, "writable-replica") || exec.Command("sh", "-c", fix).Run() != nil {
		t.Fatalf("want exit status 1 and a fix that runs: %s", result)
	}
	report := reportOf[api.DoctorReport](t, c.CLI("doctor", "g", "--json"), 0)
	if f := report.Findings; len(f) != 1 || f[0].Check != "serves-stale-data" || f[0].Group != "g" || f[0].Instance != g.Replicas[0].Addr {
		t.Errorf("want only the note to remain, got %+v", f)
	}
}

func TestDoctorOnAnUnwatchedClusterNode(t *testing.T) {
	t.Parallel()
	r := lab.StartRedis(t, lab.Config("cluster-enabled yes", "cluster-node-timeout 2000", fmt.Sprint("cluster-port ", lab.Port(t))))
	report := reportOf[api.DoctorReport](t, lab.Run(t, []string{"REGENT_ADDR=" + lab.Addr(t)}, "doctor", "--redis", r.Addr, "--json"), 1)
	for _, text := range []string{"fails over by itself", "cluster-node-timeout is 2000"} {
		if !slices.ContainsFunc(report.Findings, func(f api.Finding) bool { return f.Check == "cluster-mode" && strings.Contains(f.Message, text) }) {
			t.Errorf("no finding says %q: %+v", text, report)
		}
	}
	r.Kill()
	cliSays(t, lab.Run(t, nil, "doctor", "--redis", r.Addr), 1, `^regent: cannot audit [^\n]*refused[^\n]*\n$`)
}

func TestVerifyThroughTheBinary(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 2, lab.Config("replica-read-only no"))
	g.Master.Fill(500)
	c := lab.StartCluster(t, 1)
	c.AddGroup("g", g, api.SettingsPatch{})
	lab.StartWriter(t, lab.WriterConfig{Lookup: lab.Always(g.Master.Addr)}).Progress(1)
	if report := reportOf[api.VerifyReport](t, c.CLI("verify", "g", "--json"), 0); report.Keys != 501 || len(report.Replicas) != 2 {
		t.Errorf("on a healthy group under writes: %+v", report)
	}

	bad := g.Replicas[1]
	bad.Do("DEL", "key:7")
	bad.Do("SET", "\x1b[2J\xff", "v")
	if result := c.CLI("verify", "g"); result.Code != 1 || !strings.Contains(result.Stdout, `\x1b[2J\xff`) || strings.Contains(result.Stdout, "\x1b") {
		t.Errorf("want exit status 1 and the key escaped: %s", result)
	}
	report := reportOf[api.VerifyReport](t, c.CLI("verify", "g", "--match", "key:?", "--json"), 1)
	if d := report.Differences; report.Keys != 10 || len(d) != 1 || d[0].Instance != bad.Addr || d[0].Key != "key:7" || d[0].Kind != "missing" {
		t.Errorf("with --match: %+v", report)
	}
	if report := reportOf[api.VerifyReport](t, c.CLI("verify", "g", "--match", "key:1*", "--sample", "5", "--json"), 0); report.Keys != 5 {
		t.Errorf("with --sample: %+v", report)
	}

	bad.Kill()
	if result := c.CLI("verify", "g"); result.Code != 1 || !strings.Contains(result.Stdout, "Not checked") {
		t.Errorf("a replica that is down must not pass: %s", result)
	}
}
