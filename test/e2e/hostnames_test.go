//go:build chaos && linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// names is a hosts file that some processes see in place of the machine's. That takes a mount namespace,
// which not every system gives to every user, so make chaos runs this file and make test does not.
type names struct {
	t   *testing.T
	dir string
}

func (n names) write(file, text string) {
	n.t.Helper()
	// A bind mount holds on to the file itself, so it is rewritten in place.
	if err := os.WriteFile(filepath.Join(n.dir, file), []byte(text+"\n"), 0o600); err != nil {
		n.t.Fatal(err)
	}
}

// host is an address at which a process resolves names through the file alone, and never asks DNS.
func (n names) host(ip string) lab.Host {
	n.write("nsswitch.conf", "hosts: files")
	const script = `mount --bind "$0/hosts" /etc/hosts && mount --bind "$0/nsswitch.conf" /etc/nsswitch.conf && exec "$@"`
	return lab.Host{IP: ip, Enter: []string{"unshare", "--map-root-user", "--mount", "sh", "-c", script, n.dir}}
}

func TestHostNamesAreFollowedToNewAddresses(t *testing.T) {
	t.Parallel()
	n, port := names{t, t.TempDir()}, lab.Port(t)
	publish := func(lines ...string) { n.write("hosts", strings.Join(lines, "\n")) }
	first, second := fmt.Sprint("first.test:", port), fmt.Sprint("second.test:", port)
	start := func(name, ip string, options ...lab.RedisOption) *lab.Redis {
		return lab.StartRedis(t, append(options, lab.OnHost(n.host(ip)), lab.OnPort(port), lab.Config("replica-announce-ip "+name))...)
	}
	publish("127.0.0.2 first.test", "127.0.0.3 second.test")
	master := start("first.test", "127.0.0.2")
	master.Fill(100)
	replica := start("second.test", "127.0.0.3", lab.ReplicaOf(first))
	c := lab.StartCluster(t, 1, lab.OnHosts(n.host("127.0.0.1")))
	c.Define("cache", api.GroupSpec{Addr: first, SettingsPatch: api.SettingsPatch{DownAfter: lab.Duration(time.Second)}})
	c.Healthy("cache", 1)

	t.Log("the replica moves, and keeps its name")
	replica.Kill()
	c.Diagnosed("cache", "replica-down")
	publish("127.0.0.2 first.test", "127.0.0.4 second.test")
	replica = start("second.test", "127.0.0.4", lab.ReplicaOf(first))
	c.Healthy("cache", 1)

	t.Log("the master and its name vanish while the node is down")
	c.Kill()
	master.Kill()
	publish("127.0.0.4 second.test")
	c.Start()
	if got := c.NewMaster("cache", first); got != second {
		t.Fatalf("the master is %s, want %s", got, second)
	}

	t.Log("the old master comes back elsewhere, empty")
	publish("127.0.0.5 first.test", "127.0.0.4 second.test")
	master = start("first.test", "127.0.0.5")
	c.Healthy("cache", 1)
	lab.Eventually(t, "it to follow the new master by name", func() error { return master.Follows(second) })
	master.CatchUp(replica)
	if err := hasKeys(master, 100); err != nil {
		t.Error(err)
	}
}
