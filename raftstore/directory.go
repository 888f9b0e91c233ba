package raftstore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/hashicorp/raft"
)

const (
	identityName  = "node.json"
	logName       = "raft.db"
	lastWriteName = "last-write"
	snapshotsName = "snapshots"
)

// directory is a locked data directory.
type directory struct {
	path      string
	db        *database
	snapshots *snapshots
	// protected means that everything has a checksum, and must match it. The identity's file tells: it gets
	// its checksum last, and an earlier release drops that before it changes anything else.
	protected bool
}

// contents is what a directory holds.
type contents struct {
	// identity is zero in a new directory.
	identity Identity
	// snapshot is nil if there is none.
	snapshot *snapshot
	// state is the snapshot with the whole log applied, committed or not.
	state image
	// index and term are those of the last entry.
	index, term uint64
	// undecided is Tail's.
	undecided map[string]bool
}

func makeDirectory(path string) error {
	if err := os.MkdirAll(path, dirMode); err != nil {
		return fmt.Errorf("cannot create data directory %s: %w", path, err)
	}
	// A directory that holds other things, or that is another user's, keeps its mode. Regent's own
	// files are private either way.
	entries, err := os.ReadDir(path)
	foreign := func(e fs.DirEntry) bool {
		return !slices.Contains([]string{identityName, logName, lastWriteName, snapshotsName}, e.Name())
	}
	if err == nil && !slices.ContainsFunc(entries, foreign) {
		_ = os.Chmod(path, dirMode)
	}
	return nil
}

// openDirectory locks path and reads everything in it, so that damage shows now, as an error, and not
// later as a panic inside Raft or as a wrong answer. Nothing may be written until claim.
func openDirectory(path string) (*directory, contents, error) {
	d := &directory{path: path}
	found, err := d.open()
	if err != nil {
		return nil, contents{}, d.explain(err)
	}
	return d, found, nil
}

// explain tells damage from what keeps a sound directory from being read.
func (d *directory) explain(err error) error {
	_, laterFormat := errors.AsType[formatError](err)
	errno, system := errors.AsType[syscall.Errno](err)
	wrongFile := slices.Contains([]syscall.Errno{syscall.ENOENT, syscall.ENOTDIR, syscall.EISDIR}, errno)
	switch {
	case errors.Is(err, errLocked):
		return fmt.Errorf("data directory %s is locked by another process: stop the node that uses it, or choose another --data-dir", d.path)
	case laterFormat, system && !wrongFile:
		return fmt.Errorf("cannot use data directory %s: %w", d.path, err)
	}
	return fmt.Errorf("data directory %s is damaged (%w): move it aside and start again. The node then copies the state "+
		"from its peers; a cluster of one needs `regent cluster restore`", d.path, err)
}

func (d *directory) writeError(err error) error {
	return fmt.Errorf("cannot write to data directory %s: %w", d.path, err)
}

func (d *directory) open() (found contents, err error) {
	if err := resumeAside(d.path); err != nil {
		return found, err
	}
	// The database is created before the identity. A lost one must not be started afresh.
	flags := os.O_RDWR
	if _, err := os.Stat(filepath.Join(d.path, identityName)); errors.Is(err, fs.ErrNotExist) {
		flags |= os.O_CREATE
	}
	file, err := os.OpenFile(filepath.Join(d.path, logName), flags, fileMode)
	if err != nil {
		return found, err
	}
	defer func() {
		if err != nil && d.db != nil {
			_ = d.db.Close()
		} else if err != nil {
			_ = file.Close()
		}
	}()
	if err := lock(file); err != nil {
		return found, err
	}
	identity, err := readIdentity(d.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return found, fmt.Errorf("%s: %w", identityName, err)
	}
	d.protected = identity.Checksum != ""
	if err := d.openDatabase(file, identity.ID); err != nil {
		return found, fmt.Errorf("%s: %w", logName, err)
	}
	if d.snapshots, err = openSnapshots(d.path, d.db); err != nil {
		return found, err
	}
	if found, err = d.read(); err != nil {
		return found, err
	}
	found.identity = identity.Identity
	return found, d.checkTogether(found)
}

// openDatabase checks the file of the node with this id, which is empty if there is no identity.
func (d *directory) openDatabase(file *os.File, id string) (err error) {
	if err := d.checkFile(file, id); err != nil {
		return err
	}
	if d.db, err = openDatabase(file); err != nil {
		return err
	}
	switch {
	case d.protected:
		return d.db.checkSum()
	case id != "":
		return d.db.checkEarlier()
	}
	return nil
}

