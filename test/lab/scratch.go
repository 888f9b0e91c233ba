package lab

import (
	"os"
	"testing"
)

// flushedDir returns a directory for small files that a process flushes while others wait for it. With
// LAB_MEMORY it is under that path, since a busy disk can hold a flush for longer than Regent's own limits.
func flushedDir(t testing.TB) string {
	t.Helper()
	parent := os.Getenv("LAB_MEMORY")
	if parent == "" {
		return t.TempDir()
	}
	dir, err := os.MkdirTemp(parent, "regent-lab-") //nolint:usetesting // t.TempDir cannot be given a parent.
	if err != nil {
		t.Fatalf("LAB_MEMORY: %v", err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}
