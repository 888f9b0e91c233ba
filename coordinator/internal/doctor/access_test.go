package doctor

import (
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"

	"regent/coordinator/api"
	"regent/raftstore"
	"regent/test/lab"
)

func TestMasterauth(t *testing.T) {
	t.Parallel()
	p := admitWithPassword(t)
	set(p.master, "masterauth", "")
	set(p.replica, "masterauth", "hidden-and-wrong")
	report := p.audit()
	p.apply(finding(t, report, "auth-mismatch", critical, p.master.Addr, "no masterauth, and a password is required by "+p.replica.Addr))
	p.apply(finding(t, report, "auth-mismatch", critical, p.replica.Addr, "rejected by "+p.master.Addr))
	p.isSound()
}

func TestMemberWithoutThePassword(t *testing.T) {
	t.Parallel()
	p := admitWithPassword(t)
	set(p.replica, "requirepass", "", "masterauth", password)
	p.cure("auth-mismatch", critical, p.master.Addr, "for want of any password")

	set(p.replica, "requirepass", "hidden")
	finding(t, p.audit(), "auth-mismatch", critical, p.replica.Addr, "rejects Regent's login")
}

func TestReplicationUser(t *testing.T) {
	t.Parallel()
	p := admitWithPassword(t, lab.Config("masteruser repl", "user repl on >"+password+" +psync +replconf +ping"))
	p.replica.Do("ACL", "SETUSER", "repl", "-psync")
	p.cure("auth-mismatch", critical, p.replica.Addr, "lacks +psync")
}

func TestMissingPermissions(t *testing.T) {
	t.Parallel()
	for name, rules := range map[string]string{"by dry run": "+acl|dryrun", "by a transaction": "+multi"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := admitWithPassword(t, lab.Config("user regent on >"+password+" allchannels +@all"))
			p.access.User = "regent"
			p.replica.Do("ACL", "SETUSER", "regent", "resetchannels", "-@all", "+info", "+config|get", "+function|load", "+fcall_ro", rules)
			// SLAVEOF alone is enough.
			p.master.Do("ACL", "SETUSER", "regent", "-replicaof")
			p.replica.Do("CONFIG", "RESETSTAT")
			report := p.audit()
			f := finding(t, report, "missing-permission", critical, p.replica.Addr, "without REPLICAOF")
			if len(report.Findings) != 1 || strings.Contains(f.Message, "CONFIG SET") {
				t.Errorf("want one finding, with nothing that only min-acks needs: %+v", report.Findings)
			}
			p.apply(f)
			p.isSound()
			if stats := p.replica.Do("INFO", "commandstats").(string); strings.Contains(stats, "replicaof:calls=1") || !strings.Contains(stats, "config|rewrite:calls=1,") {
				t.Errorf("something other than the fix was executed:\n%s", stats)
			}
		})
	}
}

func TestWhatCannotBeAskedIsUnchecked(t *testing.T) {
	t.Parallel()
	p := admitWithPassword(t, lab.Config("user regent on >"+password+" +info"))
	p.access.User = "regent"
	p.master.Do("ACL", "SETUSER", "regent", "-info")
	p.group.Instances[1].Cannot = map[string]string{"client-kill": "NOPERM this user has no permissions to run the 'client|kill' command"}
	report := p.audit()
	finding(t, report, "missing-permission", critical, p.master.Addr, "may not run INFO")
	finding(t, report, "missing-permission", warning, p.replica.Addr, "client-kill failed")
	for _, check := range []string{"missing-permission", "auth-mismatch", "no-persistence", "writable-replica", "output-buffer-small"} {
		unchecked(t, report, check, p.replica.Addr)
	}
}

func TestRenamedCommands(t *testing.T) {
	t.Parallel()
	p := admit(t, lab.Config("rename-command CONFIG Hidden-Config", `rename-command REPLICAOF ""`, "rename-command SLAVEOF hidden-slaveof"))
	p.access.Renames = map[string]string{"CONFIG": "Hidden-Mistake"}
	report := p.audit()
	f := finding(t, report, "missing-permission", critical, p.master.Addr, "renamed or disabled")
	if !strings.Contains(f.Fix, "regent group set g --rename-commands-from") {
		t.Errorf("the fix is %q", f.Fix)
	}
	unchecked(t, report, "no-persistence", p.master.Addr)

	p.access.Renames = map[string]string{"CONFIG": "Hidden-Config", "SLAVEOF": "hidden-slaveof"}
	p.env = append(p.env, "REDIS_CONFIG_COMMAND=Hidden-Config")
	p.replica.Do("Hidden-Config", "SET", "replica-read-only", "no")
	p.cure("writable-replica", warning, p.replica.Addr, "")
}

