package lab

import (
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// Released is the path of the last release of regent, for Node.Binary. It is built without the race detector from
// the commit that scripts/released.sh names. The name of a test that uses it must begin with TestCompat, so that
// make compat runs it and make test needs no history.
func Released(t testing.TB) string {
	t.Helper()
	if !strings.HasPrefix(t.Name(), "TestCompat") {
		t.Fatal("the name of a test that runs the last release must begin with TestCompat")
	}
	path, err := buildReleased()
	if err != nil {
		t.Fatalf("build the last release: %v", err)
	}
	return path
}

var buildReleased = sync.OnceValues(func() (string, error) {
	root, err := moduleRoot()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(root, "bin", "lab-released")
	lock, err := lockDir(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	source, err := os.MkdirTemp("", "regent-source-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(source)
	if err := runIn(root, filepath.Join(root, "scripts", "released.sh"), source); err != nil {
		return "", err
	}
	// With -trimpath Go's cache knows the source again in a new directory, so it is compiled once on a machine.
	path := filepath.Join(dir, "regent")
	return path, runIn(source, "env", "CGO_ENABLED=0", "go", "build", "-trimpath", "-buildvcs=false", "-o", path, "./cmd/regent")
})
