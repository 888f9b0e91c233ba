package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// documentedACL returns the rules that the pattern's one group finds in the manual.
func documentedACL(t *testing.T, pattern string) string {
	page, err := os.ReadFile(filepath.Join(lab.Root(t), "docs", "security.md"))
	if err != nil {
		t.Fatal(err)
	}
	match := regexp.MustCompile(pattern).FindSubmatch(page)
	if match == nil {
		t.Fatalf("docs/security.md has nothing like %s", pattern)
	}
	return strings.ReplaceAll(string(match[1]), `\|`, "|")
}

func setRegentUser(redis *lab.Group, rules string) {
	args := []any{"ACL", "SETUSER", "regent"}
	for rule := range strings.FieldsSeq(rules) {
		args = append(args, rule)
	}
	for _, server := range redis.All() {
		server.Do(args...)
	}
}

func TestTheDocumentedACLIsEnough(t *testing.T) {
	t.Parallel()
	least := documentedACL(t, `(?m)^ACL SETUSER regent (.*)`)
	cluster, redis := lab.StartCluster(t, 1), lab.StartGroup(t, 2, lab.Password("owner"), lab.Config("user regent "+least))
	cluster.AddGroup("g", redis, api.SettingsPatch{User: new("regent"), Password: new("PASSWORD")})
	nothingWasDenied := func(during string) {
		t.Helper()
		for _, server := range redis.All() {
			if denials := fmt.Sprint(server.Do("ACL", "LOG")); denials != "[]" {
				t.Fatalf("during %s, %s denied: %s", during, server.Addr, denials)
			}
		}
	}
	grant := func(feature string) {
		setRegentUser(redis, "reset "+least+" "+documentedACL(t, "(?m)^\\| `"+feature+"` \\| `(.*)` \\|$"))
	}

	redis.Master.Kill()
	cluster.NewMaster("g", redis.Master.Addr)
	redis.Master.Start()
	cluster.Healthy("g", 2)
	cluster.MustCLI("failover", "g", "--to", redis.Master.Addr)
	cluster.Healthy("g", 2)
	nothingWasDenied("a failover and a switchover")

	grant("verify")
	if lab.RedisAtLeast(7, 2) {
		setRegentUser(redis, "+client|no-touch")
	}
	for _, command := range [][]any{
		{"SET", "s", "v", "EX", 1000}, {"RPUSH", "l", "v"}, {"SADD", "t", "v"}, {"HSET", "h", "f", "v"}, {"ZADD", "z", 1, "v"},
		{"XADD", "x", "*", "f", "v"}, {"PFADD", "p", "v"}, {"COPY", "s", "s", "DB", 3},
	} {
		redis.Master.Do(command...)
	}
	if out := cluster.MustCLI("verify", "g", "--json"); !regexp.MustCompile(`"keys": ?8,`).MatchString(out) {
		t.Errorf("verify did not compare 8 keys: %s", out)
	}
	nothingWasDenied("verify")

	grant("doctor")
	if out := cluster.CLI("doctor", "--json").Stdout; !strings.Contains(out, "no-persistence") || strings.Contains(out, "missing-permission") || strings.Contains(out, "no-stamp") {
		t.Errorf("doctor says: %s", out)
	}
	nothingWasDenied("doctor")

	grant("min-acks")
	cluster.MustCLI("group", "set", "g", "--min-acks", "1")
	lab.Eventually(t, "min-acks to be enforced", func() error {
		if got := fmt.Sprint(redis.Master.Do("CONFIG", "GET", "min-replicas-to-write")); !strings.Contains(got, "1") {
			return fmt.Errorf("the master has %s", got)
		}
		return nil
	})
	nothingWasDenied("min-acks")
}

// staysInEpoch watches for several times down-after, which the callers set to a second.
func staysInEpoch(t *testing.T, cluster *lab.Cluster, epoch uint64, allowDenied bool) {
	t.Helper()
	lab.Consistently(t, 3*time.Second, "no failover", func() error {
		_, err := cluster.Check("g", func(g api.Group) error {
			if g.Epoch != epoch || g.Failover != nil || (!allowDenied && g.Instances[0].State == "denied") {
				return fmt.Errorf("want epoch %d undisturbed", epoch)
			}
			return nil
		})
		return err
	})
}

func TestRotatingARedisPasswordCausesNoFailover(t *testing.T) {
	t.Parallel()
	cluster, redis := lab.StartCluster(t, 1), lab.StartGroup(t, 1, lab.Password("owner"), lab.Config("user regent on >first &* +@all"))
	file := secretFile(t, "first")
	epoch := cluster.AddGroup("g", redis, api.SettingsPatch{User: new("regent"), PasswordFile: &file, DownAfter: lab.Duration(time.Second)}).Epoch
	forceLogins := func() {
		for _, server := range redis.All() {
			server.Do("CLIENT", "KILL", "USER", "regent")
		}
	}

	setRegentUser(redis, ">second")
	lab.Replace(t, file, "second\n")
	setRegentUser(redis, "<first")
	forceLogins()
	staysInEpoch(t, cluster, epoch, false)

	// The wrong order: the servers change before the file does.
	setRegentUser(redis, "resetpass >third")
	forceLogins()
	cluster.Diagnosed("g", "access-denied")
	staysInEpoch(t, cluster, epoch, true)
	lab.Replace(t, file, "third\n")
	cluster.Healthy("g", 1)
}

func TestFailoverOverTLSWithAClientCertificate(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	served, client := ca.Issue("redis"), ca.Issue("regent")
	// Regent and replication use the TLS ports, and only the test uses the plain ones.
	start := func(options ...lab.RedisOption) (*lab.Redis, string) {
		port := lab.Port(t)
		return lab.StartRedis(t, append(options, lab.Config(fmt.Sprint("tls-port ", port), "tls-replication yes", "tls-auth-clients yes",
			"tls-cert-file "+served.CertFile, "tls-key-file "+served.KeyFile, "tls-ca-cert-file "+ca.File))...), fmt.Sprint("127.0.0.1:", port)
	}
	master, masterAddr := start()
	replica, replicaAddr := start(lab.ReplicaOf(masterAddr))
	cluster := lab.StartCluster(t, 1)
	cluster.Define("g", api.GroupSpec{Addr: masterAddr, SettingsPatch: api.SettingsPatch{
		TLS: new(true), TLSCAFile: &ca.File, TLSCertFile: &client.CertFile, TLSKeyFile: &client.KeyFile, DownAfter: lab.Duration(time.Second),
	}})
	epoch := cluster.Healthy("g", 1).Epoch
	cluster.AddGroup("plain", lab.StartGroup(t, 0), api.SettingsPatch{})
	present := func(c lab.Certificate) {
		lab.ReplaceWith(t, client.CertFile, c.CertFile)
		lab.ReplaceWith(t, client.KeyFile, c.KeyFile)
		master.Do("CLIENT", "KILL", "TYPE", "normal")
	}

	present(lab.NewCA(t).Issue("stranger"))
	cluster.Diagnosed("g", "access-denied")
	staysInEpoch(t, cluster, epoch, true)
	present(ca.Issue("regent, renewed"))
	cluster.Healthy("g", 1)

	master.Kill()
	if got := cluster.NewMaster("g", masterAddr); got != replicaAddr || replica.IsMaster() != nil {
		t.Errorf("the master is %s, want %s", got, replicaAddr)
	}
}
