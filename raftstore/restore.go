package raftstore

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"runtime/debug"
	"slices"

	"regent/failover"
	"regent/internal/address"
)

const (
	// These three are for each GiB that the node may use. maxRestored bounds the memory of the groups that one restore brings,
	// and maxAfterRestore the whole state after it. maxWatched bounds the groups and servers, counted together,
	// that a restore may grow a cluster to, since each costs every node its goroutines and buffers.
	maxRestored     = 48 << 20
	maxAfterRestore = maxState / 2
	maxWatched      = 10_000
	// mostMemoryGiB keeps a restored state below what a snapshot may hold.
	mostMemoryGiB = 5
	// maxMembers is the most that a group takes from its servers or from a user.
	maxMembers = 128
	// maxCounter leaves an epoch room to grow, and keeps it exact for clients that read numbers as floats.
	maxCounter = 1 << 52
)

// memoryGiB returns how many GiB the node may use. One with no limit restores as much as it could have stored.
func memoryGiB() int { return int(min(max(debug.SetMemoryLimit(-1)>>30, 1), mostMemoryGiB)) }

// refusal is a reason not to restore a backup that can be read.
type refusal struct{ error }

// PlanRestore returns the updates, sorted by name, that bring back the groups of a backup. Groups that
// it does not name are left alone, and a group that exists keeps its own records. The oldest records are
// left out if they would take too much memory, and so are replicas whose addresses cannot be dialled. The error
// is ErrConflict if one of the groups is in the middle of a failover, whose steps must not be forgotten.
func (s *Store) PlanRestore(backup []byte) ([]Update, error) {
	p := newRestorePlan(s.fsm.image().Groups, memoryGiB())
	d, err := newGzipDecoder(bytes.NewReader(backup), maxNewPart)
	if err == nil {
		if _, err = d.image(p.add); err == nil {
			err = d.end()
		}
	}
	_, laterFormat := errors.AsType[formatError](err)
	_, tooLarge := errors.AsType[sizeError](err)
	switch refused, isRefusal := errors.AsType[refusal](err); {
	case isRefusal:
		return nil, fmt.Errorf("nothing was restored: %w. A backup is gzipped JSON: correct or remove groups in a copy, and restore that. "+
			"Nodes with a higher memory limit take larger ones", refused.error)
	case laterFormat:
		return nil, fmt.Errorf("cannot read the backup: %w", err)
	case tooLarge:
		return nil, fmt.Errorf("the backup is too large (%w): check that it is a file from `regent cluster backup`", err)
	case err != nil:
		return nil, fmt.Errorf("this is not a whole, undamaged file from `regent cluster backup`: %w", err)
	}
	updates := slices.SortedFunc(maps.Values(p.updates), func(a, b Update) int { return cmp.Compare(a.Name, b.Name) })
	for _, u := range updates {
		if live := p.live[u.Name]; live != nil && live.State.Change != nil {
			return nil, fmt.Errorf("group %q is failing over: %w", u.Name, ErrConflict)
		}
	}
	return updates, nil
}

// restorePlan takes a backup's groups as they are read, and holds only what it will commit.
type restorePlan struct {
	live    map[string]*Group
	updates map[string]Update
	// size is the memory of the updates, which keep so many records each. It may be neither
	// above most nor above the room that the cluster has left.
	size, most, room, keep int
	// watched counts the groups and servers that the cluster will have, and mostWatched bounds it.
	watched, mostWatched int
}

func newRestorePlan(live map[string]*Group, gib int) *restorePlan {
	p := &restorePlan{live: live, updates: map[string]Update{}, keep: maxRecords, most: gib * maxRestored}
	p.room = min(gib*maxAfterRestore, mostMemoryGiB*maxRestored) - sizeOf(live)
	for _, g := range live {
		p.watched += 1 + len(g.State.Members)
	}
	p.mostWatched = max(p.watched, gib*maxWatched)
	return p
}

func (p *restorePlan) add(name string, g *Group) error {
	if _, twice := p.updates[name]; twice {
		return refusal{fmt.Errorf("the backup has the group %.128q twice", name)}
	}
	if err := checkMembers(name, &g.State); err != nil {
		return refusal{fmt.Errorf("the backup's group %.128q %w", name, err)}
	}
	u := Update{Name: name, Access: new(g.Access), Records: slices.Clone(newest(g.Records, p.keep))}
	var lastEpoch uint64
	if live := p.live[name]; live != nil {
		u.Version, u.Records, lastEpoch = live.Version, nil, live.State.Epoch
		g.State.Changes = max(g.State.Changes, live.State.Changes)
		p.watched -= 1 + len(live.State.Members)
		p.room += sizeOf(&live.State) + sizeOf(&live.Access)
	}
	u.State = new(g.State.AfterRestore(lastEpoch))
	p.updates[name] = u
	if p.watched += 1 + len(u.State.Members); p.watched > p.mostWatched {
		return refusal{fmt.Errorf("the cluster would have over %d groups and servers together", p.mostWatched)}
	}
	p.size += sizeOf(&u)
	return p.fit()
}

// fit leaves out the oldest records until the updates are small enough.
func (p *restorePlan) fit() error {
	for limit := min(p.most, p.room); p.size > limit; {
		if p.keep == 0 {
			return refusal{sizeError{"even without their history, its groups would take", max(0, limit)}}
		}
		p.keep, p.size = p.keep*3/4, 0
		for name, u := range p.updates {
			u.Records = slices.Clone(newest(u.Records, p.keep))
			p.updates[name] = u
			p.size += sizeOf(&u)
		}
	}
	return nil
}

// checkMembers checks a group's master and counts, and puts its members in order. An earlier release put on record
// any address that a replica announced, so one that is wrong is left out, as it would be today.
func checkMembers(name string, g *failover.Group) error {
	isMaster := func(m failover.Member) bool { return m.Addr == g.Master }
	if g.Name != name || g.Master == "" || !slices.ContainsFunc(g.Members, isMaster) || g.Settings.DownAfter <= 0 {
		return errors.New("lacks its name, its master or its settings")
	}
	if err := address.Check(g.Master); err != nil {
		return fmt.Errorf("has a wrong master (%w)", err)
	}
	g.Members = slices.DeleteFunc(g.Members, func(m failover.Member) bool { return address.Check(m.Addr) != nil })
	slices.SortStableFunc(g.Members, func(a, b failover.Member) int { return cmp.Compare(a.Addr, b.Addr) })
	g.Members = slices.CompactFunc(g.Members, func(a, b failover.Member) bool { return a.Addr == b.Addr })
	switch {
	case len(g.Members) > maxMembers:
		return fmt.Errorf("has %d members, and a group may have %d", len(g.Members), maxMembers)
	case g.Epoch > maxCounter || g.Changes > maxCounter:
		return errors.New("has an epoch or a count of failovers that no group reaches")
	}
	return nil
}
