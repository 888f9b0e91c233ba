//go:build deploy

package deploy

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	"regent/coordinator/api"
	"regent/test/lab"
)

func get(n *lab.Node, path string, status int) (string, error) {
	resp, err := (&http.Client{Timeout: lab.Patience}).Get("http://" + n.HTTPAddr + path)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != status {
		err = fmt.Errorf("%s gave %s, want %d: %s", path, resp.Status, status, body)
	}
	return string(body), err
}

// afterFailover returns a node and a gateway whose group g has lost its first master, so that every metric has a series.
func afterFailover(t *testing.T) (*lab.Node, *lab.Gateway) {
	cluster, redis := lab.StartCluster(t, 1), lab.StartGroup(t, 2)
	cluster.AddGroup("g", redis, api.SettingsPatch{})
	redis.Master.Kill()
	cluster.NewMaster("g", redis.Master.Addr)
	cluster.Await("g", "the failover to end with a diagnosis", func(g api.Group) error {
		if g.Failover != nil || len(g.Diagnoses) == 0 {
			return fmt.Errorf("the group is %s", g.State)
		}
		return nil
	})
	return cluster.Nodes[0], cluster.StartGateway("g")
}

func TestAlertRules(t *testing.T) {
	t.Parallel()
	run(t, pathOf(t, "prometheus"), nil, "promtool", "test", "rules", "alerts_test.yaml")
	for _, match := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(read(t, "prometheus/alerts.yaml"), -1) {
		for _, file := range []string{"prometheus/alerts_test.yaml", "../docs/monitoring.md"} {
			if !strings.Contains(read(t, file), match[1]) {
				t.Errorf("%s lacks %s", file, match[1])
			}
		}
	}
}

func TestDashboardRulesAndDocsNameRealMetrics(t *testing.T) {
	t.Parallel()
	node, gateway := afterFailover(t)
	var scrape string
	for _, addr := range []string{node.HTTPAddr, gateway.HTTPAddr} {
		part, err := get(&lab.Node{HTTPAddr: addr}, "/metrics", 200)
		check(t, err)
		lint := exec.Command("promtool", "check", "metrics")
		lint.Stdin = strings.NewReader(part)
		if out, err := lint.CombinedOutput(); err != nil {
			t.Errorf("promtool check metrics: %v\n%s", err, out)
		}
		scrape += part
	}
	wantAll(t, scrape, `regent_failovers_total{group="g",kind="failover",outcome="done"} 1`)
	if strings.Count(scrape, "\nregent_build_info") != 1 {
		t.Error("RegentAbsent needs regent_build_info to come from the nodes alone")
	}

	uses := regexp.MustCompile(`\b((?:regent|process)_[a-z_]+)(?:\{([^}]*)\})?`)
	for _, file := range []string{"grafana/regent.json", "prometheus/alerts.yaml", "../docs/monitoring.md"} {
		for _, use := range uses.FindAllStringSubmatch(read(t, file), -1) {
			series := regexp.MustCompile(`(?m)^` + use[1] + `(_bucket)?[{ ].*`).FindString(scrape)
			if series == "" {
				t.Errorf("%s names %s, which neither a node nor a gateway gives", file, use[1])
			}
			for _, label := range regexp.MustCompile(`(\w+)!?=`).FindAllStringSubmatch(use[2], -1) {
				if label[1] != "job" && !strings.Contains(series, label[1]+`="`) {
					t.Errorf("%s selects by %s, which %s lacks", file, label[1], series)
				}
			}
		}
	}
	for _, family := range regexp.MustCompile(`# TYPE (regent_\w+)`).FindAllStringSubmatch(scrape, -1) {
		if !strings.Contains(read(t, "../docs/monitoring.md"), "`"+family[1]+"`") {
			t.Errorf("docs/monitoring.md lacks %s", family[1])
		}
	}
}

func TestDashboardQueriesParse(t *testing.T) {
	t.Parallel()
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	check(t, json.Unmarshal([]byte(read(t, "grafana/regent.json")), &dashboard))
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: q%d_%d, expr: %q}\n", i, j, regexp.MustCompile(`\$__\w+`).ReplaceAllString(target.Expr, "5m"))
		}
	}
	out := run(t, "", nil, "promtool", "check", "rules", lab.Replace(t, filepath.Join(t.TempDir(), "rules.yaml"), rules))
	if strings.Contains(out, " 0 rules") {
		t.Errorf("the dashboard has no queries:\n%s", out)
	}
}

func TestOpenAPIIsValidAndFitsRealReplies(t *testing.T) {
	t.Parallel()
	node, _ := afterFailover(t)
	text, err := get(node, "/openapi.yaml", 200)
	check(t, err)
	doc, err := openapi3.NewLoader().LoadFromData([]byte(text))
	check(t, err)
	check(t, doc.Validate(t.Context()))
	checked := 0
	for path, item := range doc.Paths.Map() {
		if item.Get == nil || strings.Contains(path, "{instance}") {
			continue
		}
		content := item.Get.Responses.Status(200).Value.Content["application/json"]
		if content == nil {
			continue
		}
		body, err := get(node, strings.ReplaceAll(path, "{group}", "g"), 200)
		check(t, err)
		var reply any
		check(t, json.Unmarshal([]byte(body), &reply))
		if err := content.Schema.Value.VisitJSON(reply); err != nil {
			t.Errorf("%s: %v", path, err)
		}
		checked++
	}
	if checked < 10 {
		t.Errorf("only %d routes were checked", checked)
	}
}
