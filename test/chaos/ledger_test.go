//go:build chaos && linux

package chaos

import (
	"slices"
	"sync"
	"time"
)

// ledger is what became of one group's writes: who took each, who holds it, and how each copy of it went.
// It is kept from the servers' data and files and from the faults, and takes nothing from Regent.
//
// Nothing deletes a write. So one that goes as a process ends was destroyed by the fault, and one that goes
// from a running process was overwritten by a full sync.
type ledger struct {
	terms

	mu sync.Mutex
	// writes is indexed by number.
	writes  []*write
	holders []*holder
	// overwrites has those not yet judged.
	overwrites []*overwrite
	// secondFault means that, since the group was last healthy, a server ended before another had recovered.
	secondFault bool
}

type write struct {
	n int
	// taker is the process that it was sent to. Until it is known to have been taken, reign is nil.
	taker *life
	reign *reign
	// at is when it was first known to be taken, and ackedAt when its writer heard so.
	at, ackedAt time.Time
	// watched means that a leader could reach the taker then.
	watched   bool
	confirmed bool
	// fate is what the last overwrite of a copy of it was put down to.
	fate fate
}

// A reign is the writes that a process took without being a replica in between.
type reign struct {
	writes []*write
	// sinceBoot means that the process had been a master since it started.
	sinceBoot bool
}

// A holder is a server, through all its lives.
type holder struct {
	name, addr string
	// held is what it has in memory, or while it is down what its files would give it.
	held bitmap
	// disk is what it last ended with.
	disk  origin
	lives []*life
	// adopted means that an operator has given its data up.
	adopted bool
}

// origin is what a process loads its data from.
type origin string

const (
	fromNothing  origin = "nothing"
	fromSnapshot origin = "a snapshot"
	fromLog      origin = "an append-only file"
)

// A life is one process of a server.
type life struct {
	*holder
	from        origin
	born, ended time.Time
	// had and kept are what it held as it ended, and what its files held then.
	had, kept bitmap

	// upstream is whom it follows, and empty for a master.
	upstream   string
	wasReplica bool
	lastMaster time.Time
	reign      *reign
	// orders counts the REPLICAOF commands that it has run, the last by orderedAt.
	orders    int64
	orderedAt time.Time

	// reachedSince and linkedSince are zero while no leader reaches it, and while it has no link.
	reachedSince, linkedSince time.Time
	// seen means that a leader has had time to see it, and recovered that one has had time to see it linked.
	seen, recovered bool
	// seenFollowing is the last process that a leader had time to see it follow, with both in reach.
	seenFollowing *life
}

// An overwrite is a full sync that cost a server some writes.
type overwrite struct {
	at time.Time
	of *life
	// dropped is in the order taken.
	dropped []*write
	// sources is the server that it followed, if known, and those that took the later writes that it gained.
	sources []*holder
	// unstoppable means that the server did it by itself, before a leader could see that coming.
	unstoppable bool
}

// A reading is what a running server said of itself.
type reading struct {
	began, at time.Time
	held      bitmap
	upstream  string
	linked    bool
	orders    int64
}

func (h *holder) life() *life { return h.lives[len(h.lives)-1] }

func (l *ledger) addHolder(name, addr string) *holder {
	h := &holder{name: name, addr: addr, disk: fromNothing}
	l.holders = append(l.holders, h)
	return h
}

func (l *ledger) holderAt(addr string) *holder {
	if i := slices.IndexFunc(l.holders, func(h *holder) bool { return h.addr == addr }); i >= 0 {
		return l.holders[i]
	}
	return nil
}

// started is called before the process is, with the master in its config file.
func (l *ledger) started(h *holder, upstream string, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	h.lives = append(h.lives, &life{holder: h, from: h.disk, born: now, upstream: upstream, wasReplica: upstream != ""})
}

// ended records what a fault left of a server's data, and returns how many writes it took from it.
func (l *ledger) ended(h *holder, disk origin, kept bitmap, at time.Time) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	p := h.life()
	p.ended, p.had, p.kept = at, h.held, kept
	p.reachedSince, p.recovered = time.Time{}, false
	l.sighted(kept.minus(h.held), at)
	h.held, h.disk = slices.Clone(kept), disk
	if slices.ContainsFunc(l.holders, func(other *holder) bool { return other != h && !other.life().recovered }) {
		l.secondFault = true
	}
	return len(p.had.minus(kept))
}

// sending numbers a write, unless it is one that was refused before.
func (l *ledger) sending(w *write, to *holder) *write {
	l.mu.Lock()
	defer l.mu.Unlock()
	if w == nil {
		w = &write{n: len(l.writes)}
		l.writes = append(l.writes, w)
	}
	w.taker = to.life()
	return w
}