func (d *directory) checkFile(file *os.File, id string) error {
	size, err := regularSize(file.Name())
	if err != nil {
		return err
	}
	if id == "" && neverUsed(file, size) {
		return file.Truncate(0)
	}
	meta, both, err := newestBoltMeta(file)
	if err != nil {
		return err
	}
	// A header that was torn by a power cut is of a transaction that nobody was told of. The last-write file tells
	// that from one that went bad later, unless an earlier release has written without it.
	switch marked, known := readLastWrite(d.path, id); {
	case id == "":
	case known && marked > meta.transaction:
		return fmt.Errorf("it has lost its last writes: it ends with number %d, and had reached %d", meta.transaction, marked)
	case !both && (!known || !d.protected && marked < meta.transaction):
		return errors.New("one of its two headers is unreadable, and may be that of the last write")
	}
	return checkPages(file, size, meta)
}

// neverUsed reports whether the file is at most the four pages that bbolt begins with. A crash may have
// left any part of them.
func neverUsed(file *os.File, size int64) bool {
	var firstPageID [8]byte
	_, _ = file.ReadAt(firstPageID[:], 0)
	return size <= 4*int64(os.Getpagesize()) && firstPageID == [8]byte{}
}

// read returns all but the identity.
func (d *directory) read() (found contents, err error) {
	found.state, found.undecided = newImage(), map[string]bool{}
	reached, err := d.db.number(snapshotKey)
	if err != nil {
		return found, err
	}
	if found.snapshot, err = d.snapshots.newest(d.protected); err != nil {
		return found, err
	}
	if s := found.snapshot; s != nil {
		found.state, found.index, found.term = s.state, s.meta.Index, s.meta.Term
	}
	if found.index < reached {
		return found, fmt.Errorf("its snapshot of entry %d is missing or unreadable", reached)
	}
	return found, d.db.eachLog(found.add)
}

// add takes the next entry of the log. Those that the snapshot covers are checked too, since followers may
// be sent them.
func (found *contents) add(log *raft.Log) (err error) {
	var e Entry
	var c raft.Configuration
	switch log.Type {
	case raft.LogCommand:
		e, err = decodeEntry(log.Data)
	case raft.LogConfiguration:
		c, err = decodeConfiguration(log.Data)
	case raft.LogNoop, raft.LogBarrier:
	default:
		err = errors.New("wrong type")
	}
	switch {
	case err != nil || log.Index <= found.index:
		return err
	case log.Index > found.index+1:
		return fmt.Errorf("the entries since %d are missing", found.index)
	}
	// A snapshot from the leader leaves in place what a deposed leader wrote beyond it.
	if found.index = log.Index; log.Term < found.term {
		return nil
	}
	found.term = log.Term
	switch log.Type {
	case raft.LogCommand:
		found.apply(e, log.Index, log.Term)
	case raft.LogConfiguration:
		found.state.configure(log.Index, c)
	}
	return nil
}

// checkTogether finds files that are each sound, but not of one node.
func (d *directory) checkTogether(found contents) error {
	id := found.identity
	if id.ID == "" {
		used, err := raft.HasExistingState(d.db, d.db, d.snapshots)
		if used {
			return fmt.Errorf("%s is missing", identityName)
		}
		return err
	}
	switch owner, err := d.db.Get([]byte(ownerKey)); {
	case errors.Is(err, errNoKey):
	case err != nil:
		return err
	case string(owner) != id.ID:
		return fmt.Errorf("%s is of node %q, and %s of node %.200q", identityName, id.ID, logName, owner)
	}
	// Recover names the new cluster in the identity first.
	if c := found.state.Cluster; c != "" && c != id.Cluster && !slices.Contains(id.Former, c) {
		return fmt.Errorf("%s is of cluster %q, and the state of cluster %q", identityName, id.Cluster, c)
	}
	return nil
}

// claim makes the directory ready for writes, gives checksums to what lacks them, and saves id. A crash
// after any step leaves a directory that this release and earlier ones open.
func (d *directory) claim(id Identity, found contents) error {
	if err := d.db.ownLastWrite(d.path, id.ID); err != nil {
		return err
	}
	if !d.protected {
		if err := d.db.protect(); err != nil {
			return err
		}
		if s := found.snapshot; s != nil {
			if err := d.snapshots.noteSum(s.meta.ID, s.sum); err != nil {
				return err
			}
		}
		d.protected = true
	}
	return d.saveIdentity(id)
}

func (d *directory) saveIdentity(id Identity) error {
	if err := d.db.ownLastWrite(d.path, id.ID); err != nil {
		return err
	}
	if err := writeIdentity(d.path, id); err != nil {
		return err
	}
	if owner, _ := d.db.Get([]byte(ownerKey)); string(owner) != id.ID {
		return d.db.Set([]byte(ownerKey), []byte(id.ID))
	}
	return nil
}
