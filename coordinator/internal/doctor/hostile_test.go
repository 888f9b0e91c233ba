package doctor

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestMain(m *testing.M) {
	lab.NoDNS()
	m.Run()
}

// behind puts a stand-in in the place of the fixture's member with that index.
func (p *fixture) behind(index int, answer func(lab.Request) string) string {
	instance := &p.group.Instances[index]
	instance.Addr = lab.StartStandIn(p.t, instance.Addr, answer)
	p.group.Master = p.group.Instances[0].Addr
	return instance.Addr
}

func TestDualChannelReplicationNeedsSync(t *testing.T) {
	t.Parallel()
	p := admit(t)
	var enabled [2]atomic.Bool
	for i, r := range []*lab.Redis{p.master, p.replica} {
		r.Do("ACL", "SETUSER", "copier", "on", ">"+password, "+psync", "+replconf", "+ping")
		set(r, "masteruser", "copier", "masterauth", password)
		p.behind(i, func(req lab.Request) string {
			reply := req.Relay()
			if req.Is("config get *") && enabled[i].Load() {
				reply.Items = append(reply.Items, lab.Reply{Kind: '$', Text: "dual-channel-replication-enabled"}, lab.Reply{Kind: '$', Text: "yes"})
			}
			return reply.Encode()
		})
	}
	enabled[0].Store(true)
	p.isSound()
	enabled[1].Store(true)
	report := p.audit()
	for _, instance := range p.group.Instances {
		p.apply(finding(t, report, "auth-mismatch", critical, instance.Addr, "lacks +sync"))
	}
	p.isSound()
}

func TestNoValueThatAServerGivesShowsAPassword(t *testing.T) {
	t.Parallel()
	const own = "Zq7xKw93Vb"
	// The first is Regent's password, and the second one that only the server has.
	for _, quoted := range []string{strings.ToUpper(password) + "\x1b[2J\xff", own[:8]} {
		p := admitWithPassword(t)
		p.replica.Do("CONFIG", "SET", "masterauth", own)
		values := regexp.MustCompile(`(?m)^(\w*(version|policy|file|_host|maxmemory)):[^\r]*`)
		for i := range p.group.Instances {
			p.behind(i, func(req lab.Request) string {
				reply := req.Relay()
				switch {
				case req.Is("info"):
					reply.Text = values.ReplaceAllString(reply.Text, fmt.Sprint("$1:", quoted, i))
					reply.Text = strings.ReplaceAll(reply.Text, "ip=127.0.0.1", "ip="+quoted[:7])
				case req.Is("config get"):
					for pair := range slices.Chunk(reply.Items, 2) {
						if pair[0].Text != "masterauth" {
							pair[1].Text = quoted
						}
					}
				case req.Is("auth"):
					return "-ERR " + quoted + "\r\n"
				}
				return reply.Encode()
			})
		}
		text, _ := json.Marshal(p.audit())
		if !strings.Contains(string(text), "[redacted]") || regexp.MustCompile(`(?i)`+own[:6]+`|\\u001b|\\ufffd`).Match(text) {
			t.Errorf("the report is %s", text)
		}
	}
}

func TestHostileServersCannotSwellAnAudit(t *testing.T) {
	t.Parallel()
	p := admit(t)
	absurd := lab.StartStandIn(t, "", func(lab.Request) string { return "$9000000000000000000\r\n" })
	p.group.Instances = append(p.group.Instances, api.Instance{Addr: absurd})
	var listed strings.Builder
	_, port, _ := strings.Cut(lab.Addr(t), ":")
	for i := range 5000 {
		fmt.Fprintf(&listed, "slave%d:ip=127.0.%d.%d,port=%s,state=online\r\nfield%[1]d:%0100[1]d\r\n", i, i/250, 1+i%250, port)
	}
	p.behind(0, func(req lab.Request) string {
		reply := req.Relay()
		if req.Is("info") {
			reply.Text += listed.String()
		}
		return reply.Encode()
	})
	f := p.gather()
	if len(f.aliases) != maxAliases || len(f.servers[0].Info) > 2000 {
		t.Errorf("%d addresses were dialled, and %d fields kept", len(f.aliases), len(f.servers[0].Info))
	}
	report := runChecks(f)
	finding(t, report, "unreachable-address", warning, absurd, "not RESP2")
	short := Shorten(report, 2000)
	if last := short.Unchecked[len(short.Unchecked)-1]; Size(short) > 2500 || short.Findings[0] != report.Findings[0] || !strings.Contains(last.Reason, "left out") {
		t.Errorf("shortened, it is %+v", short)
	}
}

func TestPanicInACheckEndsOnlyTheAudit(t *testing.T) {
	usual := checks[0].group
	defer func() { checks[0].group = usual }()
	checks[0].group = func(*checkRun) { panic("a test") }
	if report := Audit(t.Context(), &api.Group{Name: "g"}, admit(t).access, api.Cluster{}); len(report.Unchecked) != 1 || !strings.Contains(report.Unchecked[0].Reason, "a bug") {
		t.Errorf("got %+v", report)
	}
}
