package failover

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"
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

// operator plans what a person has asked for.
type operator struct{ *decision }

// Failover plans what an operator asked for: a switchover if the master serves, and otherwise a
// failover. The Record says what would happen; committing the Plan makes it so.
func (w *Watcher) Failover(c Circumstances, r Request, now time.Time) (Plan, Record, error) {
	d := operator{w.consider(c, false, now)}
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

func (d operator) named(addr string) (*Member, error) {
	if m := d.memberAt(addr); m != nil {
		return m, nil
	}
	return nil, refuse(ErrUnknownInstance, "%s is not a member of %s, which has %s", addr, d.g.Name,
		addrsOf(append([]*Member{d.g.member(d.g.Master)}, d.replicas()...)))
}

func (d operator) failover(r Request) (Record, error) {
	if d.ambiguous(d.g.Master) {
		return Record{}, refuse(ErrUnsafe, "%s", describer(d).diagnoseAddresses()[0].Message)
	}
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
	f := detector(d).judge()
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

// takeOver begins a failover away from a master that cannot hand over, or forces one that is waiting.
func (d operator) takeOver(r Request, f finding) (Record, error) {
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
	members := d.survey(func(m *Member) *Sample {
		if r.Force && m.Cannot[TaskReplicate] != "" {
			return nil
		}
		return d.sample(m.Addr)
	})
	var ch choice
	if wish := (&Change{Wanted: r.To}); r.Force {
		ch = members.force(wish)
	} else {
		ch = d.choose(members, wish)
	}
	switch {
	case ch.wait != "" && r.Force:
		return Record{}, refuse(ErrNoCandidate, "%s", ch.wait)
	case ch.wait != "":
		return Record{}, refuse(ErrUnsafe, "%s. To see what going ahead would lose, add --force --dry-run", ch.wait)
	case r.To != "" && ch.to.Addr != r.To:
		why := "it could not be read"
		if e := members.at(r.To); e != nil {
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
	var sacrificed []*sampledMember
	if r.Force {
		c.Forced, sacrificed = ch.runs(), d.sacrificed(members, ch)
	}
	c.Wanted, c.Released, c.Donated, c.Loss = r.To, released, false, members.loss(ch, sacrificed)
	warning := d.starvation(members, ch.to)
	if warning != "" {
		d.step("warning", "%s", warning)
	}
	record := c.Record
	record.To, record.Candidates, record.Detail = ch.to.Addr, members.candidates(ch), warning
	return record, nil
}
