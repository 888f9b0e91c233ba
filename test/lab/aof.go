package lab

import (
	"errors"
	"os"
	"path/filepath"
)

// AwaitAOF waits until no rewrite of the append-only file is due. After a full sync the file is of no use
// until then, and the server refuses to shut down.
func (r *Redis) AwaitAOF() {
	r.t.Helper()
	Eventually(r.t, "the append-only file of "+r.Addr, func() error {
		return errors.Join(r.Has("loading", "0"), r.Has("aof_rewrite_scheduled", "0"), r.Has("aof_rewrite_in_progress", "0"))
	})
}

// MarkAOF notes how long the append-only file is. The function that it returns kills the server and takes
// from the file all that was added since, as a power cut does to what had not been flushed.
func (r *Redis) MarkAOF() (losePower func()) {
	r.t.Helper()
	r.AwaitAOF()
	path := filepath.Join(r.Dir, "appendonly.aof")
	// Redis 7 appends to one part of many, and deletes the earlier ones just after a rewrite.
	Eventually(r.t, "one append-only file in "+r.Dir, func() error {
		parts, err := filepath.Glob(filepath.Join(r.Dir, "appendonlydir", "*.incr.aof"))
		if len(parts) > 1 {
			return errors.New("there are several")
		} else if len(parts) == 1 {
			path = parts[0]
		}
		return err
	})
	file, err := os.Stat(path)
	if err != nil {
		r.t.Fatal(err)
	}
	return func() {
		r.t.Helper()
		r.Kill()
		if err := os.Truncate(path, file.Size()); err != nil {
			r.t.Fatal(err)
		}
	}
}
