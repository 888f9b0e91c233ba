package httpapi

import (
	"fmt"
	"maps"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"regent/coordinator/api"
)

type schema struct {
	Ref        string `yaml:"$ref"`
	Type       string
	Items      *schema
	AllOf      []schema `yaml:"allOf"`
	Required   []string
	Properties map[string]schema
}

type openAPI struct {
	Paths      map[string]map[string]yaml.Node
	Components struct {
		Parameters map[string]struct{ Name, In string }
		Schemas    map[string]schema
	}
}

func readOpenAPI(t *testing.T) (doc openAPI) {
	if err := yaml.Unmarshal([]byte(newRig(t).expect("GET /openapi.yaml", 200, "").body), &doc); err != nil {
		t.Fatal(err)
	}
	return doc
}

func TestOpenAPIHasExactlyTheRoutes(t *testing.T) {
	doc := readOpenAPI(t)
	security := map[privilege]string{anyone: "&[]", reader: "<nil>", gateway: "&[map[client:[]] map[admin:[]]]", admin: "&[map[admin:[]]]"}
	for _, r := range new(server).routes() {
		method := strings.ToLower(r.method)
		node, ok := doc.Paths[r.path][method]
		if !ok {
			t.Errorf("%s %s is not described", r.method, r.path)
			continue
		}
		delete(doc.Paths[r.path], method)
		var op struct {
			Security   *[]map[string][]string
			Parameters []schema
		}
		if err := node.Decode(&op); err != nil {
			t.Fatal(err)
		}
		var params []string
		for _, ref := range op.Parameters {
			if p := doc.Components.Parameters[path.Base(ref.Ref)]; p.In == "query" {
				params = append(params, p.Name)
			}
		}
		if !slices.Equal(params, r.params) || fmt.Sprint(op.Security) != security[r.needs] {
			t.Errorf("%s %s is described with %q and %v, want %q and %s", r.method, r.path, params, op.Security, r.params, security[r.needs])
		}
	}
	for path, methods := range doc.Paths {
		if delete(methods, "parameters"); len(methods) > 0 {
			t.Errorf("%s %v is described and not served", path, slices.Collect(maps.Keys(methods)))
		}
	}
}

func TestOpenAPIHasExactlyTheFields(t *testing.T) {
	schemas := readOpenAPI(t).Components.Schemas
	seen := map[string]bool{"Duration": true, "DurationLimit": true, "SizeLimit": true}
	var compare func(where string, s schema, goType reflect.Type)
	compareStruct := func(name string, goType reflect.Type) {
		if seen[name] {
			return
		}
		seen[name] = true
		properties := maps.Clone(schemas[name].Properties)
		for _, part := range schemas[name].AllOf {
			maps.Copy(properties, schemas[path.Base(part.Ref)].Properties)
		}
		for field, f := range jsonFields(goType) {
			compare(name+"."+field, properties[field], f.Type)
			delete(properties, field)
			if always := !strings.Contains(f.Tag.Get("json"), ",omit"); always != slices.Contains(schemas[name].Required, field) {
				t.Errorf("%s.%s: required should be %t", name, field, always)
			}
		}
		for field := range properties {
			t.Errorf("%s.%s is described and does not exist", name, field)
		}
	}
	compare = func(where string, s schema, goType reflect.Type) {
		if goType.Kind() == reflect.Pointer {
			goType = goType.Elem()
		}
		got, want := s.Type, map[reflect.Kind]string{
			reflect.String: "string", reflect.Bool: "boolean", reflect.Slice: "array", reflect.Map: "object",
			reflect.Int: "integer", reflect.Int64: "integer", reflect.Uint64: "integer",
		}[goType.Kind()]
		switch {
		case goType == reflect.TypeFor[time.Time]():
			want = "string"
		case goType.Kind() == reflect.Struct || goType.Kind() == reflect.Int64 && goType.PkgPath() != "":
			got, want = path.Base(s.Ref), goType.Name()
			compareStruct(want, goType)
		case s.Items != nil && goType.Kind() == reflect.Slice:
			compare(where+"[]", *s.Items, goType.Elem())
		}
		if got != want {
			t.Errorf("%s is described as %q, want %q", where, got, want)
		}
	}
	for _, body := range []any{
		errorBody{}, groupList{}, failoverList{}, verifyLine{}, transferRequest{}, restoreResult{}, access{}, health{},
		api.Master{}, api.ReplicaList{}, api.GroupSpec{}, api.SettingsPatch{}, api.FailoverRequest{}, api.VerifyRequest{},
		api.DoctorReport{}, api.Event{}, api.Cluster{}, api.Route{}, gatewayList{},
	} {
		name := reflect.TypeOf(body).Name()
		compareStruct(strings.ToUpper(name[:1])+name[1:], reflect.TypeOf(body))
	}
	for name := range schemas {
		if !seen[name] {
			t.Errorf("the schema %s has no type", name)
		}
	}
}
