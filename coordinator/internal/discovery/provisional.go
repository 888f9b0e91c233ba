package discovery

import (
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/settings"
	"regent/coordinator/internal/status"
	"regent/coordinator/internal/view"
	"regent/failover"
)

// provisionalLife is how long a master's word backs a look-up at a node that has no cluster.
const provisionalLife = time.Second

// showProvisional answers look-ups from the file while there is no cluster, as a lone Sentinel does. Where
// pods start one at a time, the second asks the first for the master, and with no answer becomes one.
func (d *Discovery) showProvisional(name, master string, sample *failover.Sample) {
	shown := d.config.View.Group(name) != nil
	// A cluster that exists may have replaced this master. One that has just been formed has not.
	if sample == nil || !d.cluster.Unformed() && (!shown || d.cluster.Self().Cluster == "") {
		d.config.Fleet.IfUnwatched(name, func() { d.config.View.RemoveGroup(name) })
		return
	}
	spec := d.config.Groups[name]
	now := time.Now()
	in := failover.Instance{Member: failover.Member{Addr: master}, State: "ok", Sample: sample, LastReply: now, LastInfo: now}
	entry := &view.Entry{History: []api.Failover{}, VouchedUntil: now.Add(provisionalLife)}
	g := failover.NewGroup(name, settings.Patch(failover.DefaultSettings(), spec.SettingsPatch), in.Addr)
	entry.Group = &api.Group{
		Name: name, Master: in.Addr, State: api.StateUnknown, Paused: spec.Paused, Quorum: max(1, g.Settings.Quorum),
		Diagnoses: []api.Diagnosis{}, Instances: []api.Instance{status.Instance(&g, in)}, Verdicts: []api.Verdict{},
		Settings: settings.Public(g.Settings, settings.NewAccess(spec.SettingsPatch)),
	}
	d.config.Fleet.IfUnwatched(name, func() { d.config.View.SetGroup(entry) })
}

// tellProvisionalSwitch publishes +switch-master if the node now names another master than the one that it
// named from its file. It returns the one for the next call, which is "" once the group is watched, and tells of its own changes.
func (d *Discovery) tellProvisionalSwitch(name, named string) string {
	g, watched := d.config.View.Group(name), d.config.Fleet.Group(name) != nil
	if g == nil || watched && !d.config.Fleet.Live() || !d.config.View.Vouches(g) {
		return named
	}
	if named != "" && named != g.Master {
		d.config.View.Events.Publish(status.SwitchEvent(g.Group, named))
	}
	if watched {
		return ""
	}
	return g.Master
}
