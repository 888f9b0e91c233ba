package raftstore

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

// A power cut may keep any of the pages that a transaction wrote before its header, any part of the header
// once those are all on disk, and any earlier last-write file or none.
func TestAPowerCutIsNotDamage(t *testing.T) {
	t.Parallel()
	dir, after, size := scratch(t), scratch(t), os.Getpagesize()
	h := newHistory(t).open(dir)
	h.live()
	firstLastWrite := readFiles(t, dir)[lastWriteName]
	h.open(dir)
	defer func() { must(t, h.close()) }()
	random := rand.New(rand.NewPCG(*flipSeed, 0))
	for _, write := range []func(){func() { h.switchMaster("cache") }, h.nextTerm, func() { h.append(raft.LogNoop, bytes.Repeat([]byte("x"), 70_000)) }} {
		old, was := readFiles(t, dir), h.memory
		was.Groups = maps.Clone(was.Groups)
		write()
		now := readFiles(t, dir)[logName]
		before := append(bytes.Clone(old[logName]), make([]byte, len(now)-len(old[logName]))...)
		for range 6 {
			partial := bytes.Clone(before)
			for at := 2 * size; at < len(now); at += 512 {
				if random.IntN(2) == 0 {
					copy(partial[at:], now[at:at+512])
				}
			}
			wantRemembered(t, "with some of the pages", old.with(logName, partial).writeTo(t, after), was)
		}
		for _, lastWrite := range [][]byte{old[lastWriteName], firstLastWrite} {
			for _, written := range []int{0, 40, 66, 76} {
				torn := bytes.Clone(now)
				copy(torn[written:size], before[written:])
				copy(torn[size+written:2*size], before[size+written:])
				wantRemembered(t, fmt.Sprintf("with %d bytes of the header", written), old.with(logName, torn).with(lastWriteName, lastWrite).writeTo(t, after), was)
			}
		}
		for _, lastWrite := range [][]byte{old[lastWriteName], firstLastWrite, make([]byte, lastWriteSize), {}} {
			wantRemembered(t, "with all but the last-write file", old.with(logName, now).with(lastWriteName, lastWrite).writeTo(t, after), h.memory)
		}
	}
}

func TestAPowerCutDuringTheFirstStartIsNotDamage(t *testing.T) {
	t.Parallel()
	dir, size := scratch(t), os.Getpagesize()
	s, err := Open(dir, "n1", Observer{})
	must(t, err)
	must(t, s.Close())
	made := readFiles(t, dir)
	for what, left := range map[string]files{
		"an empty database":   {logName: {}},
		"a database of zeros": {logName: make([]byte, 4*size)},
		"a database's start":  {logName: made[logName][:size+100]},
		"half an identity":    made.with(identityName, nil).with(identityName+".tmp", made[identityName][:20]),
	} {
		if _, err := examine(left.writeTo(t, dir)); err != nil {
			t.Errorf("%s: %v", what, err)
		}
	}
}

const writerEnv = "RAFTSTORE_TEST_WRITER"

// writeUntilKilled prints the index of each entry that it has stored.
func writeUntilKilled(t *testing.T, dir string) {
	fmt.Println(0)
	s, err := Open(dir, "n1", Observer{})
	must(t, err)
	h := newHistory(t)
	h.Identity.ID = s.Identity().ID
	must(t, s.SetIdentity(h.Identity))
	found, err := recall(s)
	must(t, err)
	h.Term, h.Log, h.Snapshot, h.Groups = found.Term, found.Log, found.Snapshot, found.Groups
	_, h.logs, h.stable, h.snapshots = s.Raft()
	for {
		h.elect("n2/02")
		h.configure(h.Identity.ID, "n2/02")
		h.loseAnEntry()
		h.switchMaster("cache")
		fmt.Println(h.last())
		h.snapshot(2)
		must(t, s.SetIdentity(h.Identity))
	}
}

func TestAKillIsNotDamageAndLosesNothing(t *testing.T) {
	if dir := os.Getenv(writerEnv); dir != "" {
		writeUntilKilled(t, dir)
	}
	t.Parallel()
	dir, copied := scratch(t), scratch(t)
	random := rand.New(rand.NewPCG(*flipSeed, 0))
	var stored uint64
	for round := range max(1, *flipCount/10) {
		// Some are killed in their first start, and some as they take over from an earlier release.
		switch round % 8 {
		case 0, 1:
			files{}.writeTo(t, dir)
			stored = 0
		case 2:
			h := newHistory(t)
			h.openAsEarlierRelease(files{}.writeTo(t, dir)).live()
			stored = h.last()
		}
		writer := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=1m")
		writer.Env = append(os.Environ(), writerEnv+"="+dir)
		out, err := writer.StdoutPipe()
		must(t, errors.Join(err, writer.Start()))
		lines := bufio.NewScanner(out)
		for left := 1 + max(0, round%8-3); lines.Scan(); left-- {
			var index uint64
			if _, err := fmt.Sscan(lines.Text(), &index); err != nil {
				t.Errorf("the writer said: %s", lines.Text())
			}
			if stored = max(stored, index); left == 1 {
				time.AfterFunc(time.Duration(random.IntN(4000))*time.Microsecond, func() { _ = writer.Process.Kill() })
			}
		}
		if err := writer.Wait(); err == nil || !strings.Contains(err.Error(), "killed") {
			t.Fatalf("the writer ended with %v", err)
		}
		got, err := examine(readFiles(t, dir).writeTo(t, copied))
		if last := (&history{memory: got}).last(); err != nil || last < stored {
			t.Fatalf("round %d: the log ends at %d after %d was stored, with the error %v", round, last, stored, err)
		}
	}
}
