package raftstore

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cespare/xxhash/v2"
	"github.com/hashicorp/raft"
)

const (
	// snapshotKey holds the index of the last snapshot, beside Raft's term and vote. The file store passes
	// over a snapshot that is missing or has unreadable metadata, and the state would quietly step back.
	snapshotKey = ownPrefix + "SnapshotIndex"
	// snapshotSumPrefix and a snapshot's name make the key of its checksum. Raft's own leaves out the metadata.
	snapshotSumPrefix = ownPrefix + "SnapshotSum/"

	// The file store's names.
	metaName, stateName, unfinished = "meta.json", "state.bin", ".tmp"
)

// snapshots is Raft's file store with Regent's file modes and checksums.
type snapshots struct {
	raft.SnapshotStore
	path string
	db   *database
}

func openSnapshots(dir string, db *database) (*snapshots, error) {
	path := filepath.Join(dir, snapshotsName)
	if err := os.MkdirAll(path, dirMode); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return nil, err
	}
	for _, e := range entries {
		// A snapshot that was being written at a crash is never finished, and Raft leaves it there. One
		// that was being removed may lack either file.
		if filepath.Ext(e.Name()) == unfinished {
			_ = os.RemoveAll(filepath.Join(path, e.Name()))
		} else if err := checkSmallFile(filepath.Join(path, e.Name(), metaName)); e.IsDir() && err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("snapshot %s: %s: %w", e.Name(), metaName, err)
		}
	}
	files, err := raft.NewFileSnapshotStore(dir, 1, io.Discard)
	return &snapshots{files, path, db}, err
}

// snapshot is one that has been read whole.
type snapshot struct {
	meta  *raft.SnapshotMeta
	state image
	size  int64
	sum   []byte
}

// snapshotSum names each field, so that it does not change with Raft's type.
func snapshotSum(meta *raft.SnapshotMeta, state *xxhash.Digest) []byte {
	f := fields{}.text(meta.ID, string(meta.Peers))
	f = f.number(int64(meta.Version), int64(meta.Index), int64(meta.Term), int64(meta.ConfigurationIndex), meta.Size, int64(state.Sum64()))
	for _, s := range meta.Configuration.Servers {
		f = f.text(string(s.ID), string(s.Address)).number(int64(s.Suffrage))
	}
	return encodeNumber(xxhash.Sum64(f))
}

// newest reads the snapshot that Raft would start from, and returns nil if there is none. That must have
// a checksum if needSum is set.
func (s *snapshots) newest(needSum bool) (*snapshot, error) {
	list, err := s.List()
	if err != nil || len(list) == 0 {
		return nil, err
	}
	found, err := s.read(list[0].ID, needSum)
	if err != nil {
		return nil, fmt.Errorf("snapshot %.60q: %w", list[0].ID, err)
	}
	return found, nil
}

func (s *snapshots) read(name string, needSum bool) (_ *snapshot, err error) {
	found := &snapshot{}
	if found.size, err = regularSize(filepath.Join(s.path, name, stateName)); err != nil {
		return nil, err
	}
	meta, r, err := s.Open(name)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	hash := xxhash.New()
	if found.state, err = decodeImage(io.TeeReader(r, hash)); err != nil {
		return nil, err
	}
	found.meta, found.sum = meta, snapshotSum(meta, hash)
	switch noted, err := s.db.Get([]byte(snapshotSumPrefix + name)); {
	case errors.Is(err, errNoKey) && !needSum:
		return found, checkEarlierSnapshot(meta, found.size, found.state)
	case errors.Is(err, errNoKey):
		return nil, fmt.Errorf("%s does not know it", logName)
	case err != nil:
		return nil, err
	case !bytes.Equal(noted, found.sum):
		return nil, errWrongChecksum
	}
	return found, nil
}

func (s *snapshots) noteSum(name string, sum []byte) error {
	return s.db.Set([]byte(snapshotSumPrefix+name), sum)
}

// noteWhole records that the snapshot of this index is in place, and forgets those that are gone.
func (s *snapshots) noteWhole(index uint64) error {
	prefix := []byte(snapshotSumPrefix)
	gone := func(name string) bool { return missing(filepath.Join(s.path, name)) }
	return s.db.update(func(c *change) error {
		for _, key := range c.keys(keyBucket, prefix, func(key []byte) bool { return bytes.HasPrefix(key, prefix) }) {
			// In this order, because another snapshot may be taking its name just now.
			if name := string(key[len(prefix):]); gone(name+unfinished) && gone(name) {
				if err := c.put(keyBucket, key, nil); err != nil {
					return err
				}
			}
		}
		return c.put(keyBucket, []byte(snapshotKey), encodeNumber(index))
	})
}

func (s *snapshots) Create(version raft.SnapshotVersion, index, term uint64, c raft.Configuration, cIndex uint64, t raft.Transport) (raft.SnapshotSink, error) {
	sink, err := s.SnapshotStore.Create(version, index, term, c, cIndex, t)
	if err != nil {
		return nil, err
	}
	noted := &checksumSink{SnapshotSink: sink, store: s, path: filepath.Join(s.path, sink.ID()+unfinished), hash: xxhash.New()}
	if err := noted.prepare(); err != nil {
		return nil, errors.Join(err, sink.Cancel())
	}
	return noted, nil
}

// checksumSink records its snapshot's checksum before the snapshot takes its name, and its index after. So a
// crash leaves neither a snapshot without a checksum nor an index without a snapshot.
type checksumSink struct {
	raft.SnapshotSink
	store *snapshots
	path  string
	meta  raft.SnapshotMeta
	hash  *xxhash.Digest
	ended bool
}

// prepare makes the new files private, and reads the metadata as Raft has written it.
func (s *checksumSink) prepare() error {
	metaPath := filepath.Join(s.path, metaName)
	data, err := os.ReadFile(metaPath)
	if err != nil {
		return err
	}
	return errors.Join(json.Unmarshal(data, &s.meta),
		os.Chmod(s.path, dirMode), os.Chmod(metaPath, fileMode), os.Chmod(filepath.Join(s.path, stateName), fileMode))
}

func (s *checksumSink) Write(p []byte) (int, error) {
	n, err := s.SnapshotSink.Write(p)
	_, _ = s.hash.Write(p[:n])
	s.meta.Size += int64(n)
	return n, err
}

func (s *checksumSink) Cancel() error {
	s.ended = true
	return s.SnapshotSink.Cancel()
}

// Close may be called twice, and after Cancel.
func (s *checksumSink) Close() error {
	if s.ended {
		return nil
	}
	s.ended = true
	// Raft syncs the two files, but not the directory that lists them.
	if err := errors.Join(syncDirectory(s.path), s.store.noteSum(s.ID(), snapshotSum(&s.meta, s.hash))); err != nil {
		return errors.Join(err, s.SnapshotSink.Cancel())
	}
	if err := s.SnapshotSink.Close(); err != nil {
		return err
	}
	return s.store.noteWhole(s.meta.Index)
}
