package apidiff

import (
	"os"
	"os/exec"
	"strings"
	"testing"
	"testing/fstest"

	"golang.org/x/exp/apidiff"
)

func mustLoad(t *testing.T, dir string) *apidiff.Module {
	t.Helper()
	module, err := load(dir)
	if err != nil {
		t.Fatal(err)
	}
	return module
}

func TestPublicPackagesAreCompatibleWithTheRelease(t *testing.T) {
	source := t.TempDir()
	if out, err := exec.Command("../../scripts/released.sh", source).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	released := mustLoad(t, source)
	for _, p := range released.Packages {
		t.Logf("%s exported %d names", p.Path(), p.Scope().Len())
	}
	for _, change := range breaks(released, mustLoad(t, "../..")) {
		t.Error(change)
	}
}

// The two versions of a module have the same API. In the second, the types have moved to an internal package, where
// one has another name. A line that begins with "--" names the file that follows.
const (
	before = `
-- work/work.go
package work
type Status int
const Busy Status = 2
type Job struct { Addr string; Steps []*Job; Last map[string]Status; Retry policy "json:\"retry\"" }
func (Job) Done() bool { return true }
type policy struct{ Limit int }
type Runner interface{ Run(Job) error }
type Queue[T any] struct{ Items []T }
func (*Queue[T]) Push(T) {}
func Plan(int) Queue[Job] { return Queue[Job]{} }
-- front/front.go
package front
import "m/work"
func Show(work.Job) {}
`
	after = `
-- work/work.go
package work
import "m/work/internal/visit"
type Status = visit.Status
const Busy = visit.Busy
type Job = visit.Visit
type Runner = visit.Runner
type Queue[T any] struct{ Items []T }
func (*Queue[T]) Push(T) {}
func Plan(int) Queue[Job] { return Queue[Job]{} }
-- work/internal/visit/visit.go
package visit
type Status int
const Busy Status = 2
type Visit struct { Addr string; Steps []*Visit; Last map[string]Status; Retry Policy "json:\"retry\"" }
func (Visit) Done() bool { return true }
type Policy struct{ Limit int }
type Runner interface{ Run(Visit) error }
func Helper() {}
-- front/front.go
package front
import "m/work"
func Show(work.Job) {}
`
)

func loadText(t *testing.T, text string) *apidiff.Module {
	t.Helper()
	files := fstest.MapFS{"go.mod": {Data: []byte("module m\ngo 1.26\n")}}
	for _, file := range strings.Split(text, "\n-- ")[1:] {
		name, source, _ := strings.Cut(file, "\n")
		files[name] = &fstest.MapFile{Data: []byte(source)}
	}
	dir := t.TempDir()
	if err := os.CopyFS(dir, files); err != nil {
		t.Fatal(err)
	}
	return mustLoad(t, dir)
}

func TestOnlyChangesThatBreakAnImporterAreReported(t *testing.T) {
	for _, c := range []struct{ name, replace, with, want string }{
		{"the move alone", "", "", ""},
		{"a field added", "Addr string;", "Addr, Host string;", ""},
		{"an internal function removed", "func Helper() {}", "", ""},
		{"a package removed", "-- front/", "-- internal/front/", "package m/front: removed"},
		{"a function removed", "func Plan", "func plan", "Plan: removed"},
		{"a signature changed", "Plan(int)", "Plan(string)", "Plan: changed"},
		{"a generic method changed", "Push(T)", "Push(*T)", "Push: changed"},
		{"an alias removed", "type Runner = visit.Runner", "", "Runner: removed"},
		{"an alias of another type", "Status = visit.Status", "Status = visit.Policy", "Status: changed"},
		{"a moved field removed", "Addr string;", "", "Job.Addr: removed"},
		{"a moved field retyped", "Addr string;", "Addr []byte;", "Job.Addr: changed"},
		{"a moved field renamed in JSON", "retry", "again", `Job.Retry: renamed in JSON from "retry" to "again"`},
		{"a moved field given an option in JSON", "retry", "retry,omitzero", ""},
		{"a moved method removed", "Done()", "done()", "Job.Done: removed"},
		{"a moved method given a pointer receiver", "(Visit) Done", "(*Visit) Done", "Job.Done: removed"},
		{"a moved interface widened", "Run(Visit) error", "Run(Visit) error; Stop()", "Runner.Stop: added"},
		{"a moved constant changed", "Status = 2", "Status = 3", "Busy: value changed"},
		{"a field removed from a type with no alias", "Limit int", "", "Limit: removed"},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := strings.Join(breaks(loadText(t, before), loadText(t, strings.Replace(after, c.replace, c.with, 1))), "\n")
			if !strings.Contains(got, c.want) || c.want == "" && got != "" {
				t.Errorf("want %q, and the report is:\n%s", c.want, got)
			}
		})
	}
}
