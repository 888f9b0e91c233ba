package failover

import (
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"regexp"
	"strings"
	"testing"
)

// diagnosisNames reads the list from the source, so that a new name cannot be left out of it.
func diagnosisNames(t *testing.T) (names []string) {
	file, err := parser.ParseFile(token.NewFileSet(), "diagnosis.go", nil, parser.ParseComments)
	if err != nil {
		t.Fatal(err)
	}
	for _, decl := range file.Decls {
		if block, ok := decl.(*ast.GenDecl); ok && strings.HasPrefix(block.Doc.Text(), "The diagnoses.") {
			for _, spec := range block.Specs {
				names = append(names, strings.Trim(spec.(*ast.ValueSpec).Values[0].(*ast.BasicLit).Value, `"`))
			}
		}
	}
	if len(names) == 0 {
		t.Fatal("diagnosis.go has no block of constants that begins \"The diagnoses.\"")
	}
	return names
}

func TestTheManualHasEveryDiagnosisWithItsSeverity(t *testing.T) {
	manual, err := os.ReadFile("../docs/diagnoses.md")
	if err != nil {
		t.Fatal(err)
	}
	documented := map[string]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z-]+)` \\| (\\w+)(?: \\| [^|]+){3} \\|$").FindAllStringSubmatch(string(manual), -1) {
		documented[row[1]] = row[2]
	}
	for _, name := range diagnosisNames(t) {
		if documented[name] != severityOf(name) {
			t.Errorf("docs/diagnoses.md needs a whole row for %s with the severity %s", name, severityOf(name))
		}
		delete(documented, name)
	}
	for name := range documented {
		t.Errorf("docs/diagnoses.md has %s, which is no diagnosis", name)
	}
}
