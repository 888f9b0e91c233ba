//go:build deploy

package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/cli"
	"github.com/compose-spec/compose-go/v2/types"
	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/json"
	"sigs.k8s.io/yaml"

	"regent/test/lab"
)

const someSecret = "0123456789abcdef0123456789abcdef"

func dockerStages(t *testing.T) []instructions.Stage {
	parsed, err := parser.Parse(strings.NewReader(read(t, "Dockerfile")))
	check(t, err)
	stages, _, err := instructions.Parse(parsed.AST, nil)
	check(t, err)
	return stages
}

// image returns the environment and the default arguments of the final stage.
func image(t *testing.T) (env, args []string) {
	stages := dockerStages(t)
	for _, command := range stages[len(stages)-1].Commands {
		switch c := command.(type) {
		case *instructions.EnvCommand:
			for _, pair := range c.Env {
				env = append(env, pair.String())
			}
		case *instructions.CmdCommand:
			args = c.CmdLine
		}
	}
	return env, args
}

func TestDockerfile(t *testing.T) {
	t.Parallel()
	env, args := image(t)
	wantAll(t, checkServe(t, append(args, "--advertise", "127.0.0.1"), append(env, "REGENT_SECRET="+someSecret), nil), "0.0.0.0", "/var/lib/regent")

	source := t.TempDir()
	for _, command := range dockerStages(t)[0].Commands {
		if c, ok := command.(*instructions.CopyCommand); ok {
			run(t, lab.Root(t), nil, slices.Concat([]string{"cp", "-R"}, c.SourcePaths, []string{filepath.Join(source, c.DestPath)})...)
		}
	}
	// This fails if the build stage lacks a package or an embedded file.
	run(t, source, nil, "go", "list", "-deps", "./cmd/regent")
	release := strings.TrimSpace(run(t, source, nil, "go", "list", "-m", "-f", "{{.GoVersion}}"))
	wantAll(t, dockerStages(t)[0].BaseName, "golang:"+strings.Join(strings.Split(release, ".")[:2], "."))
}

func composeProject(t *testing.T) *types.Project {
	options, err := cli.NewProjectOptions([]string{pathOf(t, "compose.yaml")})
	check(t, err)
	project, err := options.LoadProject(t.Context())
	check(t, err)
	return project
}

// mountsOf returns the contents of a service's configs and secrets, by path.
func mountsOf(project *types.Project, service types.ServiceConfig) map[string]string {
	files := map[string]string{}
	for _, config := range service.Configs {
		files[config.Target] = project.Configs[config.Source].Content
	}
	for _, secret := range service.Secrets {
		files["/run/secrets/"+secret.Source] = someSecret
	}
	return files
}

func TestCompose(t *testing.T) {
	t.Parallel()
	project := composeProject(t)
	imageEnv, _ := image(t)
	for _, n := range []string{"1", "2", "3"} {
		node := project.Services["regent"+n]
		_, err := os.Stat(filepath.Join(node.Build.Context, node.Build.Dockerfile))
		check(t, err)
		settings := checkServe(t, node.Command, slices.Concat(imageEnv, node.Environment.ToMapping().Values()), mountsOf(project, node))
		wantAll(t, settings, "regent1", "regent2", "regent3", "mymaster")
		startComposeRedis(t, project.Services["redis"+n])
	}
}

// startComposeRedis runs a service's script with a real server, on loopback and a port of the test's own.
func startComposeRedis(t *testing.T, service types.ServiceConfig) {
	dir, addr, nobody := t.TempDir(), lab.Addr(t), lab.Addr(t)
	_, port, _ := strings.Cut(addr, ":")
	lab.Replace(t, filepath.Join(dir, "redis-password"), someSecret)
	script := strings.NewReplacer("/run/secrets", dir, "$FIRST_MASTER 6379", strings.Replace(nobody, ":", " ", 1)).Replace(service.Command[2])
	cmd := exec.Command(service.Command[0], service.Command[1], strings.TrimSpace(script)+" --bind 127.0.0.1 --port "+port)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), service.Environment.ToMapping().Values()...)
	if strings.Contains(script, "replicaof $") {
		t.Fatalf("the script still names a host that is not the test's:\n%s", script)
	}
	lab.StartProcess(t, service.Name, cmd)
	client := lab.NewClient(t, addr, someSecret)
	lab.Eventually(t, service.Name+" to save its config", func() error { return client.ConfigRewrite(t.Context()).Err() })
	role := map[bool]string{true: "role:master", false: "role:slave"}[service.Name == "redis1"]
	wantAll(t, client.Info(t.Context()).Val(), role)
	wantAll(t, client.ConfigGet(t.Context(), "replica-announce-ip").Val()["replica-announce-ip"], service.Name)
}

