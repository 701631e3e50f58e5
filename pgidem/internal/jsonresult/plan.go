package jsonresult

import (
	"encoding"
	"encoding/json"
	"reflect"
	"sync"
	"time"
)

// A plan is what is worked out once for a type.
type plan struct {
	reflect.Type
	has    traits // of the type and all that it contains
	fields []field
	// encoding/json calls a pointer's marshaler only on a value that has an address.
	marshals, pointerMarshals, unmarshals bool
}

// traits say which checks a type needs.
type traits uint8

const (
	risks traits = 1 << iota // some value may not survive
	interfaces
	structs
	arrays
	unmarshalers // other than time.Time's
)

var (
	plans    sync.Map // reflect.Type to *plan
	timeType = reflect.TypeFor[time.Time]()
)

func planFor(t reflect.Type) *plan {
	if p, ok := plans.Load(t); ok {
		return p.(*plan)
	}
	p := &plan{t, traitsOf(t, map[reflect.Type]bool{}), fieldsOf(t), marshals(t), marshals(reflect.PointerTo(t)), unmarshals(t)}
	for i, f := range p.fields {
		p.fields[i].risky = f.dropped != "" || f.asksIsZero || traitsOf(f.Type, map[reflect.Type]bool{})&risks != 0
	}
	plans.Store(t, p)
	return p
}

func traitsOf(t reflect.Type, seen map[reflect.Type]bool) (has traits) {
	switch {
	case seen[t]:
		return 0
	case t == timeType:
		return risks
	case unmarshals(t):
		return risks | unmarshalers // how it reads its JSON is its own affair
	case marshals(reflect.PointerTo(t)), t.Kind() == reflect.String, t.Kind() == reflect.Pointer && t.Elem().Kind() == reflect.Pointer:
		has = risks
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Interface:
		has |= risks | interfaces
	case reflect.Pointer, reflect.Slice:
		has |= traitsOf(t.Elem(), seen)
	case reflect.Array:
		has |= arrays | traitsOf(t.Elem(), seen)
	case reflect.Map:
		has |= traitsOf(t.Key(), seen) | traitsOf(t.Elem(), seen)
	case reflect.Struct:
		has |= structs
		for _, f := range fieldsOf(t) {
			if f.dropped != "" || f.asksIsZero {
				has |= risks
			}
			if f.dropped == "" {
				has |= traitsOf(f.Type, seen)
			}
		}
	default:
	}
	return has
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
