package e2e

import (
	"encoding/json"
	"errors"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"regent/coordinator/api"
	"regent/test/lab"
)

// awaitStatus polls, because a gateway's state reaches the nodes only with its next report.
func awaitStatus(t *testing.T, env []string, pattern string, args ...string) {
	t.Helper()
	lab.Eventually(t, "a status that matches "+pattern, func() error {
		r := lab.Run(t, env, append([]string{"status"}, args...)...)
		if r.Code != 0 || !regexp.MustCompile("(?s)"+pattern).MatchString(r.Stdout) {
			return errors.New(r.String())
		}
		return nil
	})
}

func TestGatewayOutlivesSIGHUPAndIsListedWithoutALeader(t *testing.T) {
	t.Parallel()
	cluster := lab.StartCluster(t, 2)
	cluster.AddGroup("cache", lab.StartGroup(t, 0), api.SettingsPatch{})
	gateway := cluster.StartGateway("cache", "--log-format", "json")
	gateway.Signal(syscall.SIGHUP)
	if err := lab.NewClient(t, gateway.Addr, "").Ping(t.Context()).Err(); err != nil {
		t.Fatal(err)
	}
	listed := gateway.Name + ` +` + gateway.Addr + ` +` + gateway.ReadsAddr + ` +no +serving`
	awaitStatus(t, cluster.CLIEnv(), listed, "cache")

	left := cluster.Followers()[0]
	cluster.Leader().Kill()
	awaitStatus(t, []string{"REGENT_ADDR=" + left.HTTPAddr}, `no leader.*`+listed)
	if code := gateway.Stop(); code != 0 {
		t.Errorf("SIGTERM ended it with %d", code)
	}
	for line := range strings.Lines(gateway.Log()) {
		if !strings.Contains(line, " lab: ") && !json.Valid([]byte(line)) {
			t.Errorf("this line of its log is not JSON: %s", line)
		}
	}
}
