package apidiff

import (
	"go/types"
	"strings"
)

// inlineInternalTypes copies the exported declarations of the public packages. In the copy, a package p itself
// declares each type of p/internal/... that those declarations reach, under the name of p's alias if it has one.
//
// apidiff compares a type of another package by its path and name alone. It would call a type that moved to an
// internal package behind an alias incompatible, and would never look at its fields and methods. An importer cannot
// name the internal package, so the copy is the same API to it, and apidiff compares the copy in full.
func inlineInternalTypes(public []*types.Package) []*types.Package {
	c := copier{packages: map[string]*types.Package{}, aliases: map[*types.TypeName]string{}, copies: map[types.Type]types.Type{}}
	for _, p := range public {
		c.packages[p.Path()] = types.NewPackage(p.Path(), p.Name())
		for _, object := range exported(p) {
			named, ok := types.Unalias(object.Type()).(*types.Named)
			if _, isType := object.(*types.TypeName); isType && ok && named.TypeArgs().Len() == 0 && owner(named.Obj().Pkg()) == p.Path() {
				if c.aliases[named.Obj()] == "" {
					c.aliases[named.Obj()] = object.Name()
				}
			}
		}
	}
	var copies []*types.Package
	for _, p := range public {
		into := c.packages[p.Path()]
		for _, object := range exported(p) {
			into.Scope().Insert(c.object(object, into))
		}
		copies = append(copies, into)
	}
	return copies
}

func exported(p *types.Package) (objects []types.Object) {
	for _, name := range p.Scope().Names() {
		if object := p.Scope().Lookup(name); object.Exported() {
			objects = append(objects, object)
		}
	}
	return objects
}

// owner is the path of a package up to its first "internal". Predeclared names have no package.
func owner(p *types.Package) string {
	if p == nil {
		return ""
	}
	path, _, _ := strings.Cut(p.Path()+"/", "/internal/")
	return strings.TrimSuffix(path, "/")
}

type copier struct {
	packages map[string]*types.Package  // The copies, by path.
	aliases  map[*types.TypeName]string // What its owner exports a type as.
	copies   map[types.Type]types.Type  // Defined types and type parameters, which may refer to themselves.
}

// home is the package in which the copy of one of p's names belongs.
func (c copier) home(p *types.Package) *types.Package {
	if into := c.packages[owner(p)]; into != nil {
		return into
	}
	return p
}

func (c copier) object(object types.Object, into *types.Package) types.Object {
	pos, name, t := object.Pos(), object.Name(), c.copy(object.Type())
	switch object := object.(type) {
	case *types.Const:
		return types.NewConst(pos, into, name, t, object.Val())
	case *types.Var:
		return types.NewVar(pos, into, name, t)
	case *types.Func:
		return types.NewFunc(pos, into, name, t.(*types.Signature))
	}
	if named, ok := t.(*types.Named); ok && named.Obj().Pkg() == into && named.Obj().Name() == name {
		return named.Obj()
	}
	return types.NewTypeName(pos, into, name, t)
}

func (c copier) copy(t types.Type) types.Type {
	t = types.Unalias(t)
	if done := c.copies[t]; done != nil {
		return done
	}
	switch t := t.(type) {
	case *types.Named:
		return c.named(t)
	case *types.TypeParam:
		param := types.NewTypeParam(types.NewTypeName(t.Obj().Pos(), c.home(t.Obj().Pkg()), t.Obj().Name(), nil), nil)
		c.copies[t] = param
		param.SetConstraint(c.copy(t.Constraint()))
		return param
	case *types.Pointer:
		return types.NewPointer(c.copy(t.Elem()))
	case *types.Slice:
		return types.NewSlice(c.copy(t.Elem()))
	case *types.Array:
		return types.NewArray(c.copy(t.Elem()), t.Len())
	case *types.Map:
		return types.NewMap(c.copy(t.Key()), c.copy(t.Elem()))
	case *types.Chan:
		return types.NewChan(t.Dir(), c.copy(t.Elem()))
	case *types.Signature:
		return c.signature(t, nil)
	case *types.Struct:
		var fields []*types.Var
		var tags []string
		for i := range t.NumFields() {
			f := t.Field(i)
			fields = append(fields, types.NewField(f.Pos(), c.home(f.Pkg()), f.Name(), c.copy(f.Type()), f.Embedded()))
			tags = append(tags, t.Tag(i))
		}
		return types.NewStruct(fields, tags)
	case *types.Interface:
		var methods []*types.Func
		var embedded []types.Type
		for m := range t.ExplicitMethods() {
			// The receiver gives apidiff the interface's name. That of a literal would lead back here.
			var receiver *types.Var
			if _, ok := m.Signature().Recv().Type().(*types.Named); ok {
				receiver = c.variable(m.Signature().Recv())
			}
			methods = append(methods, c.method(m, receiver))
		}
		for e := range t.EmbeddedTypes() {
			embedded = append(embedded, c.copy(e))
		}
		return types.NewInterfaceType(methods, embedded)
	}
	return t
}

func (c copier) named(t *types.Named) types.Type {
	if t.TypeArgs().Len() > 0 {
		var args []types.Type
		for arg := range t.TypeArgs().Types() {
			args = append(args, c.copy(arg))
		}
		// Without validation there is no error.
		instance, _ := types.Instantiate(nil, c.copy(t.Origin()), args, false)
		return instance
	}
	from, name := t.Obj().Pkg(), t.Obj().Name()
	into := c.home(from)
	if into == from {
		return t
	}
	if from.Path() != into.Path() {
		// With no alias an importer cannot name the type, and the lower-case prefix makes it unexported.
		if name = c.aliases[t.Obj()]; name == "" {
			name = from.Name() + "." + t.Obj().Name()
		}
	}
	named := types.NewNamed(types.NewTypeName(t.Obj().Pos(), into, name, nil), nil, nil)
	c.copies[t] = named
	named.SetTypeParams(c.typeParams(t.TypeParams()))
	named.SetUnderlying(c.copy(t.Underlying()))
	for m := range t.Methods() {
		named.AddMethod(c.method(m, c.variable(m.Signature().Recv())))
	}
	return named
}

func (c copier) method(m *types.Func, receiver *types.Var) *types.Func {
	return types.NewFunc(m.Pos(), c.home(m.Pkg()), m.Name(), c.signature(m.Signature(), receiver))
}

func (c copier) signature(s *types.Signature, receiver *types.Var) *types.Signature {
	return types.NewSignatureType(receiver, c.typeParams(s.RecvTypeParams()), c.typeParams(s.TypeParams()),
		c.tuple(s.Params()), c.tuple(s.Results()), s.Variadic())
}

func (c copier) typeParams(list *types.TypeParamList) (params []*types.TypeParam) {
	for param := range list.TypeParams() {
		params = append(params, c.copy(param).(*types.TypeParam))
	}
	return params
}

func (c copier) tuple(t *types.Tuple) *types.Tuple {
	var variables []*types.Var
	for v := range t.Variables() {
		variables = append(variables, c.variable(v))
	}
	return types.NewTuple(variables...)
}

func (c copier) variable(v *types.Var) *types.Var {
	return types.NewParam(v.Pos(), c.home(v.Pkg()), v.Name(), c.copy(v.Type()))
}
