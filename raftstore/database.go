package raftstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/cespare/xxhash/v2"
	"go.etcd.io/bbolt"
)

// The buckets, and the form of Raft's keys and values in them, are those of hashicorp/raft-boltdb, with
// which earlier releases read the file. That library cannot write a checksum in the same transaction.
const (
	logBucket = "logs"
	keyBucket = "conf"

	// ownPrefix begins each key that is not Raft's.
	ownPrefix = "Regent"
	// sumKey holds the sum of the hashes of all other keys and values, in every bucket.
	sumKey = ownPrefix + "Sum"
	// ownerKey holds the Raft id of the node that the database belongs to.
	ownerKey = ownPrefix + "Owner"
)

// errNoKey has the text by which Raft knows it.
var errNoKey = errors.New("not found")

// database is raft.db: Raft's log store and stable store.
type database struct {
	bolt *bbolt.DB
	// damaged hears of an entry that has gone bad since the directory was opened.
	damaged func(error)

	// mu keeps the last-write file in step with the transactions.
	mu        sync.Mutex
	lastWrite *lastWrite
}

// openDatabase takes over a locked file that is empty or whose pages have been checked.
func openDatabase(file *os.File) (*database, error) {
	bolt, err := bbolt.Open(file.Name(), fileMode, &bbolt.Options{
		Timeout:      lockWait,
		FreelistType: bbolt.FreelistArrayType,
		OpenFile:     func(string, int, os.FileMode) (*os.File, error) { return file, nil },
	})
	if err != nil {
		return nil, err
	}
	return &database{bolt: bolt, damaged: func(error) {}}, nil
}

func (db *database) Close() error {
	db.mu.Lock()
	defer db.mu.Unlock()
	err := db.lastWrite.close()
	db.lastWrite = nil
	return errors.Join(err, db.bolt.Close())
}

func pairHash(bucket string, key, value []byte) uint64 {
	h := xxhash.New()
	_, _ = h.Write(fields{}.text(bucket, string(key)))
	_, _ = h.Write(value)
	return h.Sum64()
}

// sumOf returns what sumKey should hold.
func sumOf(tx *bbolt.Tx) (sum uint64) {
	_ = tx.ForEach(func(bucket []byte, b *bbolt.Bucket) error {
		return b.ForEach(func(key, value []byte) error {
			if string(bucket) != keyBucket || string(key) != sumKey {
				sum += pairHash(string(bucket), key, value)
			}
			return nil
		})
	})
	return sum
}

// change is a write transaction that keeps the sum up to date.
type change struct {
	tx  *bbolt.Tx
	sum uint64
}

// put with a nil value deletes the key.
func (c *change) put(bucket string, key, value []byte) error {
	b := c.tx.Bucket([]byte(bucket))
	if old := b.Get(key); old != nil {
		c.sum -= pairHash(bucket, key, old)
	}
	if value == nil {
		return b.Delete(key)
	}
	c.sum += pairHash(bucket, key, value)
	return b.Put(key, value)
}

// update is the only way to write. It returns once the change is on disk and marked.
func (db *database) update(write func(*change) error) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	var transaction uint64
	err := db.bolt.Update(func(tx *bbolt.Tx) error {
		c := &change{tx: tx}
		transaction = uint64(tx.ID())
		c.sum, _ = decodeNumber(valueOf(tx, keyBucket, []byte(sumKey)))
		if err := write(c); err != nil {
			return err
		}
		return tx.Bucket([]byte(keyBucket)).Put([]byte(sumKey), encodeNumber(c.sum))
	})
	if err != nil {
		return err
	}
	return db.lastWrite.advance(transaction)
}

// ownLastWrite makes the last-write file that of the given owner. It must precede the first update.
func (db *database) ownLastWrite(dir, owner string) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.lastWrite != nil && db.lastWrite.owner == owner {
		return nil
	}
	// A process that was killed may have left its last transaction in the page cache only.
	if err := db.bolt.Sync(); err != nil {
		return err
	}
	return db.bolt.View(func(tx *bbolt.Tx) error {
		m, err := createLastWrite(dir, owner, uint64(tx.ID()))
		if err == nil {
			err, db.lastWrite = db.lastWrite.close(), m
		}
		return err
	})
}

// protect gives checksums to a database that is new, or that an earlier release has written to.
func (db *database) protect() error {
	return db.update(func(c *change) error {
		for _, name := range []string{logBucket, keyBucket} {
			if _, err := c.tx.CreateBucketIfNotExists([]byte(name)); err != nil {
				return err
			}
		}
		c.sum = sumOf(c.tx)
		return c.addLogSums()
	})
}

// checkSum finds any key that has changed, come or gone other than by update.
func (db *database) checkSum() error {
	return db.bolt.View(func(tx *bbolt.Tx) error {
		if !bytes.Equal(valueOf(tx, keyBucket, []byte(sumKey)), encodeNumber(sumOf(tx))) {
			return errors.New("the log, term and vote do not match their checksum")
		}
		return nil
	})
}

// valueOf returns nil if there is none. A new database has no buckets.
func valueOf(tx *bbolt.Tx, bucket string, key []byte) []byte {
	if b := tx.Bucket([]byte(bucket)); b != nil {
		return b.Get(key)
	}
	return nil
}

func encodeNumber(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func decodeNumber(b []byte) (uint64, error) {
	if len(b) != 8 {
		return 0, fmt.Errorf("a number has %d bytes", len(b))
	}
	return binary.BigEndian.Uint64(b), nil
}

func (db *database) Set(key, value []byte) error {
	return db.update(func(c *change) error { return c.put(keyBucket, key, append([]byte{}, value...)) })
}

func (db *database) Get(key []byte) (value []byte, err error) {
	err = db.bolt.View(func(tx *bbolt.Tx) error {
		if value = bytes.Clone(valueOf(tx, keyBucket, key)); value == nil {
			return errNoKey
		}
		return nil
	})
	return value, err
}

func (db *database) SetUint64(key []byte, n uint64) error { return db.Set(key, encodeNumber(n)) }

func (db *database) GetUint64(key []byte) (uint64, error) {
	value, err := db.Get(key)
	if err != nil {
		return 0, err
	}
	return decodeNumber(value)
}

// number returns 0 for a key that is not there.
func (db *database) number(key string) (uint64, error) {
	n, err := db.GetUint64([]byte(key))
	if errors.Is(err, errNoKey) {
		return 0, nil
	}
	return n, err
}
