package e2e

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

func secretFile(t *testing.T, text string) string {
	return lab.Replace(t, filepath.Join(t.TempDir(), "secret"), text+"\n")
}

func clientWith(t *testing.T, n *lab.Node, token string, config *tls.Config) *api.Client {
	client, err := api.NewClient(api.ClientConfig{Addrs: []string{n.HTTPAddr}, Token: token, TLS: config, Timeout: lab.Patience})
	if err != nil {
		t.Fatal(err)
	}
	return client
}

// rightsOf tries a look-up and a change on both ports, and returns "r" and "w" for each that works.
func rightsOf(t *testing.T, n *lab.Node, token string) string {
	client := clientWith(t, n, token, nil)
	conn, err := lab.Dial(n.SentinelAddr, lab.Patience)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, _ = conn.Do("AUTH", token)
	mark := func(right string) func(any, error) string {
		return func(_ any, err error) string { return map[bool]string{true: right, false: "-"}[err == nil] }
	}
	return mark("r")(client.Master(t.Context(), "g", api.MasterQuery{})) +
		mark("w")(client.SetGroup(t.Context(), "g", api.SettingsPatch{ParallelSyncs: new(2)})) + " " +
		mark("r")(conn.MasterAddr("g")) + mark("w")(conn.Do("SENTINEL", "SET", "g", "parallel-syncs", "3"))
}

func TestTokensGuardBothPortsAndRotate(t *testing.T) {
	t.Parallel()
	admin, password := secretFile(t, "admin-1"), secretFile(t, "reader-1")
	cluster := lab.NewCluster(t, 1, lab.Secret("the-cluster-secret"), lab.Flags("--admin-token-file", admin, "--client-password-file", password))
	node := cluster.Nodes[0]
	node.Start()
	master := lab.StartRedis(t)
	lab.Eventually(t, "the group", func() error {
		_, _, err := clientWith(t, node, "admin-1", nil).AddGroup(t.Context(), "g", api.GroupSpec{Addr: master.Addr})
		return err
	})
	const all, read, none = "rw rw", "r- r-", "-- --"
	expect := func(when string, rights map[string]string) {
		lab.Eventually(t, "the rights "+when, func() error {
			for token, want := range rights {
				if got := rightsOf(t, node, token); got != want {
					return fmt.Errorf("%q has %s, want %s", token, got, want)
				}
			}
			return nil
		})
	}
	expect("at first", map[string]string{"admin-1": all, "reader-1": read, "": none, "admin-2": none, "the-cluster-secret": none})
	lab.Replace(t, admin, "admin-2\nadmin-1\n")
	lab.Replace(t, password, "reader-2\n")
	expect("during a rotation", map[string]string{"admin-1": all, "admin-2": all, "reader-2": read, "reader-1": none})
	lab.Replace(t, admin, "admin-2\n")
	expect("after it", map[string]string{"admin-1": none, "admin-2": all})
	lab.Replace(t, admin, "")
	lab.Eventually(t, "a warning of the empty file", func() error {
		if got := rightsOf(t, node, "") + rightsOf(t, node, "admin-2"); got != none+all {
			t.Fatalf("with an empty file the rights are %s", got)
		}
		if !strings.Contains(node.Log(), "cannot reload") {
			return errors.New("there is none")
		}
		return nil
	})
}

func TestClientPortsRequireCertificatesAndReloadTheirs(t *testing.T) {
	t.Parallel()
	ca := lab.NewCA(t)
	served, client := ca.Issue("first"), ca.Issue("client")
	var flags []string
	for _, port := range []string{"--http", "--sentinel"} {
		flags = append(flags, port+"-tls-cert-file", served.CertFile, port+"-tls-key-file", served.KeyFile, port+"-tls-client-ca-file", ca.File)
	}
	node := lab.NewCluster(t, 1, lab.Flags(flags...)).Nodes[0]
	node.Start()
	// answer returns the name in the certificate of each port that answers.
	answer := func(config *tls.Config) (names string) {
		for addr, request := range map[string]string{node.HTTPAddr: "GET /healthz HTTP/1.0\r\n\r\n", node.SentinelAddr: "PING\r\n"} {
			conn, err := tls.Dial("tcp", addr, config)
			if err != nil {
				continue
			}
			_ = conn.SetDeadline(time.Now().Add(lab.Patience))
			_, _ = io.WriteString(conn, request)
			if _, err := conn.Read(make([]byte, 1)); err == nil {
				names += conn.ConnectionState().PeerCertificates[0].Subject.CommonName + " "
			}
			conn.Close()
		}
		return names
	}
	bothShow := func(name string) {
		lab.Eventually(t, "both ports to show "+name, func() error {
			if got := answer(ca.ClientConfig(client)); got != name+" "+name+" " {
				return fmt.Errorf("they show %q", got)
			}
			return nil
		})
	}
	bothShow("first")
	if got := answer(ca.ClientConfig()) + answer(ca.ClientConfig(lab.NewCA(t).Issue("stranger"))); got != "" {
		t.Errorf("a client without a trusted certificate was answered by %q", got)
	}
	next := ca.Issue("second")
	lab.ReplaceWith(t, served.CertFile, next.CertFile)
	lab.ReplaceWith(t, served.KeyFile, next.KeyFile)
	bothShow("second")

	env := []string{"REGENT_ADDR=https://" + node.HTTPAddr, "REGENT_CA_FILE=" + ca.File, "REGENT_CERT_FILE=" + client.CertFile, "REGENT_KEY_FILE=" + client.KeyFile}
	if result := lab.Run(t, env, "cluster", "members"); !strings.Contains(result.Stdout, node.Name) {
		t.Errorf("the command over TLS: %s", result)
	}
}

