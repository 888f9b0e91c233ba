package raftstore

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"time"
)

// Identity is what a data directory knows about its own node. It is not replicated.
type Identity struct {
	Name string `json:"name"`
	// ID is the node's Raft id: the name, a slash, and a token drawn when the directory was made. A
	// wiped node has forgotten its votes and its log, so it must not pass for the server that it was.
	ID string `json:"id"`
	// Boot grows with each start.
	Boot uint64 `json:"boot"`
	// Cluster is empty until the node belongs to one. Former lists the incarnations that it replaced.
	Cluster string   `json:"cluster,omitempty"`
	Former  []string `json:"former,omitempty"`
	// Successor names a cluster that has taken the place of this one. Open then refuses the directory.
	Successor string `json:"successor,omitempty"`
	// Peers maps the Raft id of each other member to its last known address.
	Peers map[string]string `json:"peers,omitempty"`
}

type identityFile struct {
	Format int `json:"format"`
	Identity
}

// NewClusterID returns an id for a new incarnation of a cluster.
func NewClusterID() string { return token() }

func token() string {
	var b [8]byte
	_, _ = rand.Read(b[:]) // It never fails.
	return hex.EncodeToString(b[:])
}

// nextBoot follows the clock where it can, so that it also grows in a directory put back from a copy.
func nextBoot(last uint64) uint64 { return max(last+1, uint64(max(0, time.Now().UnixMilli()))) }

func readIdentity(dir string) (Identity, error) {
	data, err := os.ReadFile(filepath.Join(dir, identityName))
	if err != nil {
		return Identity{}, err
	}
	var file identityFile
	if err := decodeVersioned(data, &file); err != nil {
		return Identity{}, err
	}
	if file.Name == "" || file.ID == "" {
		return Identity{}, errors.New("it names no node")
	}
	return file.Identity, nil
}

// writeIdentity replaces the file atomically and durably.
func writeIdentity(dir string, id Identity) error {
	data, err := json.MarshalIndent(identityFile{format, id}, "", "  ")
	if err != nil {
		return err
	}
	path := filepath.Join(dir, identityName)
	f, err := os.OpenFile(path+".tmp", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, fileMode)
	if err != nil {
		return err
	}
	_, err = f.Write(append(data, '\n'))
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
