//go:build chaos && linux

package chaos

import (
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"time"

	"regent/test/lab"
)

var (
	replicaOfLine = regexp.MustCompile(`(?m)^replicaof (\S+) (\d+)`)
	// manifestLine names a part of an append-only file that holds commands. The last is the one being written.
	manifestLine = regexp.MustCompile(`(?m)^file (\S+) seq \d+ type i`)
	loggedWrite  = regexp.MustCompile(`\*4\r\n\$6\r\nSETBIT\r\n\$\d+\r\n` + writesKey + `\r\n\$\d+\r\n(\d+)\r\n`)
)

// logRate is about how many bytes the gateways' clients add to an append-only file in a second.
const logRate = 8 << 10

// bootUpstream is the master in the server's config file, or "".
func (s *server) bootUpstream() string {
	config, _ := os.ReadFile(s.ConfigFile)
	if match := replicaOfLine.FindSubmatch(config); match != nil {
		return net.JoinHostPort(string(match[1]), string(match[2]))
	}
	return ""
}

// truncate takes the last writes before a crash off an append-only file, but for some bytes of the first.
func (w *world) truncate(c crash, at time.Time) {
	dir := filepath.Join(c.Dir, "appendonlydir")
	manifest, _ := os.ReadFile(filepath.Join(dir, "appendonly.aof.manifest"))
	parts := manifestLine.FindAllSubmatch(manifest, -1)
	if parts == nil {
		return
	}
	path := filepath.Join(dir, string(parts[len(parts)-1][1]))
	log, err := os.ReadFile(path)
	if err != nil {
		w.t.Fatal(err)
	}
	end := len(log)
	// The ledger does not have the writes of the gateways' clients.
	if w.gateways != nil {
		end = max(0, end-int(c.tail.Seconds()*logRate))
	}
	for _, match := range slices.Backward(loggedWrite.FindAllSubmatchIndex(log, -1)) {
		if n, _ := strconv.Atoi(string(log[match[2]:match[3]])); !c.g.takenSince(n, at.Add(-c.tail)) {
			break
		}
		end = min(match[0]+c.torn, match[1])
	}
	if err := os.Truncate(path, int64(end)); err != nil {
		w.t.Fatal(err)
	}
}

// examine finds what a server that has ended will come back with. Asking the server itself once it is back
// would be too late: it may have been overwritten by then.
func (w *world) examine(s *server) (origin, bitmap) {
	from, file, appendOnly := fromSnapshot, "dump.rdb", "no"
	if s.keeps.name == keepsAOF.name {
		from, file, appendOnly = fromLog, "appendonlydir", "yes"
	}
	if _, err := os.Stat(filepath.Join(s.Dir, file)); err != nil {
		return fromNothing, nil
	}
	// A child of the server may still be dying, with a file in hand.
	lab.Eventually(w.t, "a copy of the files of "+s.host.name, func() error {
		w.examiner.Wipe()
		return os.CopyFS(w.examiner.Dir, os.DirFS(s.Dir))
	})
	w.examiner.Start("--appendonly", appendOnly, "--appendfsync", "no")
	defer w.examiner.Kill()
	var r reading
	lab.Eventually(w.t, "the files of "+s.host.name+" to load", func() (err error) {
		r, err = takeReading(w.examiner)
		return err
	})
	return from, r.held
}
