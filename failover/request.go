package failover

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"regent/failover/internal/copies"
	"regent/failover/internal/visit"
)

// The kinds of refusal. The errors that wrap them say what was needed and what was found.
var (
	ErrUnknownInstance = errors.New("unknown instance")
	ErrInProgress      = errors.New("failover in progress")
	ErrNoCandidate     = errors.New("no candidate")
	ErrUnsafe          = errors.New("unsafe")
)

type refusal struct {
	kind    error
	message string
}

func (r refusal) Error() string { return r.message }
func (r refusal) Unwrap() error { return r.kind }

func refuse(kind error, format string, args ...any) error {
	return refusal{kind, fmt.Sprintf(format, args...)}
}

// Request is an operator's call for another master.
type Request struct {
	// To is the member to promote, or empty for the best.
	To string
	// Force sets the safety rules aside.
	Force bool
}

// Failover plans what an operator asked for: a switchover if the master serves, and otherwise a
// failover. The Record says what would happen; committing the Plan makes it so.
func (w *Watcher) Failover(c Circumstances, r Request, now time.Time) (Plan, Record, error) {
	d := w.consider(c, false, now)
	if r.To != "" {
		m, err := d.named(r.To)
		if err != nil {
			return Plan{}, Record{}, err
		}
		r.To = m.Addr
	}
	record, err := d.failover(r)
	if err != nil {
		return Plan{}, Record{}, err
	}
	return d.conclude(), record, nil
}

func (d *decision) named(addr string) (*Member, error) {
	if m := d.memberAt(addr); m != nil {
		return m, nil
	}
	return nil, refuse(ErrUnknownInstance, "%s is not a member of %s, which has %s", addr, d.g.Name,
		addrsOf(append([]*Member{d.g.member(d.g.Master)}, d.replicas()...)))
}

func (d *decision) failover(r Request) (Record, error) {
	if d.g.Tip == "" {
		return d.nameMaster(r)
	}
	if c := d.g.Change; c != nil && c.Phase != phaseRepoint {
		switch {
		case c.Detail == "" || c.Phase == phasePromote:
			return Record{}, refuse(ErrInProgress, "a failover of %s is already under way", d.g.Name)
		case !r.Force:
			return Record{}, refuse(ErrInProgress, "a failover of %s is waiting: %s. To see what going ahead would lose, add --force --dry-run", d.g.Name, c.Detail)
		}
		return d.takeOver(r, finding{})
	}
	f := d.judge()
	if f.sample == nil || r.Force && r.To != "" && d.g.member(r.To).Quarantine != "" {
		return d.takeOver(r, f)
	}
	if r.To == d.g.Master {
		return Record{}, refuse(ErrNoCandidate, "%s is already the master of %s", r.To, d.g.Name)
	}
	d.accept(f)
	to, candidates := d.switchTarget(f.sample, r, false)
	if to == nil {
		why := "it has no replicas"
		for i, c := range slices.DeleteFunc(candidates, func(c Candidate) bool { return r.To != "" && c.Addr != r.To }) {
			if i == 0 {
				why = ""
			} else {
				why += "; "
			}
			why += c.Addr + ": " + c.Reason
		}
		return Record{}, refuse(ErrNoCandidate, "no replica of %s can take over: %s", d.g.Name, why)
	}
	return d.beginSwitchover(causeManual, "an operator asked for a switchover", f.sample, to, candidates).Record, nil
}

// nameMaster lets an operator settle a group whose members disagree. The others are not overwritten:
// any that is a master with data is quarantined.
func (d *decision) nameMaster(r Request) (Record, error) {
	if r.To == "" || !r.Force {
		_, why := d.evidentMaster()
		return Record{}, refuse(ErrUnsafe, "the master of %s is not known: %s", d.g.Name, cmp.Or(why.Message, "try again in a moment"))
	}
	if s := d.sample(r.To); s == nil || !visit.Serving(s) {
		return Record{}, refuse(ErrNoCandidate, "%s does not answer as a master; make it one with REPLICAOF NO ONE, or name another", r.To)
	}
	c := d.begin(causeManual, "an operator named the master", phaseRepoint)
	d.settleOn(r.To)
	c.To, c.Epoch = r.To, d.g.Epoch
	d.step("announce", "%s is the master of epoch %d", r.To, c.Epoch)
	d.end(outcomeDone, "")
	d.g.Untidy = false
	return d.plan.Records[0], nil
}

