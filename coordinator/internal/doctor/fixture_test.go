package doctor

import (
	"encoding/json"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"regent/coordinator/api"
	"regent/raftstore"
	"regent/test/lab"
)

const password = "hunter2"

// sound is a configuration on which the doctor has nothing to say.
var sound = lab.Config("save 3600 1", "repl-diskless-sync yes", "repl-diskless-sync-delay 2", "replica-serve-stale-data no")

// fixture is a real master and replica, with the status that a node would have of them.
type fixture struct {
	t               *testing.T
	master, replica *lab.Redis
	group           *api.Group
	cluster         api.Cluster
	access          raftstore.Access
	// env is the shell's, when a fix is applied.
	env []string
}

func admit(t *testing.T, options ...lab.RedisOption) *fixture {
	t.Helper()
	g := lab.StartGroup(t, 1, append([]lab.RedisOption{sound}, options...)...)
	p := &fixture{t: t, master: g.Master, replica: g.Replicas[0], env: []string{"REDIS_PASSWORD=" + password}}
	p.group = &api.Group{Name: "g", Master: p.master.Addr, Quorum: 2, Instances: []api.Instance{
		{Addr: p.master.Addr, State: "ok", Proven: true},
		{Addr: p.replica.Addr, State: "ok", Proven: true, Promotable: true, Upstream: p.master.Addr},
	}}
	p.cluster.Leader = "n1"
	for _, name := range []string{"n1", "n2", "n3"} {
		p.cluster.Nodes = append(p.cluster.Nodes, api.Node{Name: name, Voter: true, Alive: true, PeerAddr: "127.0.0.1:1"})
	}
	return p
}

func admitWithPassword(t *testing.T, options ...lab.RedisOption) *fixture {
	t.Helper()
	p := admit(t, append(options, lab.Password(password))...)
	p.access.Password = password
	p.env = append(p.env, "REDISCLI_AUTH="+password)
	return p
}

func (p *fixture) audit() api.DoctorReport {
	p.t.Helper()
	report := Audit(p.t.Context(), p.group, p.access, p.cluster)
	text, _ := json.Marshal(report)
	for _, secret := range []string{password, "hidden"} {
		if strings.Contains(strings.ToLower(string(text)), secret) {
			p.t.Errorf("the report shows the secret %q: %s", secret, text)
		}
	}
	return report
}

func (p *fixture) gather() *facts {
	f := &facts{group: p.group, access: p.access, cluster: p.cluster, watched: true}
	f.gather(p.t.Context())
	return f
}

// finding returns the finding of that check and severity on an instance whose message has the text.
func finding(t *testing.T, report api.DoctorReport, check, severity, instance, text string) api.Finding {
	t.Helper()
	i := slices.IndexFunc(report.Findings, func(f api.Finding) bool {
		return f.Check == check && f.Severity == severity && f.Instance == instance && strings.Contains(f.Message, text)
	})
	if i < 0 {
		t.Fatalf("no %s %s on %q with %q in %+v", severity, check, instance, text, report)
	}
	f := report.Findings[i]
	if out, err := exec.Command("sh", "-n", "-c", f.Fix).CombinedOutput(); err != nil || f.Fix == "" {
		t.Fatalf("the fix %q is no shell command: %s", f.Fix, out)
	}
	return f
}

// apply runs a fix as printed.
func (p *fixture) apply(f api.Finding) {
	p.t.Helper()
	cmd := exec.Command("sh", "-c", f.Fix)
	cmd.Env = append(os.Environ(), p.env...)
	out, err := cmd.CombinedOutput()
	if err != nil || strings.Contains(string(out), "ERR") || strings.Contains(string(out), "NOAUTH") {
		p.t.Fatalf("%s: %v\n%s", f.Fix, err, out)
	}
}

// cure finds a fault, applies its fix, and expects that the doctor then has nothing to say.
func (p *fixture) cure(check, severity, instance, text string) {
	p.t.Helper()
	p.apply(finding(p.t, p.audit(), check, severity, instance, text))
	p.isSound()
}

func (p *fixture) isSound() {
	p.t.Helper()
	if report := p.audit(); len(report.Findings)+len(report.Unchecked) > 0 {
		p.t.Fatalf("want an empty report, got %+v", report)
	}
}

func unchecked(t *testing.T, report api.DoctorReport, check, instance string) {
	t.Helper()
	if !slices.ContainsFunc(report.Unchecked, func(u api.Unchecked) bool { return u.Check == check && u.Instance == instance && u.Reason != "" }) {
		t.Errorf("%s is not unchecked on %s: %+v", check, instance, report.Unchecked)
	}
}

func set(r *lab.Redis, pairs ...string) {
	for pair := range slices.Chunk(pairs, 2) {
		r.Do("CONFIG", "SET", pair[0], pair[1])
	}
}
