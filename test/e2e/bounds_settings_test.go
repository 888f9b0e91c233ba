package e2e

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"regent/coordinator/api"
	"regent/test/lab"
)

// hasBounds wants max-loss, max-loss-bytes and stamp, in that order and with spaces between.
func hasBounds(want string) func(api.Group) error {
	return func(g api.Group) error {
		s := g.Settings
		if s.MaxLoss == nil || s.MaxLossBytes == nil || s.Stamp == nil {
			return fmt.Errorf("the settings are incomplete: %+v", s)
		}
		if got := fmt.Sprint(*s.MaxLoss, *s.MaxLossBytes, *s.Stamp); got != want {
			return fmt.Errorf("the settings are %s, want %s", got, want)
		}
		return nil
	}
}

func TestLossBoundsAreSetThroughAnyNodeAndKept(t *testing.T) {
	t.Parallel()
	c, g := lab.StartCluster(t, 3), lab.StartGroup(t, 1)
	c.AddGroup("g", g, api.SettingsPatch{})
	c.Await("g", "the defaults", hasBounds("10s 1048576 true"))
	follower := c.Followers()[0]
	cliSays(t, follower.CLI("group", "add", "g", g.Master.Addr, "--max-loss", "10s", "--max-loss-bytes", "1mb", "--stamp"), 0, "Nothing changed")
	cliSays(t, follower.CLI("group", "add", "g", g.Master.Addr, "--max-loss", "off"), 1, `max-loss\s+off`)

	cliSays(t, follower.CLI("group", "set", "g", "--max-loss", "off", "--max-loss-bytes", "off"), 0, `max-loss +off\s+max-loss-bytes +off\s+stamp +true`)
	c.Await("g", "no bounds", hasBounds("off off true"))
	cliSays(t, follower.CLI("group", "set", "g", "--max-loss-bytes", "0", "--stamp=false"), 0, `max-loss +off\s+max-loss-bytes +0 B\s+stamp +false`)
	cliSays(t, follower.CLI("events", "g"), 0, `(?s)max-loss off.*max-loss-bytes off.*max-loss-bytes 0.*stamp false`)

	c.Kill()
	c.Start()
	c.Await("g", "the settings to outlast a restart", hasBounds("off 0 false"))
}

func TestLossBoundsOverHTTP(t *testing.T) {
	t.Parallel()
	c := lab.StartCluster(t, 1)
	c.AddGroup("g", lab.StartGroup(t, 0), api.SettingsPatch{})
	for _, step := range []struct {
		body   string
		status int
		want   string
	}{
		{`{"max_loss": "off", "max_loss_bytes": "off"}`, 200, `"max_loss":"off","max_loss_bytes":"off","stamp":true`},
		{`{"max_loss": "100ms", "max_loss_bytes": 0, "stamp": false}`, 200, `"max_loss":"100ms","max_loss_bytes":0,"stamp":false`},
		{`{"max_loss": "0s"}`, 400, "from 100ms to 24h, or off"},
		{`{"max_loss": "-1ns"}`, 400, "from 100ms to 24h, or off"},
		{`{"max_loss": "25h"}`, 400, "from 100ms to 24h, or off"},
		{`{"max_loss": 10}`, 400, `max_loss must be a duration in quotes`},
		{`{"max_loss_bytes": -1}`, 400, "max-loss-bytes is -1; give a size"},
		{`{"max_loss_bytes": "1mb"}`, 400, `max_loss_bytes must be a whole number of bytes, or \"off\"`},
		{`{"stamp": "off"}`, 400, "stamp must be true or false"},
		{`{"max_loss": null, "max_loss_bytes": null, "min_acks": 0}`, 200, `"max_loss":"100ms","max_loss_bytes":0,"stamp":false`},
	} {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPatch, "http://"+c.Nodes[0].HTTPAddr+"/v1/groups/g", strings.NewReader(step.body))
		if err != nil {
			t.Fatal(err)
		}
		reply, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(reply.Body)
		reply.Body.Close()
		if reply.StatusCode != step.status || !strings.Contains(string(body), step.want) {
			t.Errorf("%s: got %d %s, want %d with %s", step.body, reply.StatusCode, body, step.status, step.want)
		}
	}
}

func TestLossBoundsFromTheConfigFile(t *testing.T) {
	t.Parallel()
	g := lab.StartGroup(t, 1)
	c := lab.StartCluster(t, 1, lab.ConfigFile("regent.yaml", "groups:\n  g:\n    addr: "+g.Master.Addr+"\n    max-loss: off\n    max-loss-bytes: 64kb\n    stamp: off\n"))
	c.Await("g", "the file's settings", hasBounds("off 65536 false"))
	c.Healthy("g", 1)
	report := reportOf[api.DoctorReport](t, c.CLI("doctor", "g", "--json"), 1)
	if !slices.ContainsFunc(report.Findings, func(f api.Finding) bool { return f.Check == "no-stamp" && f.Severity == api.SeverityNote }) {
		t.Errorf("the doctor does not note that the stamp is off: %+v", report)
	}
}

func TestStatusShowsTheInSyncSet(t *testing.T) {
	t.Parallel()
	c := lab.StartCluster(t, 1)
	c.AddGroup("g", lab.StartGroup(t, 2), api.SettingsPatch{})
	c.Await("g", "every member to be in the set", func(g api.Group) error {
		if i := slices.IndexFunc(g.Instances, func(in api.Instance) bool { return !in.InSync || in.OutOfSync != "" }); i >= 0 {
			return fmt.Errorf("outside it: %+v", g.Instances[i])
		}
		return nil
	})
	cliSays(t, c.CLI("status", "g"), 0, "3 of 3 in sync")
}
