package raftstore

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/hashicorp/raft"
)

// snapshotKey holds the index of the last snapshot, beside Raft's term and vote. The file store passes
// over a snapshot that is missing or has unreadable metadata, and the state would quietly step back.
const snapshotKey = "RegentSnapshotIndex"

// privateSnapshots is Raft's file store with Regent's file modes.
type privateSnapshots struct {
	raft.SnapshotStore
	path   string
	stable raft.StableStore
}

func openSnapshots(dir string, stable raft.StableStore) (raft.SnapshotStore, error) {
	path := filepath.Join(dir, snapshotsName)
	if err := os.MkdirAll(path, dirMode); err != nil {
		return nil, err
	}
	// A snapshot that was being written at a crash is never finished, and Raft leaves it there.
	unfinished, _ := fs.Glob(os.DirFS(path), "*.tmp")
	for _, name := range unfinished {
		_ = os.RemoveAll(filepath.Join(path, name))
	}
	files, err := raft.NewFileSnapshotStore(dir, 1, io.Discard)
	return privateSnapshots{files, path, stable}, err
}

func (s privateSnapshots) Create(version raft.SnapshotVersion, index, term uint64, c raft.Configuration, cIndex uint64, t raft.Transport) (raft.SnapshotSink, error) {
	sink, err := s.SnapshotStore.Create(version, index, term, c, cIndex, t)
	if err != nil {
		return nil, err
	}
	err = filepath.WalkDir(filepath.Join(s.path, sink.ID()+".tmp"), func(path string, e fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case e.IsDir():
			return os.Chmod(path, dirMode)
		}
		return os.Chmod(path, fileMode)
	})
	if err != nil {
		return nil, errors.Join(err, sink.Cancel())
	}
	return &notedSink{SnapshotSink: sink, stable: s.stable, index: index}, nil
}

// notedSink records its snapshot's index once the snapshot is whole.
type notedSink struct {
	raft.SnapshotSink
	stable raft.StableStore
	index  uint64
	ended  bool
}

func (s *notedSink) Cancel() error {
	s.ended = true
	return s.SnapshotSink.Cancel()
}

// Close may be called twice, and after Cancel.
func (s *notedSink) Close() error {
	if s.ended {
		return nil
	}
	s.ended = true
	if err := s.SnapshotSink.Close(); err != nil {
		return err
	}
	return s.stable.SetUint64([]byte(snapshotKey), s.index)
}