// fromAfar returns an address through which r sees its clients come from 127.0.0.2, which protected
// mode takes for another host.
func fromAfar(t *testing.T, r *lab.Redis) string {
	listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.2:", r.Port))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}
	go func() {
		for {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			out, err := dialer.Dial("tcp", r.Addr)
			if err != nil {
				in.Close()
				continue
			}
			go func() { _, _ = io.Copy(out, in); out.Close() }()
			go func() { _, _ = io.Copy(in, out); _ = in.(*net.TCPConn).CloseWrite() }()
		}
	}()
	return listener.Addr().String()
}

func TestProtectedMode(t *testing.T) {
	t.Parallel()
	if lab.RedisAtLeast(7, 2) {
		t.Skip("from 7.2 on every loopback address is local to Redis, so no test client is turned away")
	}
	r := lab.StartRedis(t, sound, lab.Config("protected-mode yes"))
	addr := fromAfar(t, r)
	report, err := AuditServer(t.Context(), addr, raftstore.Access{})
	if err != nil {
		t.Fatal(err)
	}
	f := finding(t, report, "unreachable-address", critical, addr, "protected mode")
	(&fixture{t: t, env: []string{"REDIS_PASSWORD=" + password}}).apply(f)
	report, err = AuditServer(t.Context(), addr, raftstore.Access{Password: password})
	if err != nil || slices.ContainsFunc(report.Findings, func(f api.Finding) bool { return f.Severity != note }) {
		t.Errorf("after the fix: %+v, %v", report, err)
	}
}

func TestBindShutsOutACoordinator(t *testing.T) {
	t.Parallel()
	p := admit(t)
	p.cluster.Nodes[2].PeerAddr = "n3.example:28379" // never dialled
	p.env = append(p.env, "HOST_IP=127.0.0.2")
	p.apply(finding(t, p.audit(), "unreachable-address", warning, p.master.Addr, "shuts out n3.example:28379"))
	added := fmt.Sprint("127.0.0.2:", p.master.Port)
	if err := lab.NewClient(t, added, password).Ping(t.Context()).Err(); err != nil {
		t.Errorf("the fix did not open the interface: %v", err)
	}
	if err := lab.NewClient(t, added, "").Ping(t.Context()).Err(); !isBadLogin(err) {
		t.Errorf("the fix left the server open: %v", err)
	}
}

func TestAnnouncedAddresses(t *testing.T) {
	t.Parallel()
	p := admit(t)
	set(p.master, "replica-announce-port", fmt.Sprint(p.replica.Port))
	set(p.replica, "replica-announce-port", fmt.Sprint(lab.Port(t)))
	report := p.audit()
	p.apply(finding(t, report, "unreachable-address", warning, p.master.Addr, "another server answers"))
	p.apply(finding(t, report, "unreachable-address", warning, p.replica.Addr, "gets no answer"))
	p.isSound()
}

func TestListedReplicaThatCannotBeReached(t *testing.T) {
	t.Parallel()
	p := admit(t)
	nowhere := lab.Port(t)
	r := lab.StartRedis(t, lab.ReplicaOf(p.master.Addr), lab.Config(fmt.Sprint("replica-announce-port ", nowhere)))
	listed := func(port int) {
		lab.Eventually(t, "the replica", func() error {
			if text := p.master.Do("INFO", "replication").(string); !strings.Contains(text, fmt.Sprintf("port=%d,state=online", port)) {
				return fmt.Errorf("the master has %s", text)
			}
			return nil
		})
	}
	listed(nowhere)
	p.env = append(p.env, "HOST_IP=127.0.0.2", fmt.Sprint("REDIS_PORT=", r.Port))
	p.apply(finding(t, p.audit(), "unreachable-address", critical, fmt.Sprint("127.0.0.1:", nowhere), "lists an online replica"))
	r.Do("CLIENT", "KILL", "TYPE", "master")
	listed(r.Port)
	p.isSound()
}
