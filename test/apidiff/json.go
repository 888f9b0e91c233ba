package apidiff

import (
	"cmp"
	"fmt"
	"go/types"
	"maps"
	"reflect"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
)

// renamedInJSON lists the fields of exported structs whose tag gives another name than it did. apidiff ignores tags.
func renamedInJSON(before, after *apidiff.Module) (found []string) {
	was, is := jsonNames(before), jsonNames(after)
	for _, field := range slices.Sorted(maps.Keys(was)) {
		if name, kept := is[field]; kept && name != was[field] {
			found = append(found, fmt.Sprintf("%s: renamed in JSON from %q to %q", field, was[field], name))
		}
	}
	return found
}

func jsonNames(module *apidiff.Module) map[string]string {
	names := map[string]string{}
	for _, p := range module.Packages {
		for _, object := range exported(p) {
			if _, isType := object.(*types.TypeName); isType {
				addJSONNames(names, p.Path()+"."+object.Name(), object.Type())
			}
		}
	}
	return names
}

func addJSONNames(names map[string]string, typeName string, t types.Type) {
	fields, ok := t.Underlying().(*types.Struct)
	if !ok {
		return
	}
	for i := range fields.NumFields() {
		name, _, _ := strings.Cut(reflect.StructTag(fields.Tag(i)).Get("json"), ",")
		if f := fields.Field(i); f.Embedded() && name == "" {
			addJSONNames(names, typeName, f.Type())
		} else if f.Exported() {
			names[typeName+"."+f.Name()] = cmp.Or(name, f.Name())
		}
	}
}
