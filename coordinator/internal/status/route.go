package status

import (
	"regent/coordinator/api"
	"regent/raftstore"
)

// route returns what gateways are told of a group, other than the cluster's id.
func route(stored *raftstore.Group, instances []api.Instance) api.Route {
	state := &stored.State
	r := api.Route{Version: stored.Version, Master: api.Process{Addr: state.Master}, MinAcks: state.Settings.MinAcks, TLS: stored.Access.TLS}
	for _, m := range state.Members {
		if m.Addr == state.Master && m.Proven {
			r.Master.RunID = m.RunID
		}
	}
	for _, in := range instances {
		if in.Readable {
			r.Replicas = append(r.Replicas, api.Process{Addr: in.Addr, RunID: in.RunID})
		}
	}
	// A basis speaks of the id that was served last, which need not be the one that the master had before.
	last := ""
	for _, link := range state.History {
		if link.ID == state.Tip && link.Basis.Whole {
			r.Continues = link.Parent
		} else if link.Served {
			last = link.ID
		}
	}
	if r.Continues != last {
		r.Continues = ""
	}
	if c := state.Change; c != nil && c.Phase != "prepare" && c.Phase != "repoint" {
		r.Hold = c.ID
	}
	return r
}
