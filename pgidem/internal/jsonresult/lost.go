package jsonresult

import (
	"encoding"
	"encoding/json"
	"reflect"
	"unicode/utf8"
)

// The reasons, each to follow a path.
const (
	unexported   = ": the field is unexported, so JSON leaves it out"
	clashes      = ": another field has the same name in JSON, which leaves this one out"
	eclipsed     = ": JSON leaves the field out, because the marshaler of an embedded field writes the whole struct"
	invalidText  = ": JSON replaces bytes that are not UTF-8"
	rounded      = ": the integer comes back as a float64 that is not equal to it"
	pointerToNil = ": a pointer to nil comes back as nil"
	changed      = ": it comes back changed"

	noUnmarshaler = " (%v has a marshaler but no unmarshaler)"
	noAddress     = " (the marshaler of %v needs a pointer here)"
)

// A place is where in the result a value stands.
type place struct {
	// addressable is as encoding/json saw it. Our own values always have an address.
	addressable bool
	// suspect says that a method had a hand in storing it, so anything may have changed.
	suspect bool
	depth   int
}

// A comparison walks a value, a, beside what came back, b. Where b is of another type,
// as it can be in an interface, b is invalid and a is judged alone.
type comparison struct {
	// seen is nil until the walk is deep enough to suggest a cycle.
	seen map[visit]bool
}

type visit struct {
	plan   *plan
	a, b   uintptr
	length int
}

func (c *comparison) lost(p *plan, a, b reflect.Value, at place) string {
	if p.has&risks == 0 && !at.suspect && b.IsValid() || c.repeats(p, a, b, at) {
		return ""
	}
	at.depth++
	if kind := p.Kind(); (p.pointerMarshals || p.unmarshals) && kind != reflect.Pointer && kind != reflect.Interface {
		return c.lostByMethods(p, a, b, at)
	}
	return c.lostByKind(p, a, b, at)
}

func (c *comparison) repeats(p *plan, a, b reflect.Value, at place) bool {
	const deep = 100
	if c.seen == nil && at.depth < deep {
		return false
	}
	v := visit{plan: p}
	switch p.Kind() {
	case reflect.Slice:
		v.length = a.Len()
	case reflect.Pointer, reflect.Map:
	default:
		return false
	}
	if v.a = a.Pointer(); b.IsValid() {
		v.b = b.Pointer()
	}
	if c.seen == nil {
		c.seen = map[visit]bool{}
	}
	repeated := c.seen[v]
	c.seen[v] = true
	return repeated
}

func (c *comparison) lostByKind(p *plan, a, b reflect.Value, at place) string {
	switch p.Kind() {
	case reflect.Struct:
		return c.lostInStruct(p, a, b, at)
	case reflect.Slice, reflect.Array:
		return c.lostInList(p, a, b, at)
	case reflect.Map:
		return c.lostInMap(p, a, b, at)
	case reflect.Pointer:
		return c.lostBehindPointer(p, a, b, at)
	case reflect.Interface:
		return c.lostInInterface(a, b, at)
	case reflect.String:
		text := a.String()
		switch {
		case b.IsValid() && b.String() == text:
		case !utf8.ValidString(text):
			return invalidText
		case b.IsValid() && (text != "" || p.Type != reflect.TypeFor[json.Number]()): // stored as 0
			return changed
		}
	default:
		if b.IsValid() && a.Comparable() && !a.Equal(b) {
			return changed
		}
		if !b.IsValid() && isInteger(a) && !sameInteger(a, b) {
			return rounded
		}
	}
	return ""
}

func isInteger(v reflect.Value) bool { return v.CanInt() || v.CanUint() }

func (c *comparison) lostInStruct(p *plan, a, b reflect.Value, at place) string {
	for i := range p.fields {
		f, at := &p.fields[i], at
		if f.indirect {
			if _, err := a.FieldByIndexErr(f.Index); err != nil {
				continue
			}
			at.addressable = true
		}
		if f.dropped != "" {
			if missing(f.in(a), f.in(b)) {
				return f.path + f.dropped
			}
			continue
		}
		at.suspect = at.suspect || f.asksIsZero
		if found := c.lost(f.plan, f.in(a), f.in(b), at); found != "" {
			return f.path + found
		}
	}
	return ""
}

// missing reports whether a field that JSON left out held something that is not back.
func missing(a, b reflect.Value) bool {
	return !blank(a) && (!b.IsValid() || !reflect.DeepEqual(a.Interface(), b.Interface()))
}

