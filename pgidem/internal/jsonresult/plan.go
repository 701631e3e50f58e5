package jsonresult

import (
	"encoding"
	"encoding/json"
	"reflect"
	"sync"
)

// A plan is what is worked out once for a type.
type plan struct {
	reflect.Type
	// has covers the type and all that it contains.
	has       traits
	key, elem *plan
	fields    []field
	// members are the fields that JSON stores, by their names there.
	members map[string]*field
	// embedded are the embedded fields from which a struct may have its marshaler.
	embedded []int

	// encoding/json calls a pointer's marshaler only on a value that has an address.
	marshals, pointerMarshals, unmarshals bool
}

// traits say which walks a type needs.
type traits uint8

const (
	risks       traits = 1 << iota // some value may not survive
	interfaces                     // Decode picks the types of some numbers
	fixedShapes                    // stored JSON may have more than fits
)

var plans sync.Map // reflect.Type to *plan

func planFor(t reflect.Type) *plan {
	if p, ok := plans.Load(t); ok {
		return p.(*plan)
	}
	made := planner{}
	p := made.plan(t)
	// Types can contain each other, so traits spread until none changes.
	for changed := true; changed; {
		changed = false
		for _, p := range made {
			before := p.has
			p.inherit()
			changed = changed || p.has != before
		}
	}
	plans.Store(t, p)
	return p
}

type planner map[reflect.Type]*plan

func (made planner) plan(t reflect.Type) *plan {
	if p := made[t]; p != nil {
		return p
	}
	pointer := reflect.PointerTo(t)
	p := &plan{
		Type: t, marshals: marshals(t), pointerMarshals: marshals(pointer),
		unmarshals: implements[json.Unmarshaler](pointer) || implements[encoding.TextUnmarshaler](pointer),
	}
	made[t] = p
	if p.pointerMarshals || p.unmarshals {
		p.has = risks
	}
	switch t.Kind() {
	case reflect.String:
		p.has |= risks
	case reflect.Interface:
		p.has |= risks | interfaces
	case reflect.Pointer:
		if p.elem = made.plan(t.Elem()); p.elem.Kind() == reflect.Pointer {
			p.has |= risks
		}
	case reflect.Slice:
		p.elem = made.plan(t.Elem())
	case reflect.Array:
		p.elem = made.plan(t.Elem())
		p.has |= fixedShapes
	case reflect.Map:
		p.key, p.elem = made.plan(t.Key()), made.plan(t.Elem())
	case reflect.Struct:
		made.planStruct(p)
	default:
	}
	if p.unmarshals {
		p.has = risks // how it reads its JSON is its own affair
	}
	return p
}

func (made planner) planStruct(p *plan) {
	p.has |= fixedShapes
	p.fields, p.members = fieldsOf(p.Type), map[string]*field{}
	for i := range p.fields {
		f := &p.fields[i]
		if f.dropped == "" {
			f.plan, p.members[f.name] = made.plan(f.Type), f
		}
		if f.dropped != "" || f.asksIsZero {
			p.has |= risks
		}
	}
	for f := range p.Fields() {
		if f.Anonymous && (marshals(f.Type) || marshals(reflect.PointerTo(f.Type))) {
			p.embedded = append(p.embedded, f.Index[0])
		}
	}
}

func (p *plan) inherit() {
	if p.unmarshals {
		return
	}
	if p.key != nil {
		p.has |= p.key.has & risks
	}
	if p.elem != nil {
		p.has |= p.elem.has
	}
	for _, f := range p.members {
		p.has |= f.plan.has
	}
}

func marshals(t reflect.Type) bool {
	return implements[json.Marshaler](t) || implements[encoding.TextMarshaler](t)
}

func implements[I any](t reflect.Type) bool { return t.Implements(reflect.TypeFor[I]()) }
