package raftstore

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/go-msgpack/v2/codec"
	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"
)

// This file checks a directory that an earlier release wrote last. Little in it has a checksum, so it is
// held to what Raft and Regent always leave behind, even at a crash.

// Raft's keys in the stable store.
const (
	termKey          = "CurrentTerm"
	voteTermKey      = "LastVoteTerm"
	voteCandidateKey = "LastVoteCand"
)

func (db *database) checkEarlier() error {
	if err := db.bolt.View(checkKeys); err != nil {
		return err
	}
	term, termErr := db.number(termKey)
	voted, voteErr := db.number(voteTermKey)
	snapshot, snapshotErr := db.number(snapshotKey)
	if err := errors.Join(termErr, voteErr, snapshotErr); err != nil {
		return err
	}
	if voted > term {
		return fmt.Errorf("it has voted in term %d, and the current one is %d", voted, term)
	}
	var previous *raft.Log
	return db.eachLog(func(log *raft.Log) error {
		err := checkEarlierLog(previous, log, term, snapshot)
		previous = log
		return err
	})
}

func checkKeys(tx *bbolt.Tx) error {
	keys := tx.Bucket([]byte(keyBucket))
	if keys == nil || tx.Bucket([]byte(logBucket)) == nil {
		return errors.New("a bucket is missing")
	}
	return keys.ForEach(func(key, _ []byte) error {
		if name := string(key); name != termKey && name != voteTermKey && name != voteCandidateKey && !strings.HasPrefix(name, ownPrefix) {
			return fmt.Errorf("it has the unknown key %.40q", name)
		}
		return nil
	})
}

func checkEarlierLog(previous, log *raft.Log, currentTerm, snapshotIndex uint64) error {
	if log.Term == 0 || log.Term > currentTerm {
		return fmt.Errorf("its term is %d, and the current one is %d", log.Term, currentTerm)
	}
	// Terms never fall, and each leader begins with an empty entry. A snapshot from the leader may cover that
	// one, and leaves in its place what a deposed leader wrote.
	if previous != nil && previous.Index+1 == log.Index {
		begun := log.Type == raft.LogNoop || previous.Index <= snapshotIndex
		if log.Term < previous.Term || log.Term > previous.Term && !begun {
			return fmt.Errorf("its term, %d, cannot follow %d", log.Term, previous.Term)
		}
	}
	switch log.Type {
	case raft.LogCommand:
		e, err := decodeEntry(log.Data)
		if err == nil && e.Term > log.Term {
			err = fmt.Errorf("its term is %d, and it was written in %d", log.Term, e.Term)
		}
		return err
	case raft.LogConfiguration:
		c, err := decodeConfiguration(log.Data)
		if err == nil && !bytes.Equal(raft.EncodeConfiguration(c), log.Data) {
			err = errWrongConfiguration
		}
		if err != nil {
			return err
		}
		return checkServers(c)
	}
	if len(log.Data) > 0 {
		return errors.New("wrong type")
	}
	return nil
}

var errWrongConfiguration = errors.New("its list of nodes is malformed")

// decodeConfiguration is Raft's, without the panic.
func decodeConfiguration(data []byte) (c raft.Configuration, err error) {
	if codec.NewDecoderBytes(data, msgpack).Decode(&c) != nil {
		return c, errWrongConfiguration
	}
	return c, nil
}

// checkServers relies on a node's Raft address being its id.
func checkServers(c raft.Configuration) error {
	voters := 0
	for _, s := range c.Servers {
		if string(s.Address) != string(s.ID) || s.Suffrage != raft.Voter && s.Suffrage != raft.Nonvoter {
			return errWrongConfiguration
		}
		if s.Suffrage == raft.Voter {
			voters++
		}
	}
	if voters == 0 {
		return errWrongConfiguration
	}
	return nil
}

// checkEarlierSnapshot compares the metadata with the snapshot's name, with its state, and with the second
// list of voters that Raft keeps for its own earlier versions.
func checkEarlierSnapshot(meta *raft.SnapshotMeta, size int64, state image) error {
	var members []string
	var voters, listed [][]byte
	for _, s := range meta.Configuration.Servers {
		if members = append(members, string(s.ID)); s.Suffrage == raft.Voter {
			voters = append(voters, []byte(s.Address))
		}
	}
	err := codec.NewDecoderBytes(meta.Peers, msgpack).Decode(&listed)
	if err != nil || !slices.EqualFunc(voters, listed, bytes.Equal) || !slices.Equal(members, state.Members) {
		return errWrongConfiguration
	}
	if !strings.HasPrefix(meta.ID, fmt.Sprintf("%d-%d-", meta.Term, meta.Index)) || meta.Version != raft.SnapshotVersionMax || meta.Size != size ||
		meta.Index < state.Index || meta.ConfigurationIndex == 0 || meta.ConfigurationIndex > meta.Index {
		return errors.New("its metadata does not fit it")
	}
	return checkServers(meta.Configuration)
}
