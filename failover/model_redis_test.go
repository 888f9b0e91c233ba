package failover_test

import (
	"fmt"
	"math/bits"
	"slices"
	"strings"
	"time"

	"regent/failover"
)

// This file models Redis 7.0's replication: ids, offsets, the backlog, partial and full resyncs, chains,
// the write pause, min-replicas-to-write, and what survives a restart.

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

func (s writes) String() string {
	var list []int
	for n := range maxWrites {
		if s[n/64]&(1<<(n%64)) != 0 {
			list = append(list, n)
		}
	}
	return fmt.Sprint(list)
}

type persistence int

const (
	keepsNothing persistence = iota
	keepsSnapshot
	keepsAOF
)

// entry is a piece of the replication stream that ends at offset: a write, or with n < 0 a ping.
type entry struct {
	offset int64
	n      int
}

const (
	writeSize = 30
	pingSize  = 14
)

// dataset is what a server holds. traceable means that its id and offset tell what that is.
type dataset struct {
	data      writes
	id        string
	offset    int64
	traceable bool
}

type linkState int

const (
	linkDown linkState = iota
	linkAwaitsSnapshot
	linkLoads
	linkUp
)

type config struct {
	following string
	guard     int
}

type server struct {
	w    *world
	addr string
	// The settings.
	priority    int
	persistence persistence
	canSave     bool
	backlogSize int
	// before7 makes a master ignore the id in its snapshot, and denies makes it refuse REPLICAOF.
	before7, denies bool
	// What is on disk.
	saved    config
	snapshot dataset

	up, frozen bool
	run        string
	booted     time.Time
	// unchangedSince is its last start, thaw or load.
	unchangedSince time.Time
	loadedAt       time.Time
	config
	dataset
	prevID  string
	prevEnd int64
	// backlog holds the stream from backlogStart, which is 0 if there is none.
	backlog      []entry
	backlogStart int64
	lonelySince  time.Time
	pingedAt     time.Time
	pausedUntil  time.Time
	fullSyncs    int64

	link linkState
	// linkAt is when the link's state next moves on. ackedAt is when its upstream last heard from it.
	linkAt, ackedAt time.Time
	incoming        dataset
	// slow makes the stream reach it only now and then.
	slow bool

	hasClients, startedEmpty bool
	unconfirmed              []entry
	// lost is what it held and did not get back after a restart.
	lost writes
}

func (s *server) running() bool { return s.up && !s.frozen }
func (s *server) master() bool  { return s.following == "" }
func (s *server) loading() bool { return s.w.now.Before(s.loadedAt) || s.link == linkLoads }

func (s *server) replicas() (list []*server) {
	for _, r := range s.w.servers {
		if r.up && strings.HasSuffix(r.following, s.addr) && r.link != linkDown {
			list = append(list, r)
		}
	}
	return list
}

func (s *server) dropReplicas() {
	for _, r := range s.replicas() {
		// One that has its snapshot finishes loading it.
		if r.link != linkLoads {
			r.link, r.linkAt = linkDown, s.w.now.Add(s.w.between(time.Millisecond, time.Second))
		}
	}
}

func (s *server) kill() {
	s.dropReplicas()
	if s.persistence == keepsAOF && !s.loading() {
		s.snapshot = dataset{data: s.data}
	}
	s.up, s.frozen, s.link, s.unconfirmed = false, false, linkDown, nil
	s.w.socketsClosed(s)
}

func (s *server) save() {
	if s.persistence == keepsSnapshot && s.running() && !s.loading() {
		s.snapshot = s.dataset
		if s.master() && s.backlogStart == 0 {
			s.snapshot = dataset{data: s.data}
		}
	}
}

