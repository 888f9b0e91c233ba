package cluster

import (
	"maps"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"regent/failover"
	"regent/raftstore"
)

// logReplay stands between the state machine and Handlers.Applied. Raft applies a stored log only once a leader
// says how much of it is committed, so a node that starts without one would know only its last snapshot.
// Until then the handler is shown the groups as they are at the end of the log. The state machine never
// sees those, and they give way to its own before the node leads or counts as current.
type logReplay struct {
	on Handlers
	// index returns that of the last entry which the state machine has finished with.
	index func() uint64
	// end is the index up to which the log is as the node found it.
	end atomic.Uint64

	mu sync.Mutex
	// shown is nil unless the handler is ahead of the state machine, whose groups are in committed.
	shown, committed map[string]*raftstore.Group
	// undecided holds while an epoch is shown that may never be committed.
	undecided atomic.Bool
	quorums   quorums
}

// begin must precede Raft's start.
func (t *logReplay) begin(found raftstore.Tail, index func() uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.index, t.shown, t.committed = index, found.Groups, map[string]*raftstore.Group{}
	t.end.Store(found.Index)
	t.undecided.Store(len(found.Undecided) > 0)
	t.on.Undecided(found.Undecided)
	for _, name := range slices.Sorted(maps.Keys(t.shown)) {
		t.show(name, t.shown[name], nil)
	}
}

// replayed reports whether a state with this index has all that the node found in its log.
func (t *logReplay) replayed(index uint64) bool { return index >= t.end.Load() }

// noteDeletion hears that entries go, from this index on. Those that have been applied go only into a snapshot, and
// the others because a leader has replaced them.
func (t *logReplay) noteDeletion(from uint64) {
	if from > t.index() && from <= t.end.Load() {
		t.end.Store(from - 1)
	}
}

// applied is the state machine's observer.
func (t *logReplay) applied(name string, g *raftstore.Group, events []failover.Event) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.shown != nil && (t.replayed(t.index()) || g != nil && g.Version > t.end.Load()) {
		t.showCommitted()
	}
	if t.shown == nil {
		t.show(name, g, events)
	} else if t.committed[name] = g; g == nil {
		delete(t.committed, name)
	}
}

// finish shows the handler nothing but committed state from now on.
func (t *logReplay) finish() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.showCommitted()
}

func (t *logReplay) showCommitted() {
	for name := range t.shown {
		if t.committed[name] == nil {
			t.show(name, nil, nil)
		}
	}
	for name, g := range t.committed {
		// Equal versions may come from different entries at one index.
		if !reflect.DeepEqual(g, t.shown[name]) {
			t.show(name, g, nil)
		}
	}
	t.shown, t.committed = nil, nil
	if t.undecided.Swap(false) {
		t.on.Undecided(nil)
	}
}

func (t *logReplay) show(name string, g *raftstore.Group, events []failover.Event) {
	t.quorums.note(name, g)
	t.on.Applied(name, g, events)
}
