package raftstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"

	"github.com/cespare/xxhash/v2"
)

// lastWrite is the file that has the number of the database's last transaction. When its newest header is
// damaged, bbolt quietly opens the transaction before, and nothing inside the database can tell.
//
// The last-write file is written once the transaction is on disk, and is not synced. So it is never ahead of a sound
// database, whatever a crash leaves of it. One that is missing or unreadable proves nothing.
type lastWrite struct {
	file  *os.File
	owner string
}

const lastWriteSize = 16

func encodeLastWrite(owner string, transaction uint64) []byte {
	sum := xxhash.Sum64(fields{}.text(owner).number(int64(transaction)))
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, transaction), sum)
}

// readLastWrite returns the transaction that the owner's database is known to have reached.
func readLastWrite(dir, owner string) (transaction uint64, known bool) {
	data, err := readSmallFile(filepath.Join(dir, lastWriteName))
	if err != nil || len(data) < lastWriteSize {
		return 0, false
	}
	transaction = binary.BigEndian.Uint64(data)
	return transaction, bytes.Equal(data[:lastWriteSize], encodeLastWrite(owner, transaction))
}

// createLastWrite durably notes a transaction that is on disk.
func createLastWrite(dir, owner string, transaction uint64) (*lastWrite, error) {
	file, err := os.OpenFile(filepath.Join(dir, lastWriteName), os.O_WRONLY|os.O_CREATE, fileMode)
	if err != nil {
		return nil, err
	}
	m := &lastWrite{file, owner}
	if err := errors.Join(m.advance(transaction), file.Sync(), syncDirectory(dir)); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return m, nil
}

func (m *lastWrite) advance(transaction uint64) error {
	_, err := m.file.WriteAt(encodeLastWrite(m.owner, transaction), 0)
	return err
}

// close may be called on nil.
func (m *lastWrite) close() error {
	if m == nil {
		return nil
	}
	return errors.Join(m.file.Sync(), m.file.Close())
}