func TestNoSecretIsShownOrLeftReadable(t *testing.T) {
	t.Parallel()
	const mark = "s3cr3t"
	redis := lab.StartGroup(t, 1, lab.Password("redis-"+mark), lab.Config("rename-command CONFIG config-"+mark))
	cluster := lab.StartCluster(t, 3, lab.Secret("the-cluster-"+mark), lab.Env("REGENT_CLIENT_PASSWORD=reader-"+mark), lab.Flags("--log-level", "debug"))
	cluster.AddGroup("g", redis, api.SettingsPatch{Password: new("redis-" + mark), RenameCommands: map[string]string{"CONFIG": "config-" + mark}})
	node := cluster.Followers()[0]
	shown := map[string]string{}

	_, _, err := node.Client.AddGroup(t.Context(), "other", api.GroupSpec{Addr: redis.Master.Addr, SettingsPatch: api.SettingsPatch{Password: new("wrong-" + mark)}})
	shown["a wrong Redis password"] = fmt.Sprint(err)
	_, err = clientWith(t, node, "wrong-"+mark, nil).Groups(t.Context())
	shown["a wrong token"] = fmt.Sprint(err)
	for _, command := range []string{"failover g", "status", "doctor", "verify g", "events", "history", "group list --json"} {
		shown[command] = cluster.CLI(strings.Fields(command)...).String()
	}
	cluster.NewMaster("g", redis.Master.Addr)
	for _, path := range []string{"/v1/groups", "/v1/history", "/v1/doctor", "/v1/cluster", "/v1/events?follow=false", "/metrics"} {
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+node.HTTPAddr+path, nil)
		req.Header.Set("Authorization", "Bearer the-cluster-"+mark)
		resp, err := http.DefaultClient.Do(req)
		if err != nil || resp.StatusCode != http.StatusOK {
			t.Fatalf("%s: %v, %v", path, resp, err)
		}
		body, _ := io.ReadAll(resp.Body)
		resp.Body.Close()
		shown[path] = string(body)
	}
	conn, err := lab.Dial(node.SentinelAddr, lab.Patience)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	for _, command := range []string{
		"AUTH wrong-" + mark, "AUTH the-cluster-" + mark, "SENTINEL SET g auth-pass redis-" + mark,
		"SENTINEL MASTERS", "SENTINEL REPLICAS g", "SENTINEL CONFIG GET *", "CLIENT LIST", "INFO",
	} {
		shown[command] = fmt.Sprint(conn.Do(strings.Fields(command)...))
	}

	backup := filepath.Join(t.TempDir(), "backup")
	cluster.MustCLI("cluster", "backup", backup)
	private := []string{backup}
	for _, n := range cluster.Nodes {
		args, err := exec.Command("ps", "-ww", "-o", "args=", "-p", fmt.Sprint(n.PID())).Output()
		if err != nil {
			t.Fatal(err)
		}
		shown["the arguments of "+n.Name], shown["the log of "+n.Name] = string(args), n.Log()
		private = append(private, n.DataDir)
	}
	for where, text := range shown {
		if at := strings.Index(text, mark); at >= 0 {
			t.Errorf("%s shows a secret: %s", where, text[max(0, at-200):at+len(mark)])
		}
	}
	for _, root := range private {
		err := filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
			if err == nil && info.Mode().Perm()&0o077 != 0 {
				t.Errorf("%s has the mode %s", path, info.Mode())
			}
			return err
		})
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			t.Error(err)
		}
	}
}

// Two nodes at the debug level bring out the lines of the Raft and gossip libraries too.
func TestJSONLogIsOneObjectALine(t *testing.T) {
	t.Parallel()
	const name = `a"}\`
	cluster, redis := lab.StartCluster(t, 2, lab.Flags("--log-format", "json", "--log-level", "debug")), lab.StartGroup(t, 1)
	cluster.AddGroup(name, redis, api.SettingsPatch{})
	redis.Master.Kill()
	cluster.NewMaster(name, redis.Master.Addr)
	for _, n := range cluster.Nodes {
		awaitLogged(t, n, "+switch-master")
	}
	for _, n := range cluster.Nodes {
		n.Stop()
		switched := false
		for line := range strings.Lines(n.Log()) {
			if strings.HasPrefix(line, "--- ") { // The lab's own note of a start or a signal.
				continue
			}
			var entry struct{ Time, Level, Msg, Event, Group string }
			if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Time == "" || entry.Level == "" || entry.Msg == "" {
				t.Errorf("%s logged %q (%v)", n.Name, line, err)
			}
			switched = switched || entry.Event == "+switch-master" && entry.Group == name
		}
		if !switched {
			t.Errorf("%s has no entry for the failover of %s", n.Name, name)
		}
	}
}
