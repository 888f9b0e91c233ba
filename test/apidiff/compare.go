// Package apidiff checks that a program written against the Go packages of the last release still compiles.
// Run it with `make compat`.
package apidiff

import (
	"errors"
	"fmt"
	"go/types"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

// breaks lists the incompatible changes between the public packages of two versions of a module.
func breaks(before, after *apidiff.Module) []string {
	var found []string
	for _, change := range apidiff.ModuleChanges(before, after).Changes {
		if !change.Compatible {
			found = append(found, change.Message)
		}
	}
	return append(found, renamedInJSON(before, after)...)
}

// load reads the public packages of the module in dir.
func load(dir string) (*apidiff.Module, error) {
	all, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedModule}, "./...")
	if err != nil {
		return nil, err
	}
	var paths []string
	for _, p := range all {
		if isPublic(p) {
			paths = append(paths, p.PkgPath)
		}
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("%s has no public package", dir)
	}

	// Asking for types compiles a package, so the others are left out.
	loaded, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedTypes}, paths...)
	if err != nil {
		return nil, err
	}
	var public []*types.Package
	for _, p := range loaded {
		for _, problem := range p.Errors {
			err = errors.Join(err, problem)
		}
		public = append(public, p.Types)
	}
	if err != nil {
		return nil, err
	}
	return &apidiff.Module{Path: all[0].Module.Path, Packages: inlineInternalTypes(public)}, nil
}

// isPublic leaves out commands, internal packages, and the packages under test/, which serve only Regent's own tests.
func isPublic(p *packages.Package) bool {
	elements := strings.Split(strings.TrimPrefix(p.PkgPath, p.Module.Path+"/"), "/")
	return p.Name != "main" && elements[0] != "test" && !slices.Contains(elements, "internal")
}
