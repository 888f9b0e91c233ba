package e2e

import (
	"crypto/tls"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"regent/coordinator/api"
	"regent/test/lab"
)

func TestGatewayRefusesSettingsThatCannotWork(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1, lab.Config("user mute on >pw +ping +info")), api.SettingsPatch{}, lab.Secret("a secret of some length, as is wise"))
	refuses := func(group, saying string, flags ...string) {
		t.Helper()
		gateway := w.NewGateway(group, lab.Host{}, flags...)
		gateway.Env = append(gateway.Env, "REGENT_REDIS_PASSWORD=pw")
		if gateway.Launch(); gateway.Wait() != 1 || !strings.Contains(gateway.Log(), saying) {
			t.Errorf("with %q it does not fail saying %q:\n%s", flags, saying, gateway.Log())
		}
	}
	refuses("cash", `there is no group "cash"`)
	refuses("cache", "the token is not", "--token-file", lab.Replace(t, filepath.Join(t.TempDir(), "token"), "wrong"), "--redis-user", "mute")
	refuses("cache", "regent group set cache --min-acks 1", "--durable")
	refuses("cache", "it refuses the gateway's own login", "--redis-user", "nobody")
	w.MustCLI("group", "set", "cache", "--min-acks", "1")
	refuses("cache", "may not run its PUBLISH", "--durable", "--redis-user", "mute")

	// It ends at its first contact with Redis, and passes nothing on before that.
	result := lab.Run(t, w.CLIEnv(), "gateway", "--listen", fmt.Sprint("cache=0.0.0.0:", lab.Port(t)))
	cliSays(t, result, 1, "asks for no password.*--allow-unprotected")
}

// The gateway's user has the rules that docs/gateway.md gives.
func TestGatewayOverTLSWithTheLeastACL(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	served, shown := ca.Issue("server"), ca.Issue("client")
	start := func(options ...lab.RedisOption) string {
		port := lab.Port(t)
		lab.StartRedis(t, append(options, lab.Password("default"), lab.Config(fmt.Sprint("tls-port ", port), "tls-replication yes",
			"tls-cert-file "+served.CertFile, "tls-key-file "+served.KeyFile, "tls-ca-cert-file "+ca.File,
			"user gateway on >own resetchannels &__regent__:barrier -@all +ping +info +publish +wait +client|unblock +script|load +command"))...)
		return fmt.Sprint("127.0.0.1:", port)
	}
	master := start()
	start(lab.ReplicaOf(master))
	cluster := lab.StartCluster(t, 1)
	cluster.Define("g", api.GroupSpec{Addr: master, SettingsPatch: api.SettingsPatch{
		TLS: new(true), TLSCAFile: &ca.File, TLSCertFile: &shown.CertFile, TLSKeyFile: &shown.KeyFile, Password: new("default"), MinAcks: new(1),
	}})
	cluster.Healthy("g", 1)
	gateway := cluster.StartGateway("g", append(patientGateway, "--durable",
		"--tls-cert-file", served.CertFile, "--tls-key-file", served.KeyFile, "--tls-client-ca-file", ca.File,
		"--redis-user", "gateway", "--redis-password-file", lab.Replace(t, filepath.Join(t.TempDir(), "password"), "own\n"),
		"--redis-tls-ca-file", ca.File, "--redis-tls-cert-file", shown.CertFile, "--redis-tls-key-file", shown.KeyFile)...)
	dial := func(present ...lab.Certificate) *lab.Wire {
		conn, err := tls.Dial("tcp", gateway.Addr, ca.ClientConfig(present...))
		if err != nil {
			t.Fatal(err)
		}
		return lab.NewWire(t, conn)
	}
	if _, err := dial().TryNext(); err == nil || !strings.Contains(err.Error(), "certificate required") {
		t.Errorf("a client without a certificate gets %v", err)
	}
	stranger := dial(shown)
	stranger.Send("*2\r\n$3\r\nGET\r\n$20000\r\n")
	expectNext(t, stranger, "-ERR Protocol error: unauthenticated bulk length")
	stranger.ExpectClosed()

	client, worker := dial(shown), dial(shown)
	client.Expect("PUBLISH __regent__:barrier x", "-NOAUTH")
	client.Expect("AUTH default", "+OK")
	worker.Expect("AUTH default", "+OK")
	worker.Send("BLPOP jobs 0\r\n")
	large := strings.Repeat("0123456789", 300_000)
	client.Send(lab.Encode("SET", "large", large))
	expectNext(t, client, "+OK")
	sha := client.Do(`SCRIPT LOAD "return 7"`).Text

	cluster.MustCLI("failover", "g")
	if got := client.Do("GET large").Text; got != large {
		t.Errorf("the value came back with %d bytes", len(got))
	}
	client.Expect("EVALSHA "+sha+" 0", ":7")
	client.Expect("RPUSH jobs one", ":1")
	expectNext(t, worker, "*[$jobs $one]")
	client.Expect("WAIT 1 0", ":1")
	client.Expect("ACL LOG", "*[]")
}
