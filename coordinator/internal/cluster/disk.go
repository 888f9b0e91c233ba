package cluster

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// hungWriteLimit is how long one write may take before the node gives up on its disk.
const hungWriteLimit = time.Minute

// disk watches Raft's writes. After one has failed none is tried again, since what a failed fsync left
// behind is unknown. The node can then neither vote nor be elected, and it stops.
type disk struct {
	raft.LogStore
	raft.StableStore
	dir    string
	before func() error
	fail   func(error)
	// deleting hears of entries that are about to go, by the first index.
	deleting  func(from uint64)
	snapshots *snapshots
	// writing is when the write under way began, or nil.
	writing atomic.Pointer[time.Time]

	mu  sync.Mutex
	err error
}

func (d *disk) write(f func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.err != nil {
		return d.err
	}
	d.writing.Store(new(time.Now()))
	defer d.writing.Store(nil)
	defer time.AfterFunc(hungWriteLimit, func() {
		d.fail(fmt.Errorf("a write to data directory %s has hung for %s: repair the disk, then start the node again", d.dir, hungWriteLimit))
	}).Stop()
	if d.before != nil {
		d.err = d.before()
	}
	if d.err == nil {
		d.err = f()
	}
	if d.err != nil {
		d.fail(fmt.Errorf("cannot write to data directory %s (%w): free space or repair the disk, then start the node again", d.dir, d.err))
	}
	return d.err
}

// condition reports whether a write to the log has taken longer than limit so far, and what is wrong
// with the snapshots, if anything.
func (d *disk) condition(limit time.Duration) (hung bool, trouble string) {
	began := d.writing.Load()
	return began != nil && time.Since(*began) > limit, d.snapshots.trouble()
}

func (d *disk) StoreLog(log *raft.Log) error { return d.StoreLogs([]*raft.Log{log}) }

func (d *disk) StoreLogs(logs []*raft.Log) error {
	return d.write(func() error { return d.LogStore.StoreLogs(logs) })
}

func (d *disk) DeleteRange(from, to uint64) error {
	d.deleting(from)
	return d.write(func() error { return d.LogStore.DeleteRange(from, to) })
}

func (d *disk) Set(key, value []byte) error {
	return d.write(func() error { return d.StableStore.Set(key, value) })
}

// SetUint64 hides a failure, because Raft panics when it cannot save its term. That is safe: a vote
// also needs Set and an entry needs StoreLogs, and both fail from then on.
func (d *disk) SetUint64(key []byte, value uint64) error {
	_ = d.write(func() error { return d.StableStore.SetUint64(key, value) })
	return nil
}
