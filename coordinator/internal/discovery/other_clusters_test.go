package discovery

import (
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/settings"
	"regent/coordinator/internal/view"
	"regent/failover"
	"regent/raftstore"
)

func TestOnlyWhatTheFileWouldMakeAgainMayBeGivenUp(t *testing.T) {
	spec := api.GroupSpec{Addr: "r:1", SettingsPatch: api.SettingsPatch{Quorum: new(2), Password: new("pw")}}
	type group struct {
		*raftstore.Group
		shown *api.Group
		file  map[string]api.GroupSpec
	}
	for name, c := range map[string]struct {
		change func(group)
		want   bool
	}{
		"as it was made":            {func(group) {}, true},
		"another replica is down":   {func(g group) { g.shown.State, g.shown.Instances[2].State = api.StateDegraded, "down" }, true},
		"never seen":                {func(g group) { g.State.Tip, g.shown.State = "", api.StateUnknown }, true},
		"not in the file":           {func(g group) { clear(g.file) }, false},
		"the file names a stranger": {func(g group) { g.file["g"] = api.GroupSpec{Addr: "x:1", SettingsPatch: spec.SettingsPatch} }, false},
		"another master":            {func(g group) { g.State.Epoch++ }, false},
		"a failover begun":          {func(g group) { g.State.Changes++ }, false},
		"a failover on record":      {func(g group) { g.Records = make([]failover.Record, 1) }, false},
		"restored":                  {func(g group) { g.State.Restored = true }, false},
		"paused":                    {func(g group) { g.State.Paused = true }, false},
		"a quarantine":              {func(g group) { g.State.Members[1].Quarantine = "it has writes" }, false},
		"a drained replica":         {func(g group) { g.State.Members[1].Drained = true }, false},
		"a setting the file lacks":  {func(g group) { g.State.Settings.MinAcks = 1 }, false},
		"another password":          {func(g group) { g.Access.Password = "new" }, false},
		"the master is not seen":    {func(g group) { g.shown.State = api.StateUnknown }, false},
		"the file's server is down": {func(g group) { g.shown.State, g.shown.Instances[1].State = api.StateDegraded, "down" }, false},
	} {
		g := group{
			settings.PatchGroup(&raftstore.Group{State: failover.NewGroup("g", failover.DefaultSettings(), "m:1", "r:1", "r:2")}, spec.SettingsPatch),
			&api.Group{State: api.StateHealthy, Instances: []api.Instance{{Addr: "m:1", State: "ok"}, {Addr: "r:1", State: "ok"}, {Addr: "r:2", State: "ok"}}},
			map[string]api.GroupSpec{"g": spec},
		}
		g.shown.Name, g.State.Tip = "g", "a replication id"
		c.change(g)
		d := &Discovery{config: Config{Groups: g.file, View: view.New(false)}}
		d.config.View.SetGroup(&view.Entry{Group: g.shown})
		if d.madeAgainByFile(g.Group, failover.NewWatcher(g.State, time.Now(), time.Now()).Knows) != c.want {
			t.Errorf("%s: want %t", name, c.want)
		}
	}
}
