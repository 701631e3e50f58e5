package jsonresult

import (
	"encoding"
	"encoding/json"
	"reflect"
	"slices"
	"sync"
)

// A plan is what is worked out once for a type.
type plan struct {
	reflect.Type
	fields []field
	// kinds are those of the type and of all in it that encoding/json reads by itself.
	kinds [reflect.UnsafePointer + 1]bool
	// encoding/json calls a pointer's marshaler only on a value that has an address.
	marshals, pointerMarshals, unmarshals bool
	// writer returns the index of the embedded field whose marshaler writes the whole struct, or nil.
	writer func() []int
	// locks is true of a struct with a lock, whose fields only its own methods may read.
	locks bool
}

var plans sync.Map // reflect.Type to *plan

func planFor(t reflect.Type) *plan {
	if p, ok := plans.Load(t); ok {
		return p.(*plan)
	}
	p := &plan{Type: t, fields: fieldsOf(t), marshals: marshals(t), pointerMarshals: marshals(reflect.PointerTo(t)), unmarshals: unmarshals(t)}
	p.noteKinds(t, map[reflect.Type]bool{})
	p.writer = sync.OnceValue(func() []int { return writerOf(t) })
	p.locks = t.Kind() == reflect.Struct && slices.ContainsFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool { return isLock(f.Type) })
	plans.Store(t, p)
	return p
}

// reflect cannot tell a promoted method from a declared one, but an empty struct then
// writes just what its embedded field does, or panics if that is a pointer.
func writerOf(t reflect.Type) (writer []int) {
	for _, f := range reflect.VisibleFields(t) {
		if inner := pointee(f.Type); f.Anonymous && marshals(reflect.PointerTo(inner)) {
			if whole := writtenEmpty(t); whole == "" && inner != f.Type || whole == writtenEmpty(inner) {
				writer = f.Index
			}
		}
	}
	return writer
}

// eclipses reports whether f stands beside the embedded field whose marshaler writes the struct.
func (p *plan) eclipses(f *field) bool {
	writer := p.writer()
	return writer != nil && !slices.Equal(f.Index[:min(len(f.Index), len(writer))], writer)
}

func writtenEmpty(t reflect.Type) string {
	defer func() { _ = recover() }()
	data, _ := json.Marshal(reflect.New(t).Interface())
	return string(data)
}

func (p *plan) noteKinds(t reflect.Type, seen map[reflect.Type]bool) {
	if seen[t] || unmarshals(t) {
		return
	}
	seen[t], p.kinds[t.Kind()] = true, true
	if kind := t.Kind(); kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Array || kind == reflect.Map {
		p.noteKinds(t.Elem(), seen)
	}
	for _, f := range fieldsOf(t) {
		if f.dropped == "" {
			p.noteKinds(f.Type, seen)
		}
	}
}

func (p *plan) has(kinds ...reflect.Kind) bool {
	return slices.ContainsFunc(kinds, func(kind reflect.Kind) bool { return p.kinds[kind] })
}

// The methods of json/v2 go by name, since Go 1.26 lacks their interfaces.
func marshals(t reflect.Type) bool {
	_, streams := t.MethodByName("MarshalJSONTo")
	return streams || implements[json.Marshaler](t) || implements[encoding.TextMarshaler](t)
}

func unmarshals(t reflect.Type) bool {
	t = reflect.PointerTo(t)
	_, streams := t.MethodByName("UnmarshalJSONFrom")
	return streams || implements[json.Unmarshaler](t) || implements[encoding.TextUnmarshaler](t)
}

func implements[I any](t reflect.Type) bool { return t.Implements(reflect.TypeFor[I]()) }

func pointee(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}
