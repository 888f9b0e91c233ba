package status

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"regent/coordinator/api"
	"regent/coordinator/internal/view"
)

const (
	// diagnosisDelay keeps the conditions that every failover passes through out of the event stream.
	diagnosisDelay = 500 * time.Millisecond
	// settleTime lets a node's own probes see the replicas under a new master. It may learn from the log
	// that the failover is over before they do, and a +sdown then would page someone for nothing.
	settleTime = 2 * time.Second
)

// observedEvents tells which servers have gone down or come back since the entry old.
func (r *Reporter) observedEvents(old *view.Entry, agreed int, now time.Time) []api.Event {
	g := r.entry
	if r.down == nil {
		r.down, r.withheld, r.diagnoses = map[string]bool{}, map[string]bool{}, map[[2]string]*heldDiagnosis{}
	}
	var events []api.Event
	if g.Master == old.Master {
		events = r.downEvents(now)
	} else {
		// The two are judged afresh in their new roles, once +switch-master has gone out.
		delete(r.down, g.Master)
		delete(r.down, old.Master)
		for _, in := range g.Instances {
			r.withheld[in.Addr] = in.Addr != g.Master && !in.Readable
		}
	}
	master := payload(r.entry.Name, g.Master, "")
	switch down := !g.DownSince.IsZero(); {
	case g.Epoch != old.Epoch:
	case down && old.DownSince.IsZero():
		events = append(events, r.event("+odown", g.Master, fmt.Sprintf("%s #quorum %d/%d", master, agreed, g.Quorum),
			fmt.Sprintf("%s is objectively down (votes: %d, quorum: %d)", g.Master, agreed, g.Quorum)))
	case !down && !old.DownSince.IsZero():
		events = append(events, r.event("-odown", g.Master, master, g.Master+" is no longer objectively down"))
	}
	return events
}

// downEvents has a replica that is unfit to read from count as down, since that is the only event on
// which Sentinel clients stop reading from one. The moments in which roles change are left out, but a
// client may have looked just then: +slave makes it look again once the replica is fit.
func (r *Reporter) downEvents(now time.Time) (events []api.Event) {
	g := r.entry
	settling := slices.ContainsFunc(g.Instances, func(in api.Instance) bool {
		return in.Addr == g.Master && now.Sub(in.RoleSince) < settleTime
	})
	for _, in := range g.Instances {
		down, why := !in.DownSince.IsZero(), "is subjectively down"
		switch {
		case in.Addr == g.Master:
			down = down || !g.DownSince.IsZero()
		case !down && (g.Failover != nil && g.Failover.Detail == "" || in.State == "unknown" || g.State == api.StateUnknown),
			!down && settling && r.withheld[in.Addr] && !in.Readable:
			r.withheld[in.Addr] = r.withheld[in.Addr] || !in.Readable
			continue
		case !down:
			down, why = !in.Readable, "is not fit to read from: "+in.Unreadable
		}
		if down && !r.down[in.Addr] {
			r.down[in.Addr] = true
			events = append(events, r.event("+sdown", in.Addr, payload(r.entry.Name, g.Master, in.Addr), in.Addr+" "+why))
		} else if !down && r.down[in.Addr] && !undecided(in) {
			delete(r.down, in.Addr)
			events = append(events, r.event("-sdown", in.Addr, payload(r.entry.Name, g.Master, in.Addr), in.Addr+" is back"))
		} else if in.Readable && r.withheld[in.Addr] {
			events = append(events, r.event("+slave", in.Addr, payload(r.entry.Name, g.Master, in.Addr), in.Addr+" is fit to read from"))
		}
		delete(r.withheld, in.Addr)
	}
	gone := func(addr string, _ bool) bool {
		return !slices.ContainsFunc(g.Instances, func(in api.Instance) bool { return in.Addr == addr })
	}
	maps.DeleteFunc(r.down, gone)
	maps.DeleteFunc(r.withheld, gone)
	return events
}

func (r *Reporter) diagnosisEvents(live bool, now time.Time) (events []api.Event) {
	diagnoses := r.entry.Diagnoses
	for _, d := range diagnoses {
		key := [2]string{d.Name, d.Instance}
		s := r.diagnoses[key]
		if s == nil {
			s = &heldDiagnosis{since: now}
			r.diagnoses[key] = s
		}
		if !s.told && d.Severity != api.SeverityNote && now.Sub(s.since) >= diagnosisDelay && live {
			s.told = true
			events = append(events, r.event("+diagnosis", d.Instance, "", d.Name+": "+d.Message))
		}
	}
	for key, s := range r.diagnoses {
		if slices.ContainsFunc(diagnoses, func(d api.Diagnosis) bool { return key == [2]string{d.Name, d.Instance} }) {
			continue
		}
		if delete(r.diagnoses, key); s.told {
			events = append(events, r.event("-diagnosis", key[1], "", key[0]+" is over"))
		}
	}
	return events
}
