package raftstore

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
)

func TestWhatGoesMissingFromTheDatabaseIsDamage(t *testing.T) {
	t.Parallel()
	dir := scratch(t)
	h := newHistory(t).open(dir)
	h.live()
	sound := readFiles(t, dir)
	for what, gone := range map[string][2]string{
		"the last entry":  {logBucket, string(encodeNumber(h.last()))},
		"the first entry": {logBucket, string(encodeNumber(h.Log[0].Index))},
		"the term":        {keyBucket, "CurrentTerm"},
		"the vote":        {keyBucket, "LastVoteCand"},
		"the checksum":    {keyBucket, sumKey},
	} {
		db, err := bbolt.Open(filepath.Join(sound.writeTo(t, dir), logName), fileMode, nil)
		must(t, err)
		must(t, errors.Join(db.Update(func(tx *bbolt.Tx) error { return tx.Bucket([]byte(gone[0])).Delete([]byte(gone[1])) }), db.Close()))
		wantDamaged(t, "without "+what, dir)
	}
}

// Each header is spoilt in turn, since either may be the newer.
func TestTheDatabaseNeverStepsBack(t *testing.T) {
	t.Parallel()
	for name, open := range map[string]func(*history, string) *history{
		"this release":       (*history).open,
		"an earlier release": (*history).openAsEarlierRelease,
		"an earlier release after this one": func(h *history, dir string) *history {
			h.open(dir).live()
			return h.openAsEarlierRelease(dir)
		},
	} {
		dir := scratch(t)
		want := open(newHistory(t), dir).live()
		sound, refused := readFiles(t, dir), 0
		for page := range 2 {
			data := bytes.Clone(sound[logName])
			clear(data[page*os.Getpagesize():][:os.Getpagesize()])
			if got, err := examine(sound.with(logName, data).writeTo(t, dir)); errors.Is(err, errDamaged) {
				refused++
			} else if err != nil || differences(got, want) != nil {
				t.Errorf("%s, without header %d: it is wrong in %v, with the error %v", name, page, differences(got, want), err)
			}
		}
		if refused == 0 {
			t.Errorf("%s: neither header was missed", name)
		}
	}
}

func TestFilesThatAreMissingCutOrSwappedAreDamage(t *testing.T) {
	t.Parallel()
	dir, h := scratch(t), newHistory(t)
	h.open(dir).live()
	older := readFiles(t, dir)
	want := h.open(dir).live()
	sound := readFiles(t, dir)

	otherDir, peer := scratch(t), newHistory(t)
	peer.Identity.ID = "n1/99"
	peer.open(otherDir).live()
	peer.open(otherDir).live()
	other := readFiles(t, otherDir)

	withSnapshotOf := func(source files) files {
		mixed := files{identityName: sound[identityName], logName: sound[logName], lastWriteName: sound[lastWriteName]}
		for path, data := range source {
			if strings.HasPrefix(path, snapshotsName) {
				mixed[path] = data
			}
		}
		return mixed
	}
	cases := map[string]files{
		"an older database":       sound.with(logName, older[logName]),
		"an older snapshot":       withSnapshotOf(older),
		"another node's database": sound.with(logName, other[logName]),
		"another node's identity": sound.with(identityName, other[identityName]),
		"another node's snapshot": withSnapshotOf(other),
		"an endless identity":     sound.with(identityName, append(bytes.Repeat([]byte(" "), maxSmallFile), sound[identityName]...)),
	}
	for path, data := range sound {
		if path != lastWriteName {
			cases["no "+path] = sound.with(path, nil)
			cases["an empty "+path] = sound.with(path, []byte{})
			cases["a cut "+path] = sound.with(path, data[:len(data)/4])
		}
	}
	for what, damaged := range cases {
		wantDamaged(t, what, damaged.writeTo(t, dir))
	}
	for _, name := range []string{identityName, logName} {
		must(t, syscall.Mkfifo(filepath.Join(sound.with(name, nil).writeTo(t, dir), name), fileMode))
		wantDamaged(t, "a pipe for "+name, dir)
	}
	// The last-write file only serves to check the database.
	for what, data := range map[string][]byte{"no last-write file": nil, "an empty last-write file": {}, "an older last-write file": older[lastWriteName], "another node's last-write file": other[lastWriteName]} {
		wantRemembered(t, what, sound.with(lastWriteName, data).writeTo(t, dir), want)
	}
}