func blank(v reflect.Value) bool {
	if isLock(v.Type()) {
		return true
	}
	switch v.Kind() {
	case reflect.Slice, reflect.Map:
		return v.Len() == 0
	case reflect.Struct:
		for f, value := range v.Fields() {
			if isData(v.Type(), f) && !blank(value) {
				return false
			}
		}
		return true
	default:
		return v.IsZero()
	}
}

func (c *comparison) lostInList(p *plan, a, b reflect.Value, at place) string {
	if b.IsValid() && a.Len() != b.Len() {
		return changed
	}
	if !b.IsValid() && p.elem.has&risks == 0 && p.elem.Kind() == reflect.Uint8 {
		return ""
	}
	at.addressable = at.addressable || p.Kind() == reflect.Slice
	for i := range a.Len() {
		var other reflect.Value
		if b.IsValid() {
			other = b.Index(i)
		}
		if found := c.lost(p.elem, a.Index(i), other, at); found != "" {
			return "[]" + found
		}
	}
	return ""
}

func (c *comparison) lostInMap(p *plan, a, b reflect.Value, at place) string {
	if a.Len() == 0 {
		return ""
	}
	// Keys such as times and pointers come back the same, but not ==.
	var byText map[string]reflect.Value
	if p.key.Kind() != reflect.String && implements[encoding.TextMarshaler](p.key.Type) {
		if byText = keysByText(a); len(byText) < a.Len() {
			return ": two keys have the same text in JSON"
		}
		if b.IsValid() {
			byText = keysByText(b)
		}
	}

	at.addressable = false
	key, elem := reflect.New(p.key.Type).Elem(), reflect.New(p.elem.Type).Elem()
	var otherElem reflect.Value
	if b.IsValid() {
		otherElem = reflect.New(p.elem.Type).Elem()
	}
	for entries := a.MapRange(); entries.Next(); {
		key.SetIterKey(entries)
		elem.SetIterValue(entries)
		otherKey, found := key, ""
		if byText != nil {
			if otherKey = byText[keyText(key)]; !otherKey.IsValid() {
				return "[key]" + changed
			}
			found = c.lost(p.key, key, addressed(otherKey), at)
		} else if key.Kind() == reflect.String && !utf8.ValidString(key.String()) {
			found = invalidText
		}
		if found != "" {
			return "[key]" + found
		}
		if b.IsValid() {
			got := b.MapIndex(otherKey)
			if !got.IsValid() {
				return "[key]" + changed
			}
			otherElem.Set(got)
		}
		if found := c.lost(p.elem, elem, otherElem, at); found != "" {
			return "[]" + found
		}
	}
	return ""
}

func keysByText(m reflect.Value) map[string]reflect.Value {
	keys := make(map[string]reflect.Value, m.Len())
	for key := range m.Seq() {
		keys[keyText(key)] = key
	}
	return keys
}

func keyText(key reflect.Value) string {
	marshaler, ok := reflect.TypeAssert[encoding.TextMarshaler](key)
	if !ok || key.Kind() == reflect.Pointer && key.IsNil() {
		return ""
	}
	text, _ := marshaler.MarshalText() // Encode has succeeded
	return string(text)
}

func (c *comparison) lostBehindPointer(p *plan, a, b reflect.Value, at place) string {
	if a.IsNil() {
		return ""
	}
	if b.IsValid() && b.IsNil() {
		if p.elem.Kind() == reflect.Pointer && a.Elem().IsNil() {
			return pointerToNil
		}
		b, at.suspect = reflect.New(p.elem.Type), true
	}
	if at.addressable = true; b.IsValid() {
		b = b.Elem()
	}
	return c.lost(p.elem, a.Elem(), b, at)
}

func (c *comparison) lostInInterface(a, b reflect.Value, at place) string {
	if a.IsNil() {
		return ""
	}
	var got reflect.Value
	if b.IsValid() {
		got = b.Elem()
	}
	value := a.Elem()
	p := planFor(value.Type())
	at.addressable = false
	if p.Kind() == reflect.Struct || p.Kind() == reflect.Array || p.pointerMarshals || p.unmarshals {
		value, got = addressed(value), addressed(got)
	}
	switch {
	case got.IsValid() && got.Type() == p.Type:
		return c.lost(p, value, got, at)
	case isInteger(value) && !p.marshals && !sameInteger(value, got):
		return rounded
	}
	found := c.lost(p, value, reflect.Value{}, at)
	if found == "" && at.suspect && b.IsValid() && !sameJSON(marshal(a), marshal(b)) {
		return changed
	}
	return found
}
