//go:build bench

package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"regent/test/lab"
)

// report collects the rows of the parts that ran.
type report struct {
	machine string
	byPart  map[string][]row
	broke   map[string]bool
}

func newReport() *report {
	return &report{machine: lab.DescribeMachine(), byPart: map[string][]row{}, broke: map[string]bool{}}
}

func (r *report) add(p part, rows []row, ok bool) {
	r.byPart[p.name], r.broke[p.name] = rows, !ok
}

func (r *report) rows() (all []row) {
	for _, p := range parts {
		all = append(all, r.byPart[p.name]...)
	}
	return all
}

func sections() (names []string) {
	for _, p := range parts {
		names = append(names, p.section)
	}
	return slices.Compact(names)
}

// section renders what was measured of a section, and reports whether that is all of it, unbroken.
func (r *report) section(name string) (text string, whole bool) {
	var rows []row
	var ran, broke []string
	whole = true
	for _, p := range parts {
		if p.section != name {
			continue
		}
		measured, ok := r.byPart[p.name]
		if ok {
			rows, ran = append(rows, measured...), append(ran, p.name)
		}
		if r.broke[p.name] {
			broke = append(broke, p.name)
		}
		whole = whole && ok && !r.broke[p.name]
	}
	if len(ran) == 0 {
		return "", false
	}
	text = fmt.Sprintf("%s\nMeasured by `make bench PARTS=%s`, %s.\n", table(rows), strings.Join(ran, ","), r.machine)
	if len(broke) > 0 {
		text += fmt.Sprintf("**Runs of %s broke, and are missing from these figures.**\n", strings.Join(broke, " and "))
	}
	return text, whole
}

func (r *report) markdown() (all string) {
	for _, name := range sections() {
		if text, _ := r.section(name); text != "" {
			all += fmt.Sprintf("## %s\n\n%s\n", name, text)
		}
	}
	return all
}

// table renders rows as Markdown, without the columns that are empty throughout.
func table(rows []row) string {
	if len(rows) == 0 {
		return ""
	}
	header := slices.Concat([]string{"Measure"}, rows[0].columns[:], rows[0].moreColumns, []string{"Runs", "Ratio", "Target", "Result"})
	lines := [][]string{header, slices.Repeat([]string{"---"}, len(header))}
	for _, r := range rows {
		result := ""
		if r.target != "" {
			result = either(r.met, "met", "**missed**")
		}
		lines = append(lines, slices.Concat([]string{r.label}, r.cells[:], r.moreCells, []string{r.runs, r.ratio, r.target, result}))
	}
	var b strings.Builder
	for _, line := range lines {
		for column, cell := range line {
			if slices.ContainsFunc(lines[2:], func(other []string) bool { return other[column] != "" }) {
				b.WriteString("| " + cell + " ")
			}
		}
		b.WriteString("|\n")
	}
	return b.String()
}

// publish replaces the text between each whole section's markers in the manual, and the chart if all its
// bars are from this run.
func (r *report) publish(t *testing.T, docs string) {
	path := filepath.Join(docs, "performance.md")
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	page, published := string(content), map[string]bool{}
	for _, name := range sections() {
		text, whole := r.section(name)
		if !whole {
			if text != "" {
				fmt.Printf("Not publishing %s: only some of its parts ran, or a run broke.\n", name)
			}
			continue
		}
		opening, closing := "<!-- bench:"+name+" -->\n", "<!-- /bench -->"
		before, rest, opened := strings.Cut(page, opening)
		_, after, closed := strings.Cut(rest, closing)
		if !opened || !closed {
			t.Fatalf("%s has no lines %q and %q", path, opening, closing)
		}
		page, published[name] = before+opening+text+closing+after, true
		fmt.Printf("Published %s in %s.\n", name, path)
	}
	writeFile(t, path, page)
	if published["failover"] && published["fleet"] {
		writeFile(t, filepath.Join(docs, "performance.svg"), chart(r.rows()))
	}
}
