package raftstore

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
)

const (
	// format is the version of everything stored. Adding a JSON field does not change it.
	format = 1

	// A log entry is the format byte, the CRC-32 of the payload, and the payload: JSON, gzipped when
	// it is longer than packAbove.
	entryHeader = 5
	packAbove   = 64 << 10
)

// formatError reports data written by a release that this one cannot read.
type formatError int

func (e formatError) Error() string {
	return fmt.Sprintf("it has format %d, and this release of Regent reads format %d: run the release that wrote it, or a later one", int(e), format)
}

func checkFormat(version int) error {
	switch {
	case version > format:
		return formatError(version)
	case version < format:
		return errors.New("no format version")
	}
	return nil
}

// Entry is one command in the Raft log.
type Entry struct {
	// Term is the leader's term. An entry that was appended in another has no effect.
	Term uint64 `json:"term"`
	// Cluster names the incarnation, if the state has none yet.
	Cluster string `json:"cluster,omitempty"`
	// Updates take effect together or not at all. Each names another group.
	Updates []Update `json:"updates,omitempty"`

	// repair is set by PlanRepair, in place of Updates.
	repair *image
}

// Encode returns the entry as the log stores it. It fails for one that would be too large to read.
func (e Entry) Encode() ([]byte, error) {
	var plain bytes.Buffer
	err := encodeTo(&plain, packAbove, e)
	payload := plain.Bytes()
	if errors.Is(err, errFull) {
		payload, err = pack(e)
	}
	if err != nil {
		return nil, fmt.Errorf("encode log entry: %w", err)
	}
	data := append(make([]byte, 0, entryHeader+len(payload)), format)
	data = binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(payload))
	return append(data, payload...), nil
}

func decodeEntry(data []byte) (e Entry, err error) {
	if len(data) <= entryHeader {
		return e, io.ErrUnexpectedEOF
	}
	if err := checkFormat(int(data[0])); err != nil {
		return e, err
	}
	payload := data[entryHeader:]
	if binary.BigEndian.Uint32(data[1:]) != crc32.ChecksumIEEE(payload) {
		return e, errWrongChecksum
	}
	// Nearly every entry is too small to need measuring, which takes as long as parsing it.
	if payload[0] == '{' && len(payload) <= maxUnmeasured {
		var small struct {
			Entry
			Repair json.RawMessage `json:"repair"`
		}
		if err := json.Unmarshal(payload, &small); err != nil || small.Repair == nil {
			return small.Entry, err
		}
	}
	d := newDecoder(bytes.NewReader(payload), maxStoredPart)
	if payload[0] != '{' {
		if d, err = newGzipDecoder(bytes.NewReader(payload), maxStoredPart); err != nil {
			return e, err
		}
	}
	if e, err = d.entry(); err != nil {
		return e, err
	}
	return e, d.end()
}

// image is the whole state. Gzipped, which adds the checksum, it is a snapshot or a backup.
type image struct {
	Format int `json:"format"`
	// Index is that of the last entry applied.
	Index   uint64            `json:"index"`
	Cluster string            `json:"cluster"`
	Groups  map[string]*Group `json:"groups"`
	// Members are the servers of the last Raft configuration, and Retired those that have left one.
	Members []string `json:"members,omitempty"`
	Retired []string `json:"retired,omitempty"`
}

func newImage() image { return image{Format: format, Groups: map[string]*Group{}} }

func decodeImage(r io.Reader) (image, error) {
	d, err := newGzipDecoder(r, maxStoredPart)
	if err != nil {
		return image{}, err
	}
	im, err := d.wholeImage()
	if err != nil {
		return image{}, err
	}
	return im, d.end()
}