func (l *ledger) acknowledged(w *write, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sighted([]int{w.n}, now)
	if w.ackedAt = now; w.taker.ended.IsZero() {
		w.taker.held.add(w.n)
	}
}

func (l *ledger) confirm(w *write) {
	l.mu.Lock()
	defer l.mu.Unlock()
	w.confirmed = true
}

// sighted records that the writes were taken, if that is news.
func (l *ledger) sighted(numbers []int, now time.Time) {
	for _, n := range numbers {
		w := l.writes[n]
		if w.reign != nil {
			continue
		}
		p := w.taker
		if p.reign == nil {
			p.reign = &reign{sinceBoot: !p.wasReplica}
		}
		w.reign, w.at, w.watched = p.reign, now, !p.reachedSince.IsZero()
		// A restart is one fault. Another has kept the leader away if the server then serves unseen.
		l.secondFault = l.secondFault || !w.watched && !p.seen && p != p.lives[0]
		if !p.ended.IsZero() {
			w.at = p.ended
		}
		p.reign.writes = append(p.reign.writes, w)
	}
}

// record enters a reading, and returns the overwrite that it shows, if any.
func (l *ledger) record(h *holder, r reading) *overwrite {
	l.mu.Lock()
	defer l.mu.Unlock()
	p, gained := h.life(), r.held.minus(h.held)
	l.sighted(gained, r.at)
	var dropped []*write
	for _, n := range h.held.minus(r.held) {
		if w := l.writes[n]; w.taker == p && w.ackedAt.After(r.began) {
			r.held.add(n)
		} else {
			dropped = append(dropped, w)
		}
	}
	var o *overwrite
	if dropped != nil {
		slices.SortStableFunc(dropped, func(a, b *write) int { return a.at.Compare(b.at) })
		o = &overwrite{at: r.at, of: p, dropped: dropped, sources: l.sources(p, r, gained, dropped[0].at), unstoppable: l.copiedUnseen(p, r)}
		l.enter(o)
	}
	h.held = r.held
	p.update(r)
	return o
}

func (l *ledger) sources(p *life, r reading, gained []int, fork time.Time) (sources []*holder) {
	// It may have been parked or promoted since the sync.
	for _, addr := range []string{r.upstream, p.upstream} {
		if h := l.holderAt(addr); h != nil && sources == nil {
			sources = append(sources, h)
		}
	}
	for _, n := range gained {
		if w := l.writes[n]; w.at.After(fork) && !slices.Contains(sources, w.taker.holder) {
			sources = append(sources, w.taker.holder)
		}
	}
	return sources
}

func (l *ledger) enter(o *overwrite) {
	if !o.of.adopted {
		l.overwrites = append(l.overwrites, o)
		return
	}
	for _, w := range o.dropped {
		w.fate = givenUp
	}
}

func (p *life) update(r reading) {
	if p.upstream = r.upstream; r.upstream == "" {
		p.lastMaster = r.at
	} else {
		p.wasReplica, p.reign = true, nil
	}
	if r.orders != p.orders {
		p.orders, p.orderedAt = r.orders, r.at
	}
	p.linkedSince = since(p.linkedSince, r.linked, r.at)
	p.recovered = p.recovered || lasted(p.linkedSince, r.at) && lasted(p.reachedSince, r.at)
}

// reached records whether a leader can reach the server now.
func (l *ledger) reached(h *holder, yes bool, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	p := h.life()
	p.reachedSince = since(p.reachedSince, yes && p.ended.IsZero(), now)
	p.seen = p.seen || lasted(p.reachedSince, now)
	if source := l.holderAt(p.upstream); source != nil && lasted(p.reachedSince, now) && lasted(source.life().reachedSince, now) {
		p.seenFollowing = source.life()
	}
}

// since keeps the time at which something that holds began to hold.
func since(began time.Time, holds bool, now time.Time) time.Time {
	switch {
	case !holds:
		return time.Time{}
	case began.IsZero():
		return now
	}
	return began
}

// giveUp records an operator's decision, and returns how many of the server's writes the master lacks.
func (l *ledger) giveUp(h, master *holder) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	h.adopted = true
	extra := h.held.minus(master.held)
	for _, n := range extra {
		l.writes[n].fate = givenUp
	}
	return len(extra)
}

// allRecovered closes a round of faults, once the group is healthy.
func (l *ledger) allRecovered() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.secondFault = false
	for _, h := range l.holders {
		h.adopted, h.life().seen, h.life().recovered = false, true, true
	}
}

func (l *ledger) hadSecondFault() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.secondFault
}

// holdings is a copy of what the server held when it was last read.
func (l *ledger) holdings(h *holder) bitmap {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(h.held)
}

// takenSince reports whether the write was taken after that time, or is not yet known to have been.
func (l *ledger) takenSince(n int, t time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.writes[n].reign == nil || l.writes[n].at.After(t)
}