func (s *server) start(load time.Duration) {
	now := s.w.now
	s.lost = s.lost.or(s.data).without(s.snapshot.data)
	s.up, s.run, s.booted, s.loadedAt, s.unchangedSince = true, s.w.newID("run"), now, now.Add(load), now.Add(load)
	s.config, s.dataset, s.startedEmpty = s.saved, s.snapshot, s.snapshot.data.count() == 0
	s.prevID, s.backlog, s.backlogStart, s.pausedUntil, s.fullSyncs = "", nil, 0, time.Time{}, 0
	s.link, s.linkAt, s.lonelySince = linkDown, s.loadedAt, now
	if s.before7 && s.master() {
		s.dataset = dataset{data: s.data}
	}
	if s.id == "" {
		s.id = s.w.newID("id")
		return
	}
	s.backlogStart = s.offset + 1
	if s.master() {
		s.shiftID(s.w.newID("id"))
	}
}

func (s *server) shiftID(id string) { s.prevID, s.prevEnd, s.id = s.id, s.offset, id }

func (s *server) promote() {
	if !s.master() {
		s.following, s.link, s.lonelySince = "", linkDown, s.w.now
		s.shiftID(s.w.newID("id"))
		s.dropReplicas()
	}
}

func (s *server) follow(addr string) {
	if s.following != addr {
		s.following, s.link, s.linkAt, s.unconfirmed = addr, linkDown, s.w.now, nil
		s.w.after(time.Millisecond, s.step)
	}
}

func (s *server) append(e entry) {
	if e.n >= 0 {
		s.data.add(e.n)
	}
	if s.backlogStart == 0 {
		return
	}
	s.offset = e.offset
	if s.backlog = append(s.backlog, e); len(s.backlog) > s.backlogSize {
		s.backlogStart, s.backlog = s.backlog[0].offset+1, s.backlog[1:]
	}
}

// write reports whether the server accepts write n.
func (s *server) write(n int) bool {
	good := 0
	for _, r := range s.replicas() {
		if r.link == linkUp && s.w.now.Sub(r.ackedAt) < (failover.GuardLag+1)*time.Second {
			good++
		}
	}
	if !s.running() || !s.master() || s.loading() || s.w.now.Before(s.pausedUntil) || good < s.guard {
		return false
	}
	e := entry{s.offset + writeSize, n}
	s.append(e)
	s.unconfirmed = append(s.unconfirmed, e)
	s.w.accepted(s, n)
	s.feed(false)
	return true
}

// feed passes the stream down the chain, and confirms what enough replicas have.
func (s *server) feed(slowToo bool) {
	var acks []int64
	for _, r := range s.replicas() {
		if r.link != linkUp || !s.running() || !r.running() || s.w.isCut(s.addr, r.addr) || r.slow && !slowToo {
			continue
		}
		if r.offset+1 < s.backlogStart {
			r.link, r.linkAt = linkDown, s.w.now
			continue
		}
		for _, e := range s.backlog {
			if e.offset > r.offset && (e.n < 0 || !s.w.now.Before(r.pausedUntil)) {
				r.append(e)
			} else if e.offset > r.offset {
				break
			}
		}
		r.ackedAt = s.w.now
		acks = append(acks, r.offset)
		if r.addr != s.following {
			r.feed(false)
		}
	}
	if need := s.w.minAcks; need > 0 && len(acks) >= need {
		slices.Sort(acks)
		for len(s.unconfirmed) > 0 && s.unconfirmed[0].offset <= acks[len(acks)-need] {
			s.w.confirmedBy(s, s.unconfirmed[0].n)
			s.unconfirmed = s.unconfirmed[1:]
		}
	}
}

// step is the server's cron.
func (s *server) step() {
	now := s.w.now
	if !s.running() || now.Before(s.loadedAt) {
		return
	}
	if !s.master() {
		s.stepLink()
	} else if len(s.replicas()) > 0 {
		s.lonelySince = now
		if now.Sub(s.pingedAt) >= s.w.pingPeriod {
			s.pingedAt = now
			s.append(entry{s.offset + pingSize, -1})
		}
	} else if s.backlogStart > 0 && now.Sub(s.lonelySince) > s.w.backlogTTL {
		s.id, s.prevID, s.backlog, s.backlogStart = s.w.newID("id"), "", nil, 0
	}
	s.feed(s.w.rng.IntN(8) == 0)
}

