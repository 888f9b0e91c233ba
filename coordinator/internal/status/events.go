package status

import (
	"fmt"
	"net"

	"regent/coordinator/api"
	"regent/coordinator/internal/settings"
	"regent/failover"
	"regent/raftstore"
)

// hostAndPort returns an address as Sentinel's payloads have it.
func hostAndPort(addr string) string {
	host, port, _ := net.SplitHostPort(addr)
	return host + " " + port
}

// payload returns how Sentinel describes an instance, or with instance empty the master.
func payload(group, master, instance string) string {
	if instance == "" || instance == master {
		return "master " + group + " " + hostAndPort(master)
	}
	return "slave " + instance + " " + hostAndPort(instance) + " @ " + group + " " + hostAndPort(master)
}

// sentinelEvent reports whether a committed event of this type is published on the Sentinel port.
func sentinelEvent(kind string) bool {
	switch kind {
	case "+try-failover", "+selected-slave", "+promoted-slave", "+failover-state-reconf-slaves", "+slave-reconf-sent",
		"+slave-reconf-done", "+failover-end", "+slave", "+convert-to-slave", "+fix-slave-config", "+reboot", "+reset-master",
		"-failover-abort":
		return true
	}
	return false
}

func (r *Reporter) event(kind, instance, payload, message string) api.Event {
	return api.Event{Type: kind, Group: r.entry.Name, Instance: instance, Epoch: r.entry.Epoch, Payload: payload, Message: message}
}

// UpdateEvents returns the events of a committed update, whose state has just been given to Describe. old is nil for
// a new group.
func (r *Reporter) UpdateEvents(old *raftstore.Group, committed []failover.Event) []api.Event {
	g := &r.stored.State
	master := payload(r.entry.Name, g.Master, "")
	if old == nil {
		return []api.Event{r.event("+monitor", g.Master, fmt.Sprintf("%s quorum %d", master, r.entry.Quorum), "the group is watched")}
	}
	var events []api.Event
	for _, e := range committed {
		out := r.event(e.Type, e.Instance, "", e.Message)
		if sentinelEvent(e.Type) {
			// The old master of a switchover is repointed as a replica of the new one.
			if e.Instance == e.Master {
				e.Master = g.Master
			}
			out.Payload = payload(r.entry.Name, e.Master, e.Instance)
		}
		events = append(events, out)
		if e.Type == "+failover-blocked" {
			// Alerts that were written for Sentinel know a stuck failover by this name.
			events = append(events, r.event("-failover-abort-no-good-slave", "", master, "no replica can be promoted yet; the failover waits"))
		}
	}
	if from := old.State.Master; from != g.Master {
		events = append(events, r.event("+new-epoch", "", fmt.Sprint(g.Epoch), fmt.Sprintf("epoch %d", g.Epoch)), SwitchEvent(r.entry.Group, from))
		for _, m := range g.Members {
			if m.Addr != g.Master {
				events = append(events, r.event("+slave", m.Addr, payload(r.entry.Name, g.Master, m.Addr), m.Addr+" is a replica of "+g.Master))
			}
		}
	}
	for _, change := range settings.Changes(old, r.stored) {
		events = append(events, r.event("+set", "", master+" "+change, "set "+change))
	}
	if g.Paused && !old.State.Paused {
		events = append(events, r.event("+pause", "", "", "the group is paused"))
	} else if old.State.Paused && !g.Paused {
		events = append(events, r.event("-pause", "", "", "the group is resumed"))
	}
	return events
}

// SwitchEvent says that g's master has taken the place of from.
func SwitchEvent(g *api.Group, from string) api.Event {
	return api.Event{
		Type: "+switch-master", Group: g.Name, Instance: g.Master, Epoch: g.Epoch, From: from, To: g.Master,
		Payload: g.Name + " " + hostAndPort(from) + " " + hostAndPort(g.Master), Message: "the master is now " + g.Master + ", in place of " + from,
	}
}

// RemovalEvent says that the group has been deleted.
func (r *Reporter) RemovalEvent() api.Event {
	return r.event("-monitor", "", payload(r.entry.Name, r.entry.Master, ""), "the group is no longer watched")
}
