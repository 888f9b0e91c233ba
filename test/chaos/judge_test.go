//go:build chaos && linux

package chaos

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"regent/test/lab"
)

// A fate is why a write is gone.
type fate string

const (
	destroyed   fate = "destroyed by the faults"
	givenUp     fate = "given up by the operator"
	lastWrites  fate = "overwritten: the last second before a failure, beside a copy from a file"
	beyondFork  fate = "overwritten: a replaced master's, within max-loss-bytes"
	afterBoot   fate = "overwritten: a restarted master's, within max-loss"
	selfCopied  fate = "beyond the gate: a replica copied its master before a leader could see it"
	unstamped   fate = "beyond the gate: taken out of any leader's reach, and left only in an append-only file"
	outOfBounds fate = "LOST: overwritten beyond the bounds"
)

const (
	// lastSecond is "about a second" on a loaded machine.
	lastSecond = 2500 * time.Millisecond
	// uptimeStep is how coarsely Redis tells the time since it started.
	uptimeStep = time.Second
	// idleGap is the most that a gap between two writes adds to the time spent taking writes.
	idleGap = 200 * time.Millisecond
)

// judge fails for each write that an overwrite discarded without leave, and that no server holds now.
func (l *ledger) judge() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	var errs []error
	for _, o := range l.overwrites {
		for _, dropped := range byReign(o.dropped) {
			verdict := l.verdict(o, dropped)
			var lost, lostConfirmed []*write
			for _, w := range dropped {
				switch {
				case w.fate == givenUp || w.fate == outOfBounds || l.held(w):
				case w.confirmed && verdict != selfCopied && (verdict == unstamped || !l.confirmationLapsed(o, w)):
					w.fate, lostConfirmed = outOfBounds, append(lostConfirmed, w)
				case verdict == outOfBounds:
					w.fate, lost = outOfBounds, append(lost, w)
				default:
					w.fate = verdict
				}
			}
			if lost != nil {
				errs = append(errs, fmt.Errorf("%s. That destroyed, beyond the bounds, %s", o, describe(lost)))
			}
			if lostConfirmed != nil {
				errs = append(errs, fmt.Errorf("%s. That destroyed, though WAIT had confirmed them, %s", o, describe(lostConfirmed)))
			}
		}
	}
	l.overwrites = nil
	return errors.Join(errs...)
}

// verdict is the bound or limit that covers what an overwrite discarded of one reign.
func (l *ledger) verdict(o *overwrite, dropped []*write) fate {
	first, last := dropped[0], dropped[len(dropped)-1]
	replaced := slices.ContainsFunc(o.sources, func(h *holder) bool { return h != first.taker.holder })
	fromFile := func(h *holder) bool { return h.loadedFile(first.at.Add(-lastSecond), o.at) }
	reign := first.reign.writes
	switch {
	case o.unstoppable:
		return selfCopied
	case replaced && size(dropped) <= l.maxLossBytes:
		return beyondFork
	case first.reign.sinceBoot && first.taker != first.taker.lives[0] && span(reign[:slices.Index(reign, last)+1]) <= l.maxLoss+uptimeStep:
		return afterBoot
	case span(dropped) <= lastSecond && (fromFile(o.of.holder) || slices.ContainsFunc(o.sources, fromFile)):
		return lastWrites
	case neverStamped(o, dropped):
		return unstamped
	}
	return outOfBounds
}

// confirmationLapsed reports whether a confirmed write is owed no more than any other. That is so when its
// last holder has restarted, and so has a master whose own file lacked it.
func (l *ledger) confirmationLapsed(o *overwrite, w *write) bool {
	masterLostIt := func(p *life) bool {
		return (p == w.taker || p.had.has(w.n) && p.lastMaster.After(w.at)) && !p.ended.IsZero() && p.ended.Before(o.at) && !p.kept.has(w.n)
	}
	return o.of.born.After(w.at) && l.anyLife(masterLostIt) || l.confirmedUnseen(w)
}

// judgeServed fails for confirmed writes that a server holds and the master lacks, unless a second fault
// explains that. The master must have been read since the last of them was taken, by the given time.
func (l *ledger) judgeServed(master *holder, before time.Time) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.secondFault {
		return nil
	}
	var errs []error
	for _, h := range l.holders {
		var unserved []*write
		for _, n := range h.held.minus(master.held) {
			if w := l.writes[n]; w.confirmed && w.at.Before(before) && w.fate != givenUp && !l.confirmedUnseen(w) {
				unserved = append(unserved, w)
			}
		}
		if unserved != nil {
			errs = append(errs, fmt.Errorf("with no second fault, the master %s lacks what WAIT confirmed and %s holds: %s", master.name, h.name, describe(unserved)))
		}
	}
	return errors.Join(errs...)
}

func (l *ledger) held(w *write) bool {
	return slices.ContainsFunc(l.holders, func(h *holder) bool { return h.held.has(w.n) })
}

func (l *ledger) anyLife(is func(*life) bool) bool {
	return slices.ContainsFunc(l.holders, func(h *holder) bool { return slices.ContainsFunc(h.lives, is) })
}

// loadedFile reports whether the server came back from a file between the two times.
func (h *holder) loadedFile(from, to time.Time) bool {
	return slices.ContainsFunc(h.lives, func(p *life) bool { return p.from != fromNothing && p.born.After(from) && p.born.Before(to) })
}

// byReign sorts writes into their reigns, and keeps their order.
func byReign(writes []*write) (reigns [][]*write) {
	for _, w := range writes {
		i := slices.IndexFunc(reigns, func(r []*write) bool { return r[0].reign == w.reign })
		if i < 0 {
			i, reigns = len(reigns), append(reigns, nil)
		}
		reigns[i] = append(reigns[i], w)
	}
	return reigns
}

// span is how long a master spent taking the writes.
func span(writes []*write) (total time.Duration) {
	for i := 1; i < len(writes); i++ {
		total += max(0, min(idleGap, writes[i].at.Sub(writes[i-1].at)))
	}
	return total
}

// size is the writes' bytes in the replication stream.
func size(writes []*write) (total int) {
	for _, w := range writes {
		total += len(lab.Encode(w.command()...))
	}
	return total
}

func describe(writes []*write) string {
	first, last := writes[0], writes[len(writes)-1]
	return fmt.Sprintf("%d writes (%d bytes, %s) from number %d, taken by %s at %s, to number %d at %s", len(writes), size(writes),
		span(writes).Round(10*time.Millisecond), first.n, first.taker.name, clock(first.at), last.n, clock(last.at))
}

func (o *overwrite) String() string {
	var names []string
	for _, h := range o.sources {
		names = append(names, h.name)
	}
	text := fmt.Sprintf("%s, started from %s at %s, was found at %s overwritten with the data of %s",
		o.of.name, o.of.from, clock(o.of.born), clock(o.at), strings.Join(names, "+"))
	if o.unstoppable {
		text += ", by itself and unseen"
	}
	return text
}

func clock(t time.Time) string { return t.Format("15:04:05.000") }

type tally struct {
	taken, confirmed int
	gone             map[fate]int
}

func (l *ledger) tally() tally {
	l.mu.Lock()
	defer l.mu.Unlock()
	sum := tally{gone: map[fate]int{}}
	for _, w := range l.writes {
		if w.reign == nil {
			continue
		}
		if sum.taken++; w.confirmed {
			sum.confirmed++
		}
		if !l.held(w) {
			sum.gone[cmp.Or(w.fate, destroyed)]++
		}
	}
	return sum
}
