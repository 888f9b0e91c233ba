package failover_test

import (
	"fmt"
	"iter"
	"math/bits"
	"time"

	"regent/failover"
)

// This file models what a server holds, and what is left of that after a restart.

// writes is a set of numbered writes.
type writes [16]uint64

const maxWrites = len(writes{}) * 64

func (s *writes) add(n int) { s[n/64] |= 1 << (n % 64) }

func (s writes) and(t writes) writes {
	for i := range s {
		s[i] &= t[i]
	}
	return s
}

func (s writes) or(t writes) writes {
	for i := range s {
		s[i] |= t[i]
	}
	return s
}

func (s writes) without(t writes) writes {
	for i := range s {
		s[i] &^= t[i]
	}
	return s
}

func (s writes) count() (n int) {
	for _, word := range s {
		n += bits.OnesCount64(word)
	}
	return n
}

func (s writes) has(n int) bool { return s[n/64]&(1<<(n%64)) != 0 }

// all yields the writes in the order in which they were made.
func (s writes) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(i*64 + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}

func (s writes) String() string {
	var list []int
	for n := range s.all() {
		list = append(list, n)
	}
	return fmt.Sprint(list)
}

type persistence int

const (
	keepsNothing persistence = iota
	keepsSnapshot
	keepsAOF
)

type operation int

const (
	opSet operation = iota
	opFlush
	opExpire
	opPing
	// opStamp loads the stamp, or with the zero Stamp is FUNCTION FLUSH.
	opStamp
)

var sizes = [...]int64{opSet: writeSize, opFlush: 18, opExpire: 22, opPing: 14, opStamp: 230}

const writeSize = 30

// entry is a piece of the replication stream that ends at offset.
type entry struct {
	op     operation
	n      int
	stamp  failover.Stamp
	offset int64
}

// dataset is what a server holds: the writes that have been applied to it, less the keys that are removed.
type dataset struct {
	data, removed writes
	stamp         failover.Stamp
	id            string
	offset        int64
}

func (d *dataset) keys() writes { return d.data.without(d.removed) }

func (d *dataset) apply(e entry) {
	switch e.op {
	case opSet:
		d.data.add(e.n)
	case opFlush:
		d.data.add(e.n)
		d.removed = d.data
	case opExpire:
		d.removed.add(e.n)
	case opStamp:
		d.stamp = e.stamp
	}
}

// withoutID is the dataset as an append-only file keeps it.
func (d dataset) withoutID() dataset {
	d.id, d.offset = "", 0
	return d
}

// kill ends the process. Its append-only file is whole, and its peers are told.
func (s *server) kill() {
	s.dropReplicas()
	if s.persistence == keepsAOF && s.up && !s.loading() {
		s.snapshot = s.withoutID()
	}
	s.up, s.frozen, s.link, s.unconfirmed = false, false, linkDown, nil
	s.w.socketsClosed(s)
}

// stop is SIGTERM: the replicas get the last writes, and a snapshot is saved.
func (s *server) stop() {
	s.feed(true)
	s.save()
	s.kill()
}

// losePower ends the host. Its append-only file lacks what was not yet flushed, and no packet is sent.
func (s *server) losePower() {
	if s.persistence == keepsAOF && !s.loading() {
		s.snapshot = s.flushed
	}
	s.up, s.frozen, s.dark, s.unconfirmed = false, false, true, nil
}

// flushFile is appendfsync everysec.
func (s *server) flushFile() { s.flushed, s.flushedAt = s.withoutID(), s.w.now }

func (s *server) save() {
	if s.persistence == keepsSnapshot && s.running() && !s.loading() {
		s.snapshot = s.dataset
		if s.master() && s.backlogStart == 0 {
			s.snapshot = s.withoutID()
		}
	}
}

func (s *server) start(load time.Duration) {
	now := s.w.now
	s.dropReplicas()
	s.up, s.dark, s.run, s.booted, s.loadedAt, s.unchangedSince = true, false, s.w.newID("run"), now, now.Add(load), now.Add(load)
	if s.regenerated != nil {
		s.saved = *s.regenerated
	}
	s.config, s.dataset = s.saved, s.snapshot
	// Only the part of an append-only file that is a snapshot counts as loaded keys, and that may be none.
	s.startedEmpty = s.keys().count() == 0 || s.persistence == keepsAOF && !s.rewritten
	s.prevID, s.backlog, s.backlogStart, s.pausedUntil = "", nil, 0, time.Time{}
	s.fullSyncs, s.partialSyncs, s.commands = 0, 0, 0
	s.link, s.linkAt, s.lonelySince, s.unlinkedAt = linkDown, s.loadedAt, now, time.Time{}
	s.flushFile()
	if s.before7 && s.master() {
		s.dataset = s.withoutID()
	}
	s.w.restarted(s)
	if now.Before(s.awaitedUntil) && !s.w.isCut(s.awaitedBy.name, s.addr) {
		s.awaitedBy.nudge(s.addr)
	}
	if s.id == "" {
		s.id = s.w.newID("id")
		return
	}
	if s.master() {
		s.backlogStart = s.offset + 1
		s.shiftID(s.w.newID("id"))
	}
}
