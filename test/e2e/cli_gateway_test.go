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
	cliSays(t, cluster.CLI("status", "cache"), 0, listed)

	left := cluster.Followers()[0]
	cluster.Leader().Kill()
	lab.Eventually(t, "the status of a node with no leader", func() error {
		r := left.CLI("status")
		if r.Code != 0 || !regexp.MustCompile(`(?s)no leader.*`+listed).MatchString(r.Stdout) {
			return errors.New(r.String())
		}
		return nil
	})
	if code := gateway.Stop(); code != 0 {
		t.Errorf("SIGTERM ended it with %d", code)
	}
	for line := range strings.Lines(gateway.Log()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("this line of its log is not JSON: %s", line)
		}
	}
}
