// Package view is what a node shows its front ends: the immutable status of the groups and the cluster,
// one event stream, and one set of operations.
package view

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"regent/coordinator/api"
)

// Entry is the published status of one group. Nothing in it is modified once it is in the View.
type Entry struct {
	*api.Group
	// History has the failovers newest first, the one under way included.
	History []api.Failover
	// VouchedUntil is how long the node's own probes back the master that it names.
	VouchedUntil time.Time
	// Unverified marks a restored group whose master has not been checked against the live roles.
	Unverified bool
	// HoldUntil is how long look-ups of the master wait for an entry without a hold.
	HoldUntil time.Time
	// Route is for gateways. It lacks the cluster's id.
	Route api.Route
}

type slot struct {
	entry    *Entry
	switched chan struct{}
	updated  chan struct{}
	// released closes when a hold is cut short. Like updated, it is nil while nobody waits.
	released chan struct{}
}

// View holds the current entries. The node writes to it, and any goroutine may read.
type View struct {
	// Events carries what happens. An event is published after the entries show it.
	Events *Stream

	alwaysAnswer bool
	inTouchUntil atomic.Pointer[time.Time]
	cluster      atomic.Pointer[api.Cluster]
	diverged     atomic.Bool
	undecided    atomic.Pointer[[]string]

	mu     sync.RWMutex
	groups map[string]*slot
}

// New returns an empty View. With alwaysAnswer it vouches for whatever it holds.
func New(alwaysAnswer bool) *View {
	v := &View{Events: newStream(), alwaysAnswer: alwaysAnswer, groups: map[string]*slot{}}
	v.SetCluster(api.Cluster{Nodes: []api.Node{}})
	v.SetInTouchUntil(time.Time{})
	v.SetUndecided(nil)
	return v
}

// Group returns the named group, or nil.
func (v *View) Group(name string) *Entry {
	entry, _ := v.Watch(name)
	return entry
}

// Watch returns the named group with a channel that closes when its epoch changes or it is removed.
func (v *View) Watch(name string) (*Entry, <-chan struct{}) {
	v.mu.RLock()
	defer v.mu.RUnlock()
	if s := v.groups[name]; s != nil {
		return s.entry, s.switched
	}
	return nil, nil
}

// Follow returns the named group with a channel that closes when any newer entry replaces it.
func (v *View) Follow(name string) (*Entry, <-chan struct{}) {
	v.mu.Lock()
	defer v.mu.Unlock()
	s := v.groups[name]
	if s == nil {
		return nil, nil
	}
	if s.updated == nil {
		s.updated = make(chan struct{})
	}
	return s.entry, s.updated
}

// Groups returns every group, sorted by name.
func (v *View) Groups() []*Entry {
	v.mu.RLock()
	entries := make([]*Entry, 0, len(v.groups))
	for _, s := range v.groups {
		entries = append(entries, s.entry)
	}
	v.mu.RUnlock()
	slices.SortFunc(entries, func(x, y *Entry) int { return strings.Compare(x.Name, y.Name) })
	return entries
}

// Cluster returns the status of the coordinators.
func (v *View) Cluster() api.Cluster { return *v.cluster.Load() }

// InTouch reports whether the node was up to date with a leader a moment ago. It reads the clock, so a
// node that wakes from a stall is out of touch before any of its loops has run.
func (v *View) InTouch() bool { return time.Until(*v.inTouchUntil.Load()) > 0 && !v.diverged.Load() }

// Doubt says why a node that is not InTouch cannot trust its state.
func (v *View) Doubt() string {
	if v.diverged.Load() {
		return "this node's state differs from the other nodes'"
	}
	return "this node is out of touch with the leader"
}

// Unready says why the cluster cannot count on this node now, or returns "".
func (v *View) Unready() string {
	c := v.Cluster()
	switch self := own(c); {
	case c.Waiting != "":
		return c.Waiting
	case !self.Alive && self.Problem != "":
		return self.Problem
	case c.Node != "" && c.Leader == "":
		return "it has no leader"
	case !v.InTouch():
		return "it is not up to date with a leader"
	}
	return ""
}

// own returns the node whose status c is, or the zero Node if that is no member.
func own(c api.Cluster) api.Node {
	if i := slices.IndexFunc(c.Nodes, func(n api.Node) bool { return n.Name == c.Node }); i >= 0 {
		return c.Nodes[i]
	}
	return api.Node{}
}

// Decided reports whether the group's epoch is known to be committed. One that is not may yet be given to
// another master, so it is not told unless Vouches holds, even to a client that accepts a stale answer.
func (v *View) Decided(name string) bool { return !slices.Contains(*v.undecided.Load(), name) }

// Vouches reports whether the node may answer a look-up for the group. For a nil entry it reports
// whether the node may say that there is no such group.
func (v *View) Vouches(e *Entry) bool {
	switch {
	case v.diverged.Load():
		return false
	case v.alwaysAnswer && (e == nil || v.Decided(e.Name)):
		return true
	case e == nil:
		return v.InTouch()
	}
	return !e.Unverified && (v.InTouch() || time.Until(e.VouchedUntil) > 0)
}

// SetGroup publishes a group's entry.
func (v *View) SetGroup(e *Entry) {
	v.mu.Lock()
	defer v.mu.Unlock()
	s := v.groups[e.Name]
	if s == nil {
		v.groups[e.Name] = &slot{entry: e, switched: make(chan struct{})}
		return
	}
	if s.entry.Epoch != e.Epoch {
		close(s.switched)
		s.switched = make(chan struct{})
	}
	if e.HoldUntil.Before(s.entry.HoldUntil) {
		s.release()
	}
	s.entry = e
	s.wakeFollowers()
}

// RemoveGroup withdraws a group's entry.
func (v *View) RemoveGroup(name string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if s := v.groups[name]; s != nil {
		delete(v.groups, name)
		close(s.switched)
		s.release()
		s.wakeFollowers()
	}
}

func (s *slot) wakeFollowers() {
	if s.updated != nil {
		close(s.updated)
		s.updated = nil
	}
}

// SetCluster publishes the status of the coordinators.
func (v *View) SetCluster(c api.Cluster) {
	v.diverged.Store(own(c).State == api.NodeDiverged)
	v.cluster.Store(&c)
}

// SetUndecided names the groups whose epoch comes from a log entry that may never be committed.
func (v *View) SetUndecided(groups []string) { v.undecided.Store(&groups) }

// SetInTouchUntil says how long the node's committed state may be trusted.
func (v *View) SetInTouchUntil(t time.Time) { v.inTouchUntil.Store(&t) }