func (s *server) stepLink() {
	now, up := s.w.now, s.w.resolve(s.following)
	if s.link == linkUp || now.Before(s.linkAt) {
		return
	}
	reachable := up != nil && up.running() && !s.w.isCut(s.addr, up.addr)
	switch {
	case s.link == linkLoads:
		s.dataset, s.prevID, s.backlog, s.backlogStart = s.incoming, "", nil, s.incoming.offset+1
		s.link, s.ackedAt, s.unchangedSince, s.startedEmpty = linkUp, now, now, s.data.count() == 0
		s.save()
		if up == nil || !up.up || up.id != s.id {
			s.link = linkDown
		}
	case s.link == linkAwaitsSnapshot && reachable:
		s.w.overwritten(s, up)
		s.dropReplicas()
		s.incoming, s.data, s.link, s.linkAt = up.dataset, writes{}, linkLoads, now.Add(s.w.between(0, 300*time.Millisecond))
	case s.link == linkDown:
		s.linkAt = now.Add(time.Second)
		if reachable && !up.loading() && (up.master() || up.link == linkUp) {
			s.psync(up)
		}
	}
}

func (s *server) psync(up *server) {
	shared := s.id == up.id || s.id == up.prevID && s.offset <= up.prevEnd
	if shared && up.backlogStart > 0 && s.offset+1 >= up.backlogStart && s.offset <= up.offset {
		if s.id != up.id {
			s.shiftID(up.id)
			s.dropReplicas()
		}
		s.link, s.ackedAt = linkUp, s.w.now
		up.feed(false)
		return
	}
	if up.backlogStart == 0 {
		up.id, up.prevID, up.backlogStart = s.w.newID("id"), "", up.offset+1
	}
	up.fullSyncs++
	s.w.fullSyncs++
	s.link, s.linkAt = linkAwaitsSnapshot, s.w.now.Add(s.w.syncDelay)
}

// obey carries out commands, which a loading server refuses.
func (s *server) obey(c failover.Commands) (refusals map[failover.Task]string, done bool) {
	if c.SetGuard {
		s.guard = c.Guard
	}
	if c.Pause > 0 {
		s.pausedUntil = s.w.now.Add(c.Pause)
	}
	refusals = map[failover.Task]string{}
	if c.Promote || c.Follow != "" || c.Recheck == failover.TaskReplicate {
		switch {
		case s.denies:
			return map[failover.Task]string{failover.TaskReplicate: "NOPERM"}, true
		case s.loading():
			return nil, false
		}
		refusals[failover.TaskReplicate] = ""
	}
	if c.Promote {
		s.promote()
	} else if c.Follow != "" {
		s.w.told(s, c.Follow)
		s.follow(c.Follow)
	}
	if c.CutReplicas {
		s.dropReplicas()
	}
	if c.Unpause {
		s.pausedUntil = time.Time{}
	}
	if c.Save && !s.canSave {
		refusals[failover.TaskSave] = "ERR The server is running without a config file"
	} else if c.Save {
		s.saved, refusals[failover.TaskSave] = s.config, ""
	}
	return refusals, true
}

func (s *server) info(readGuard bool) *failover.Sample {
	out := &failover.Sample{
		RunID: s.run, Version: "7.0.15", Uptime: s.w.now.Sub(s.booted), Remote: s.addr, Master: s.master(), Loading: s.loading(),
		Keys: int64(s.data.count()), AOF: s.persistence == keepsAOF, ReplID: s.id, PrevID: s.prevID, Offset: s.offset,
		PrevEnd: s.prevEnd, BacklogStart: s.backlogStart, FullSyncs: s.fullSyncs,
		StartedEmpty: s.startedEmpty, GuardRead: readGuard, Guard: s.guard, GuardLag: failover.GuardLag,
		Following: s.following, LinkUp: s.link == linkUp, Syncing: s.link == linkLoads, Priority: s.priority,
	}
	if s.before7 {
		out.Version, out.StartedEmpty = "6.2.14", false
	}
	for _, r := range s.replicas() {
		out.Replicas = append(out.Replicas, failover.Follower{Addr: r.addr, Online: r.link == linkUp, AckAge: s.w.now.Sub(r.ackedAt).Truncate(time.Second)})
	}
	return out
}
