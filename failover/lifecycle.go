package failover

import (
	"fmt"
	"time"

	"regent/failover/internal/copies"
)

// maxSteps bounds the record of a change that goes round in circles.
const maxSteps = 48

// begin opens a change, closing one that was still repointing.
func (d *decision) begin(cause, reason string, phase Phase) *Change {
	if d.g.Change != nil {
		d.end(outcomeDone, "another failover began before every replica had been repointed")
	}
	d.g.Changes++
	d.g.Untidy = false
	d.keepMark()
	c := &Change{
		Record: Record{ID: d.g.Changes, Planned: phase == phasePrepare, Cause: cause, Reason: reason, From: d.g.Master, Started: d.now},
		Phase:  phase, MinAcks: d.g.Settings.MinAcks,
	}
	d.g.Change = c
	if since := d.w.of(d.g.Master).SilentSince; !since.IsZero() {
		c.Started = since
		c.Steps = []Step{{At: since, Name: "suspect", Detail: d.g.Master + " stopped answering"}}
	}
	d.step("begin", "%s", reason)
	d.emit("+try-failover", "", "%s: %s", cause, reason)
	return c
}

func (d *decision) step(name, format string, args ...any) {
	if c := d.g.Change; len(c.Steps) < maxSteps || name == "announce" {
		c.Steps = append(c.Steps, Step{At: d.now, Name: name, Detail: fmt.Sprintf(format, args...)})
	}
}

func (d *decision) enter(phase Phase) { d.g.Change.Phase, d.g.Change.Detail = phase, "" }

// block records what the change is waiting for.
func (d *decision) block(why string) {
	if c := d.g.Change; c.Detail != why {
		c.Detail = why
		d.keepMark()
		d.step("wait", "%s", why)
		d.emit("+failover-blocked", "", "%s", why)
	}
}

// startOver returns to parking, from which any state of the members can be sorted out.
func (d *decision) startOver(format string, args ...any) {
	d.step("retry", format, args...)
	d.enter(phasePark)
	c := d.g.Change
	c.To, c.ToRun, c.Donor, c.DonorRun = "", "", "", ""
	c.Basis, c.Sacrificed = copies.Basis{}, nil
}

// abort gives the change up. Reconciling then unparks the replicas, once the master is known to serve.
func (d *decision) abort(format string, args ...any) {
	why := fmt.Sprintf(format, args...)
	d.step("abort", "%s", why)
	d.emit("-failover-abort", "", "%s", why)
	d.g.Change.Loss = ""
	d.end(outcomeAborted, why)
}

func (d *decision) end(outcome, detail string) {
	r := d.g.Change.Record
	r.Outcome, r.Detail, r.Ended = outcome, detail, d.now
	if outcome == outcomeDone {
		d.emit("+failover-end", "", "%s is the master, %s after the start", d.g.Master, r.Ended.Sub(r.Started).Round(time.Millisecond))
	}
	d.plan.Records = append(d.plan.Records, r)
	d.g.Change, d.g.Untidy = nil, d.g.Paused && r.Cause == causeManual
}

// install makes the serving master s, at addr, the group's.
func (d *decision) install(addr string, s *Sample, basis copies.Basis) {
	if addr != d.g.Master {
		old := d.g.member(d.g.Master)
		old.Demoted = d.g.Tip != ""
		d.g.Master = addr
		d.g.Epoch++
	}
	m := d.g.member(addr)
	*m = Member{
		Addr: addr, RunID: s.RunID, Proven: true, Linked: d.g.Epoch, BootsAsMaster: true,
		Seen: m.Seen, Alias: m.Alias, Drained: m.Drained, Demoted: m.Demoted, Guarded: m.Guarded, Cannot: m.Cannot,
	}
	// Whoever is attached to the master can confirm writes, and so must count as direct.
	for _, other := range d.replicas() {
		if following := d.w.of(other.Addr).Sample; other.Upstream == addr || following != nil && d.follows(following, addr) {
			other.Upstream = ""
		}
	}
	d.g.extend(m, s, basis)
}

func (d *decision) beginSwitchover(cause, reason string, master *Sample, to *sampledMember, candidates []Candidate) *Change {
	c := d.begin(cause, reason, phasePrepare)
	c.Donor, c.DonorRun, c.Wanted, c.Candidates = d.g.Master, master.RunID, to.Addr, candidates
	c.To, c.ToRun = to.Addr, to.sample.RunID
	d.step("choose", "%s", to.Addr)
	d.emit("+selected-slave", to.Addr, "%s is chosen as the next master", to.Addr)
	return c
}

// requarantine takes back what a force allowed, once its target is not to be the master after all.
func (d *decision) requarantine() {
	c := d.g.Change
	if m := d.g.member(c.Wanted); m != nil && c.Released != "" {
		d.quarantine(m, c.Released)
	}
	c.Released = ""
}

// accept puts the serving master's process and replication id on record.
func (d *decision) accept(f finding) {
	m, s := d.g.member(d.g.Master), f.sample
	if d.intact(m, s) {
		f.basis = copies.Basis{Whole: true}
	} else {
		d.emit("+master-accepted", "", "%s carries on as the master after its restart: %s", m.Addr, f.reason)
	}
	d.g.extend(m, s, f.basis)
	m.RunID, m.Proven = s.RunID, true
	if !d.g.choosing() {
		d.g.Outage = nil
	}
}
