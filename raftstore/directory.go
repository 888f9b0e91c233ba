package raftstore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

const (
	identityName  = "node.json"
	logName       = "raft.db"
	snapshotsName = "snapshots"

	fileMode = 0o600
	dirMode  = 0o700

	// lockWait lets a process that has just been killed release the directory.
	lockWait = time.Second
)

// directory is a locked data directory.
type directory struct {
	path      string
	db        *raftboltdb.BoltStore
	snapshots raft.SnapshotStore
}

// contents is what a directory held when it was opened.
type contents struct {
	// identity is zero in a new directory.
	identity Identity
	// state is the snapshot with the whole log applied, committed or not.
	state image
	// index and term are those of the last entry.
	index, term uint64
}

func makeDirectory(path string) error {
	if err := os.MkdirAll(path, dirMode); err != nil {
		return fmt.Errorf("cannot create data directory %s: %w", path, err)
	}
	// A directory that holds other things, or that is another user's, keeps its mode. Regent's own
	// files are private either way.
	entries, err := os.ReadDir(path)
	foreign := func(e fs.DirEntry) bool {
		return !slices.Contains([]string{identityName, logName, snapshotsName}, e.Name())
	}
	if err == nil && !slices.ContainsFunc(entries, foreign) {
		_ = os.Chmod(path, dirMode)
	}
	return nil
}

// openDirectory locks path and reads everything in it, so that damage shows now, as an error, and not
// later as a panic inside Raft.
func openDirectory(path string) (*directory, contents, error) {
	d := &directory{path: path}
	found, err := d.open()
	if err == nil {
		return d, found, nil
	}
	var other formatError
	var errno syscall.Errno
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		err = fmt.Errorf("data directory %s is locked by another process: stop the node that uses it, or choose another --data-dir", path)
	case errors.As(err, &other), errors.As(err, &errno) && errno != syscall.ENOENT:
		err = fmt.Errorf("cannot use data directory %s: %w", path, err)
	default:
		err = fmt.Errorf("data directory %s is damaged (%w): move it aside and start again. The node then copies the state "+
			"from its peers; a cluster of one needs `regent cluster restore`", path, err)
	}
	return nil, contents{}, err
}

func (d *directory) open() (found contents, err error) {
	// Bolt trusts its file: damage makes it panic, or read past the end of its memory map.
	var file *os.File
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%s: %v", logName, p)
			// Bolt may still hold its mutexes, so Close could hang.
			if file != nil {
				_ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN)
				_ = file.Close()
			}
		} else if err != nil && d.db != nil {
			_ = d.db.Close()
		}
	}()

	// The log is created before the identity. Bolt would quietly start a lost one afresh.
	logPath := filepath.Join(d.path, logName)
	if _, err := readIdentity(d.path); err == nil {
		if info, err := os.Stat(logPath); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
			return found, fmt.Errorf("%s is missing or empty", logName)
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return found, fmt.Errorf("%s: %w", identityName, err)
	}
	d.db, err = raftboltdb.New(raftboltdb.Options{Path: logPath, MsgpackUseNewTimeFormat: true, BoltOptions: &bbolt.Options{
		Timeout:      lockWait,
		FreelistType: bbolt.FreelistArrayType,
		OpenFile: func(name string, flag int, _ os.FileMode) (f *os.File, err error) {
			file, err = os.OpenFile(name, flag, fileMode)
			return file, err
		},
	}})
	if err != nil {
		return found, fmt.Errorf("%s: %w", logName, err)
	}
	if d.snapshots, err = openSnapshots(d.path, d.db); err != nil {
		return found, err
	}
	return d.read()
}

func (d *directory) read() (found contents, err error) {
	used, err := raft.HasExistingState(d.db, d.db, d.snapshots)
	if err != nil {
		return found, err
	}
	found.identity, err = readIdentity(d.path)
	if err != nil && (used || !errors.Is(err, fs.ErrNotExist)) {
		return found, fmt.Errorf("%s: %w", identityName, err)
	}
	if err := d.readSnapshot(&found); err != nil {
		return found, err
	}
	if err := d.readLog(&found); err != nil {
		return found, err
	}
	switch reached, err := d.db.GetUint64([]byte(snapshotKey)); {
	case err != nil && !errors.Is(err, raftboltdb.ErrKeyNotFound):
		return found, err
	case found.index < reached:
		return found, fmt.Errorf("its snapshot of entry %d is missing or unreadable", reached)
	}
	return found, nil
}

func (d *directory) readSnapshot(found *contents) error {
	found.state = newImage()
	list, err := d.snapshots.List()
	if err != nil || len(list) == 0 {
		return err
	}
	meta, r, err := d.snapshots.Open(list[0].ID)
	if err == nil {
		defer r.Close()
		found.index, found.term = meta.Index, meta.Term
		found.state, err = decodeImage(r)
	}
	if err != nil {
		return fmt.Errorf("snapshot %s: %w", list[0].ID, err)
	}
	return nil
}

func (d *directory) readLog(found *contents) error {
	first, err := d.db.FirstIndex()
	if err != nil {
		return err
	}
	last, err := d.db.LastIndex()
	if err != nil {
		return err
	}
	// Entries that the snapshot covers are checked too, since followers may be sent them.
	covered := found.index
	for index := max(1, min(first, covered+1)); index <= last; index++ {
		var log raft.Log
		var e Entry
		err := d.db.GetLog(index, &log)
		switch {
		case errors.Is(err, raft.ErrLogNotFound) && index <= covered:
			continue
		case err != nil:
		case log.Index != index || log.Type > raft.LogConfiguration:
			err = errors.New("wrong header")
		case log.Type == raft.LogConfiguration:
			raft.DecodeConfiguration(log.Data) // It panics on damage.
		case log.Type == raft.LogCommand:
			e, err = decodeEntry(log.Data)
		}
		if err != nil {
			return fmt.Errorf("log entry %d: %w", index, err)
		}
		if index > covered {
			_ = found.state.apply(e, index, log.Term) // A refused entry is part of a sound log.
			found.index, found.term = index, log.Term
		}
	}
	return nil
}