// takeOver begins a failover away from a master that cannot hand over, or forces one that is waiting.
func (d *decision) takeOver(r Request, f finding) (Record, error) {
	waiting := d.g.choosing()
	if !r.Force && f.cause == "" && f.diagnosis != failoverBackOff {
		return Record{}, refuse(ErrUnsafe, "%s cannot hand over, and is not known to be down: %s. To see what replacing it would lose, add --force --dry-run",
			d.g.Master, cmp.Or(f.reason, "it has not answered yet"))
	}
	if waiting {
		d.requarantine()
	}
	released := ""
	if r.Force && r.To != "" {
		if m, s := d.g.member(r.To), d.sample(r.To); m.Quarantine != "" && s != nil {
			released, m.Quarantine, m.Adopted = m.Quarantine, "", s.RunID
		}
	}
	field := d.survey(func(m *Member) *Sample {
		if r.Force && m.Cannot[TaskReplicate] != "" {
			return nil
		}
		return d.sample(m.Addr)
	})
	var ch choice
	if wish := (&Change{Wanted: r.To}); r.Force {
		ch = field.force(wish)
	} else {
		ch = d.choose(field, wish)
	}
	switch {
	case ch.wait != "" && r.Force:
		return Record{}, refuse(ErrNoCandidate, "%s", ch.wait)
	case ch.wait != "":
		return Record{}, refuse(ErrUnsafe, "%s. To see what going ahead would lose, add --force --dry-run", ch.wait)
	case r.To != "" && ch.to.Addr != r.To:
		why := "it could not be read"
		if e := field.entrant(r.To); e != nil {
			why = cmp.Or(unfit(e), "it is too far behind to catch up with a partial resync")
		}
		return Record{}, refuse(ErrNoCandidate, "%s cannot take over: %s", r.To, why)
	}

	if waiting {
		d.step("force", "an operator accepted the loss")
		d.enter(phasePark)
	} else {
		d.begin(causeManual, "an operator asked for a failover: "+cmp.Or(f.reason, "the master is to be replaced"), phasePark)
	}
	c := d.g.Change
	var sacrificed []*entrant
	if r.Force {
		c.Forced, sacrificed = ch.runs(), d.sacrificed(field, ch)
	}
	c.Wanted, c.Released, c.Donated, c.Loss = r.To, released, false, field.loss(ch, sacrificed)
	record := c.Record
	record.To, record.Candidates = ch.to.Addr, field.candidates(ch)
	return record, nil
}

// requarantine takes back what a force allowed, once its target is not to be the master after all.
func (d *decision) requarantine() {
	c := d.g.Change
	if m := d.g.member(c.Wanted); m != nil && c.Released != "" {
		d.quarantine(m, c.Released)
	}
	c.Released = ""
}

// switchTarget returns the replica that a serving master should hand over to, or nil.
func (d *decision) switchTarget(master *Sample, r Request, mustPersist bool) (*entrant, []Candidate) {
	f := d.survey(func(m *Member) *Sample { return d.sample(m.Addr) })
	unable := func(m *Member) string {
		e := f.entrant(m.Addr)
		switch {
		case e == nil:
			state, detail := d.condition(m, d.sample(m.Addr))
			return state + ": " + detail
		case !e.sample.LinkUp || e.sample.ReplID != master.ReplID:
			return "it is not replicating from the master"
		case m.Cannot[TaskReplicate] != "":
			return "it refuses REPLICAOF"
		case mustPersist && e.sample.SaveFailing:
			return "it cannot write to its disk either"
		case r.Force && r.To == m.Addr:
			return ""
		}
		return unfit(e)
	}
	var to *entrant
	for _, m := range d.replicas() {
		if e := f.entrant(m.Addr); unable(m) == "" && cmp.Or(r.To, m.Addr) == m.Addr && (to == nil || d.switchesBetter(e, to)) {
			to = e
		}
	}
	var candidates []Candidate
	for _, m := range d.replicas() {
		c := Candidate{Addr: m.Addr, Reason: cmp.Or(unable(m), "fit, but not the first choice")}
		if e := f.entrant(m.Addr); e != nil {
			c.Offset, c.Priority, c.Chosen = e.sample.Offset, e.sample.Priority, e == to
		}
		if c.Chosen && r.To != "" {
			c.Reason = "asked for"
		} else if c.Chosen {
			c.Reason = "first by replica-priority, then by lag"
		}
		candidates = append(candidates, c)
	}
	return to, candidates
}

// switchesBetter puts a replica that is fit to read from before one that would keep the writers waiting.
func (d *decision) switchesBetter(a, b *entrant) bool {
	return cmp.Or(copies.CompareBool(d.w.of(a.Addr).benched, d.w.of(b.Addr).benched), prefer(a, b)) < 0
}

func (d *decision) beginSwitchover(cause, reason string, master *Sample, to *entrant, candidates []Candidate) *Change {
	c := d.begin(cause, reason, phasePrepare)
	c.Donor, c.DonorRun, c.Wanted, c.Candidates = d.g.Master, master.RunID, to.Addr, candidates
	c.To, c.ToRun = to.Addr, to.sample.RunID
	d.step("choose", "%s", to.Addr)
	d.emit("+selected-slave", to.Addr, "%s is chosen as the next master", to.Addr)
	return c
}
