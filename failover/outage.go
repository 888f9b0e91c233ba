package failover

import (
	"cmp"
	"slices"
	"time"

	"regent/failover/internal/copies"
	"regent/failover/internal/evidence"
)

// outage is how the group stood when its master stopped serving, as told by a node that watched it to
// the end. It is committed with the Mark, so that it outlives the nodes.
type outage struct {
	// Stamp is the last that was seen.
	Stamp Stamp `json:"stamp,omitzero"`
	// From the stamp CurrentFrom on, the stamps kept up with the writes. Lapsed means that they did not.
	CurrentFrom Stamp `json:"current_from,omitzero"`
	Lapsed      bool  `json:"lapsed,omitempty"`
	// Unlinked has the replicas that had no link or were beyond max-lag, and Down those that were down.
	Unlinked []string `json:"unlinked,omitempty"`
	Down     []string `json:"down,omitempty"`
}

// downEarlier is how long before its master a replica must have failed for the two not to have failed together.
const downEarlier = 500 * time.Millisecond

// mark returns the highest offset that the group is known to have reached under its Tip.
func (d *facts) mark() int64 {
	offset := d.g.Mark
	if l := d.g.history().Link(d.g.Tip); l != nil {
		offset = max(offset, l.Fork)
	}
	if s := d.w.log.Highest(); s != nil && s.ReplID == d.g.Tip {
		offset = max(offset, s.Offset)
	}
	return offset
}

// keepMark commits how far the group had come, and how it stood.
func (d *decision) keepMark() { d.g.Mark, d.g.Outage = d.mark(), d.outage() }

// outage returns what this node saw of the master's end, or else what another has committed, or nil.
func (d *facts) outage() *outage {
	service, watched := d.w.log.Service(d.now)
	if !watched || service.Sample.ReplID != d.g.Tip {
		return d.g.Outage
	}
	out := &outage{Stamp: d.w.log.Highest().Stamp, CurrentFrom: service.CurrentFrom, Lapsed: service.Lapsed}
	if d.g.history().CompareStamps(out.Stamp, service.Sample.Stamp) < 0 {
		out.Stamp = service.Sample.Stamp
	}
	for _, m := range d.replicas() {
		if d.unlinked(m, service) {
			out.Unlinked = append(out.Unlinked, m.Addr)
		}
		since, listed := d.w.of(m.Addr).SilentSince, d.listing(service.Sample, m)
		if !since.IsZero() && service.Until.Sub(since) >= downEarlier && (listed == nil || listed.AckAge >= silentLink) {
			out.Down = append(out.Down, m.Addr)
		}
	}
	return out
}

// unlinked reports whether m is known to have had no link, or been beyond max-lag, while the master still served.
func (d *facts) unlinked(m *Member, service evidence.Service) bool {
	o, limits := d.w.of(m.Addr), d.g.Settings
	s := o.Sample
	if s == nil {
		return false
	}
	if o.LostLinkBefore(service.Until) {
		return true
	}
	if listed := d.listing(service.Sample, m); listed != nil && listed.Online && listed.AckAge >= max(limits.MaxLag, silentLink+time.Second) {
		return true
	}
	held := max(d.g.history().Position(s).Held, 0)
	return !o.SampledAt.Before(service.SampledAt) &&
		(d.w.log.Lag(held, service.SampledAt) > limits.MaxLag || limits.MaxLagBytes > 0 && service.Sample.Offset-held > limits.MaxLagBytes)
}

// wasUnlinked reports whether m had no link when the master failed. If no node saw that moment, a replica is
// taken to have had none if it lost its link over max-loss before the master was first missed, or restarted.
func (d *facts) wasUnlinked(m *Member, out *outage) bool {
	if out != nil {
		return slices.Contains(out.Unlinked, m.Addr)
	}
	master := d.w.of(d.g.Master)
	missed := cmp.Or(master.SilentSince, d.now)
	if s := d.sample(d.g.Master); s != nil && !proven(d.g.member(d.g.Master), s) {
		missed = master.SampledAt.Add(-s.Uptime)
	}
	return d.w.of(m.Addr).LostLinkBefore(missed.Add(-d.g.Settings.maxLoss()))
}

func (o *outage) wasDown(addr string) bool { return o != nil && slices.Contains(o.Down, addr) }

// stamping says whether the writes after a stamp were soon followed by the next.
func (o *outage) stamping(g *Group, after Stamp) copies.Stamping {
	switch {
	case g.Paused || o != nil && o.Lapsed:
		return copies.Lapsed
	case o == nil || o.CurrentFrom.ID == "" || g.history().CompareStamps(after, o.CurrentFrom) < 0:
		return copies.Unwatched
	}
	return copies.Current
}