func TestKubernetes(t *testing.T) {
	t.Parallel()
	var peers, clients corev1.Service
	var budget policyv1.PodDisruptionBudget
	var set appsv1.StatefulSet
	objects := []any{&peers, &clients, &budget, &set}
	for i, document := range strings.Split(read(t, "kubernetes/regent.yaml"), "\n---\n") {
		text, err := yaml.YAMLToJSONStrict([]byte(document))
		check(t, err)
		unknown, err := json.UnmarshalStrict(text, objects[i])
		if err != nil || len(unknown) > 0 {
			t.Fatalf("document %d: %v %v", i+1, err, unknown)
		}
	}
	pod := set.Spec.Template
	container := pod.Spec.Containers[0]
	if set.Spec.PodManagementPolicy != appsv1.ParallelPodManagement || !peers.Spec.PublishNotReadyAddresses || set.Spec.ServiceName != peers.Name {
		t.Error("pods that are not ready must all start and find each other, or the cluster never forms")
	}
	if left := int(*set.Spec.Replicas) - budget.Spec.MaxUnavailable.IntValue(); 2*left <= int(*set.Spec.Replicas) {
		t.Errorf("the budget leaves %d pods, which is no quorum", left)
	}
	for _, selector := range []*metav1.LabelSelector{set.Spec.Selector, budget.Spec.Selector, {MatchLabels: peers.Spec.Selector}, {MatchLabels: clients.Spec.Selector}} {
		if s, err := metav1.LabelSelectorAsSelector(selector); err != nil || s.Empty() || !s.Matches(labels.Set(pod.Labels)) {
			t.Errorf("%v does not select the pods", selector)
		}
	}
	for _, port := range slices.Concat(peers.Spec.Ports, clients.Spec.Ports) {
		if !slices.ContainsFunc(container.Ports, func(p corev1.ContainerPort) bool {
			return p.Name == port.TargetPort.StrVal && p.ContainerPort == port.Port && p.Protocol == port.Protocol
		}) {
			t.Errorf("the container lacks the port %s", port.Name)
		}
	}

	env, _ := image(t)
	args := strings.Join(container.Args, " ")
	for _, v := range container.Env {
		if v.ValueFrom != nil {
			v.Value = map[string]string{"metadata.name": "regent-1", "metadata.namespace": "shop"}[v.ValueFrom.FieldRef.FieldPath]
		}
		env, args = append(env, v.Name+"="+v.Value), strings.ReplaceAll(args, "$("+v.Name+")", v.Value)
	}
	settings := checkServe(t, strings.Fields(args), env, map[string]string{container.VolumeMounts[1].MountPath + "/secret": someSecret})
	wantAll(t, settings, "regent-2."+peers.Name+".shop.svc:28379", "26379", "27379")

	// A node that waits for its peers must be alive and not ready, and then become ready.
	cluster := lab.NewCluster(t, 3)
	first := cluster.Nodes[0]
	first.Start()
	for probe, status := range map[*corev1.Probe]int{container.StartupProbe: 200, container.LivenessProbe: 200, container.ReadinessProbe: 503} {
		_, err := get(first, probe.HTTPGet.Path, status)
		check(t, err)
	}
	cluster.Start()
	lab.Eventually(t, "readiness", func() error {
		_, err := get(first, container.ReadinessProbe.HTTPGet.Path, 200)
		return err
	})
}
