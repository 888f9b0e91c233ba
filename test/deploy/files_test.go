//go:build deploy

package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"regent/test/lab"
)

func pathOf(t *testing.T, name string) string { return filepath.Join(lab.Root(t), "deploy", name) }

func read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(pathOf(t, name))
	check(t, err)
	return string(text)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// run returns what a program that must succeed printed, when run in dir with extra environment.
func run(t *testing.T, dir string, env []string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%q: %v\n%s", args, err, out)
	}
	return string(out)
}

// mount writes files below a directory of the test's, and returns a function that changes their paths in a list to match.
func mount(t *testing.T, files map[string]string) func([]string) []string {
	root := t.TempDir()
	var moves []string
	for path := range files {
		moves = append(moves, path, root+path)
	}
	move := strings.NewReplacer(moves...).Replace
	for path, text := range files {
		check(t, os.MkdirAll(filepath.Dir(root+path), 0o700))
		lab.Replace(t, root+path, move(text))
	}
	return func(list []string) (moved []string) {
		for _, item := range list {
			moved = append(moved, move(item))
		}
		return moved
	}
}

// checkServe has Regent's own parser read a `serve` command line with its environment, and returns the
// settings that it found. files are the contents of the paths that a deployment would mount.
func checkServe(t *testing.T, args, env []string, files map[string]string) string {
	t.Helper()
	if len(args) == 0 || args[0] != "serve" {
		t.Fatalf("the command is %q, want serve", args)
	}
	moveAll := mount(t, files)
	result := lab.Run(t, moveAll(env), append([]string{"config", "check"}, moveAll(args[1:])...)...)
	if result.Code != 0 || result.Stderr != "" {
		t.Fatalf("%q with %q: %s", args, env, result)
	}
	return result.Stdout
}

func wantAll(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("want %q in\n%s", part, text)
		}
	}
}
