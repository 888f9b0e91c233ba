package status

import (
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

func TestReplicaIsNotCalledDownWhileANewMasterSettles(t *testing.T) {
	promoted := time.Now()
	for name, c := range map[string]struct {
		after   time.Duration
		replica api.Instance
		want    string
	}{
		"not yet seen linked": {time.Second, api.Instance{Unreadable: "cut-off"}, ""},
		"seen linked":         {time.Second, api.Instance{Readable: true}, "+slave"},
		"silent":              {time.Second, api.Instance{DownSince: promoted}, "+sdown"},
		"never linked":        {3 * time.Second, api.Instance{Unreadable: "cut-off"}, "+sdown"},
	} {
		c.replica.Addr = "r:1"
		g := &api.Group{Master: "m:1", Instances: []api.Instance{{Addr: "m:1", RoleSince: promoted}, c.replica}}
		r := &Reporter{entry: &view.Entry{Group: g}, down: map[string]bool{}, withheld: map[string]bool{"r:1": true}}
		got := ""
		for _, e := range r.downEvents(promoted.Add(c.after)) {
			got += e.Type
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
