//go:build deploy

package deploy

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"regent/coordinator/api"
	"regent/test/lab"
)

// serveThrough runs a gateway, and wants a write to listen to reach the master, and SIGTERM to end it well.
func serveThrough(t *testing.T, env, args []string, listen, password string, master *lab.Redis, probe *url.URL) {
	t.Helper()
	gateway := lab.StartProcess(t, "gateway", lab.Command(t, env, args...))
	lab.Eventually(t, "the gateway to be ready", func() error {
		_, err := get(&lab.Node{HTTPAddr: probe.Host}, probe.Path, 200)
		return err
	})
	check(t, lab.NewClient(t, listen, password).Set(t.Context(), "k", "v", 0).Err())
	if got := lab.NewClient(t, master.Addr, password).Get(t.Context(), "k"); got.Val() != "v" {
		t.Errorf("the master gives %s", got)
	}
	if code := gateway.Stop(); code != 0 || strings.Contains(gateway.Log(), "has no effect") {
		t.Errorf("it ended with %d:\n%s", code, gateway.Log())
	}
}

// moved replaces each of the first of a pair with the second, and fails if one is not there.
func moved(t *testing.T, text string, pairs ...string) string {
	t.Helper()
	for pair := range slices.Chunk(pairs, 2) {
		if !strings.Contains(text, pair[0]) {
			t.Fatalf("%q is not there to be moved to the test's own address:\n%s", pair[0], text)
		}
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

func TestGatewaysUnitAndSampleServe(t *testing.T) {
	t.Parallel()
	cluster, redis := lab.StartCluster(t, 1), lab.StartGroup(t, 0)
	cluster.AddGroup("cache", redis, api.SettingsPatch{})
	listen, probe := lab.Addr(t), &url.URL{Host: lab.Addr(t), Path: "/readyz"}
	sample := moved(t, read(t, "gateway.yaml"), "cache: 6380", "cache: "+listen, "http: 29379", "http: "+probe.Host)
	command := regexp.MustCompile(`(?m)^ExecStart=/usr/bin/regent (.*)`).FindStringSubmatch(read(t, "systemd/regent-gateway.service"))
	args := mount(t, map[string]string{"/etc/regent/gateway.yaml": sample})(strings.Fields(command[1]))
	serveThrough(t, cluster.CLIEnv(), args, listen, "", redis.Master, probe)
}

func TestComposeGatewayServes(t *testing.T) {
	t.Parallel()
	project := composeProject(t)
	service := project.Services["gateway"]
	var node struct {
		Groups map[string]struct {
			MinAcks int `json:"min-acks"`
		}
	}
	check(t, yaml.Unmarshal([]byte(project.Configs["regent"].Content), &node))
	cluster, redis := lab.StartCluster(t, 1, lab.Secret(someSecret)), lab.StartGroup(t, 1, lab.Password(someSecret))
	for name, group := range node.Groups {
		cluster.AddGroup(name, redis, api.SettingsPatch{MinAcks: &group.MinAcks, Password: new(someSecret)})
	}

	health := service.HealthCheck.Test
	probe, err := url.Parse(health[len(health)-1])
	check(t, err)
	listen, http := lab.Addr(t), lab.Addr(t)
	args := moved(t, strings.Join(service.Command, " "), fmt.Sprint("0.0.0.0:", service.Ports[0].Target), listen, "0.0.0.0:"+probe.Port(), http)
	probe.Host = http
	imageEnv, _ := image(t)
	env := moved(t, strings.Join(slices.Concat(imageEnv, service.Environment.ToMapping().Values()), " "), "regent1,regent2,regent3", cluster.Nodes[0].HTTPAddr)
	serveThrough(t, mount(t, mountsOf(project, service))(strings.Fields(env)), strings.Fields(args), listen, someSecret, redis.Master, probe)
}
