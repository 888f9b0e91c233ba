package lab

import (
	"os"
	"path/filepath"
	"sync"
	"testing"
)

// releasedCommit is the last release that had neither the stamp nor the in-sync set.
const releasedCommit = "bdd2be4"

// Released is the path of an earlier release of regent, for Node.Binary. It is built from the repository's
// history, without the race detector, and kept in bin.
func Released(t testing.TB) string {
	t.Helper()
	path, err := buildReleased()
	if err != nil {
		t.Fatalf("build the release at %s, which needs git and a clone with its history: %v", releasedCommit, err)
	}
	return path
}

var buildReleased = sync.OnceValues(func() (string, error) {
	root, err := moduleRoot()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(root, "bin", "lab-"+releasedCommit)
	lock, err := lockDir(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	path := filepath.Join(dir, "regent")
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	source, err := os.MkdirTemp("", "regent-source-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(source)
	if err := runIn(root, "git", "archive", "-o", filepath.Join(source, "source.tar"), releasedCommit); err != nil {
		return "", err
	}
	if err := runIn(source, "tar", "-xf", "source.tar"); err != nil {
		return "", err
	}
	// Without cgo it shares the cache of make build. It takes its name only once it is whole.
	if err := runIn(source, "env", "CGO_ENABLED=0", "go", "build", "-buildvcs=false", "-o", path+".new", "./cmd/regent"); err != nil {
		return "", err
	}
	return path, os.Rename(path+".new", path)
})