func TestReleasesMayTakeTurns(t *testing.T) {
	t.Parallel()
	dir, h := scratch(t), newHistory(t)
	for range 2 {
		h.open(dir).live()
		wantRemembered(t, "after an earlier release", dir, h.openAsEarlierRelease(dir).live())
	}
	// This time it only cuts the log short, and appends in a later term.
	h.open(dir).switchMaster("queue")
	groups := h.Groups["cache"]
	h.switchMaster("cache")
	must(t, h.close())
	must(t, h.openAsEarlierRelease(dir).logs.DeleteRange(h.last(), h.last()))
	h.Log, h.Groups["cache"] = h.Log[:len(h.Log)-1], groups
	h.elect("n3/03")
	must(t, h.close())
	mixed := readFiles(t, dir)
	wantRemembered(t, "after an earlier release has replaced an entry", dir, h.memory)

	// Entries that it left alone still have their checksums.
	at := []byte{0, 0, 0, 0x1c, 0x6b, 0x49, 0xd2, 0} // AppendedAt in MessagePack, which no other rule checks.
	wantDamaged(t, "a changed entry", mixed.with(logName, bytes.ReplaceAll(mixed[logName], at, make([]byte, len(at)))).writeTo(t, dir))
}

func TestATermThatChangedUnderAnEarlierReleaseIsDamage(t *testing.T) {
	t.Parallel()
	dir := scratch(t)
	logs := newHistory(t).openAsEarlierRelease(dir).live().Log
	sound := readFiles(t, dir)
	for _, log := range logs {
		for _, bit := range []uint64{1, 2, 64} {
			db, err := raftboltdb.NewBoltStore(filepath.Join(sound.writeTo(t, dir), logName))
			must(t, err)
			changed := log
			changed.Term ^= bit
			must(t, errors.Join(db.StoreLog(&changed), db.Close()))
			wantDamaged(t, fmt.Sprintf("entry %d with the term %d for %d", log.Index, changed.Term, log.Term), dir)
		}
	}
}

func TestADeposedLeadersEntryUnderASnapshotIsNotDamage(t *testing.T) {
	t.Parallel()
	dir := scratch(t)
	h := newHistory(t).openAsEarlierRelease(dir)
	h.elect("n1/01")
	h.configure("n1/01", "n2/02", "n3/03")
	h.switchMaster("cache")
	// The next leader's empty entry comes within its snapshot, which ends at the deposed one's last.
	h.nextTerm()
	h.snapshot(2)
	must(t, h.stable.SetUint64([]byte(snapshotKey), h.last()))
	h.switchMaster("cache")
	must(t, h.close())
	wantRemembered(t, "after a snapshot from the next leader", dir, h.memory)
}

func TestAnEntryThatGoesBadWhileTheNodeRunsIsNotHandedOut(t *testing.T) {
	t.Parallel()
	dir := scratch(t)
	h := newHistory(t).open(dir)
	h.live()
	var failed error
	s, err := Open(dir, "n1", Observer{Failed: func(err error) { failed = err }})
	must(t, err)
	defer s.Close()
	file, err := os.OpenFile(filepath.Join(dir, logName), os.O_WRONLY, 0)
	must(t, err)
	_, err = file.WriteAt(bytes.ReplaceAll(readFiles(t, dir)[logName], []byte("\xa4Term\x04"), []byte("\xa4Term\x05")), 0)
	must(t, errors.Join(err, file.Close()))
	_, logs, _, _ := s.Raft()
	wantText(t, logs.GetLog(h.last(), new(raft.Log)), "wrong checksum")
	wantText(t, failed, "is damaged")
}
