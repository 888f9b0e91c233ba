package raftstore

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/hashicorp/raft"
)

// Recover turns the data directory of a stopped node into that of a new cluster of one, and returns the
// names of its groups. The node's log may lack the last decisions, so each group starts as it would
// from a backup.
func Recover(path string) ([]string, error) {
	info, err := os.Stat(filepath.Join(path, identityName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is not the data directory of a node: it has no %s", path, identityName)
	} else if err != nil {
		return nil, fmt.Errorf("cannot use data directory %s: %w", path, err)
	}
	// Root could write the files, but the node could then not read them.
	if stat, ok := info.Sys().(*syscall.Stat_t); ok && int(stat.Uid) != os.Geteuid() {
		return nil, fmt.Errorf("data directory %s belongs to another user: run this with sudo -u '#%d'", path, stat.Uid)
	}
	dir, found, err := openDirectory(path)
	if err != nil {
		return nil, err
	}
	defer dir.db.Close()
	if found.state.Cluster == "" {
		return nil, fmt.Errorf("data directory %s holds no cluster's state: recover a node that does, or restore a backup", path)
	}
	if err := dir.startNewCluster(found); err != nil {
		return nil, fmt.Errorf("recover %s: %w", path, err)
	}
	return slices.Sorted(maps.Keys(found.state.Groups)), nil
}

// startNewCluster writes the identity before the snapshot. After a crash between them the two name different
// clusters, which Open reports, and a second run starts from the untouched log.
func (d *directory) startNewCluster(found contents) error {
	id := found.identity
	id.Former = newest(append(id.Former, id.Cluster), 16)
	id.Cluster, id.Successor, id.Peers = NewClusterID(), "", nil
	if err := d.claim(id, found); err != nil {
		return err
	}

	im := newImage()
	im.Index, im.Cluster, im.Members = found.index+1, id.Cluster, []string{id.ID}
	for name, g := range found.state.Groups {
		im.Groups[name] = &Group{State: g.State.AfterRestore(0), Access: g.Access, Records: g.Records, Version: im.Index}
	}
	alone := raft.Configuration{Servers: []raft.Server{{ID: raft.ServerID(id.ID), Address: raft.ServerAddress(id.ID)}}}
	_, encoder := raft.NewInmemTransport("")
	sink, err := d.snapshots.Create(raft.SnapshotVersionMax, im.Index, found.term, alone, im.Index, encoder)
	if err != nil {
		return err
	}
	if err := im.Persist(sink); err != nil {
		return err
	}
	return d.db.DeleteRange(0, found.index)
}
