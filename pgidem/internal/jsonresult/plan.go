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
	marshals, pointerMarshals, unmarshals, embedsMarshaler bool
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
	p.embedsMarshaler = t.Kind() == reflect.Struct && slices.ContainsFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool {
		return f.Anonymous && marshals(reflect.PointerTo(pointee(f.Type)))
	})
	p.locks = t.Kind() == reflect.Struct && slices.ContainsFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool { return isLock(f.Type) })
	plans.Store(t, p)
	return p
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
