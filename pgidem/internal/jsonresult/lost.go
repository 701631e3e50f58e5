package jsonresult

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"time"
	"unicode/utf8"
)

// The reasons, each to follow a path.
const (
	unexported   = ": the field is unexported, so JSON leaves it out"
	clashes      = ": another field has the same name in JSON, which leaves this one out"
	eclipsed     = ": JSON leaves the field out, because the marshaler of an embedded field writes the whole struct"
	invalidText  = ": JSON replaces bytes that are not UTF-8"
	pointerToNil = ": a pointer to nil comes back as nil"
	sameKeys     = ": two keys have the same text in JSON"
	changed      = ": it comes back changed"

	noUnmarshaler = " (%v has a marshaler but no unmarshaler)"
	noAddress     = " (the marshaler of %v needs a pointer here)"
)

// A comparison walks a value, a, beside what came back, b. Where b is of another type,
// as it can be in an interface, b is invalid and a is judged alone.
type comparison struct {
	seen map[visit]bool
	deep bool
}

type visit struct {
	reflect.Type
	address uintptr
	length  int
}

// A place is where in the result a value stands.
type place struct {
	depth int
	// marshaled is true below a marshaler, and trusted if that has an unmarshaler too. Such a
	// pair may store its value in any form, so only a few losses are certain.
	marshaled, trusted bool
}

func (at place) report(reason string, holds bool) finding {
	if !holds || at.trusted && reason != invalidText && reason != eclipsed {
		return nil
	}
	return finding{reason}
}

func (c *comparison) lost(a, b reflect.Value, at place) (found finding) {
	p, note := planFor(a.Type()), ""
	switch at.depth++; {
	case at.trusted && p.Kind() != reflect.Struct && p.Kind() != reflect.String, // other goroutines may be using what it refers to
		p.locks && (at.trusted || p.pointerMarshals && p.unmarshals && a.CanAddr()):
		return nil
	case at.marshaled && (!b.IsValid() || a.IsZero()): // a marshaler may fill in a field, as from the clock
		return nil
	case p.Type == reflect.TypeFor[time.Time](): // a zone's offset loses its seconds
		return at.report(changed, b.IsValid() && a.CanInterface() && !timeIn(a).Equal(timeIn(b)))
	case p.Kind() == reflect.Pointer || p.Kind() == reflect.Interface || !p.pointerMarshals:
	case !p.marshals && !a.CanAddr():
		note = noAddress
	case p.unmarshals:
		if at.marshaled, at.trusted = true, true; !b.IsValid() {
			b = throughJSON(a)
		}
	default: // what it writes must find its way back into its fields
		at.marshaled, note = true, noUnmarshaler
	}
	if at.marshaled && !b.IsValid() {
		return nil
	}
	switch found = c.lostByKind(p, a, b, at); {
	case found == nil:
	case at.trusted && found[0] == invalidText: // the path ends at what is stored as a whole
		return found[:1]
	case note != "" && !strings.HasSuffix(found[0], ")"):
		found[0] += fmt.Sprintf(note, p.Type)
	}
	return found
}

func (c *comparison) lostByKind(p *plan, a, b reflect.Value, at place) (found finding) {
	kind := p.Kind()
	if (kind == reflect.Pointer || kind == reflect.Map || kind == reflect.Slice) && (a.IsNil() || at.trusted || c.repeats(a, at)) {
		return nil
	}
	switch kind {
	case reflect.Struct:
		for i := 0; i < len(p.fields) && found == nil; i++ {
			found = c.lostInField(p, &p.fields[i], a, b, at).under(p.fields[i].path)
		}
	case reflect.Slice, reflect.Array:
		if b.IsValid() && a.Len() != b.Len() {
			return at.report(changed, true)
		}
		for i := 0; i < a.Len() && found == nil && p.Elem() != reflect.TypeFor[byte](); i++ {
			found = c.lost(a.Index(i), part(b, func() reflect.Value { return b.Index(i) }), at).under("[]")
		}
	case reflect.Map:
		shrunk := b.IsValid() && b.Len() < a.Len()
		for entries := a.MapRange(); found == nil && entries.Next(); {
			key := entries.Key() // a time or a pointer is not found in b, so its value is judged alone
			if found = c.lost(key, reflect.Value{}, at).under("[key]"); found == nil && !shrunk {
				got := part(b, func() reflect.Value { return b.MapIndex(key) })
				if b.IsValid() && !got.IsValid() && !marshals(p.Key()) {
					return finding{changed, "[key]"}
				}
				found = c.lost(entries.Value(), got, at).under("[]")
			}
		}
		if found == nil && shrunk {
			return at.report(either(b.Len() > 0, sameKeys, changed), true)
		}
	case reflect.Interface:
		if b = part(b, b.Elem); !a.IsNil() {
			return c.lost(a.Elem(), either(b.IsValid() && b.Type() == a.Elem().Type(), b, reflect.Value{}), at)
		}
	case reflect.Pointer:
		if b.IsValid() && b.IsNil() {
			if a.Elem().Kind() == reflect.Pointer && a.Elem().IsNil() {
				return at.report(pointerToNil, true)
			}
			b = reflect.New(p.Elem())
		}
		return c.lost(a.Elem(), reflect.Indirect(b), at)
	case reflect.String:
		if replaced := !b.IsValid() || strings.ContainsRune(b.String(), utf8.RuneError) && utf8.ValidString(b.String()); replaced && !utf8.ValidString(a.String()) {
			return at.report(invalidText, true)
		}
		fallthrough
	default: // an empty json.Number is stored as 0
		return at.report(changed, b.IsValid() && a.Comparable() && !a.Equal(b) && (p.Type != reflect.TypeFor[json.Number]() || a.Len() > 0))
	}
	return found
}

func (c *comparison) lostInField(owner *plan, f *field, a, b reflect.Value, at place) finding {
	x, err := a.FieldByIndexErr(f.Index)
	if err != nil {
		return nil
	}
	y := part(b, func() reflect.Value {
		y, err := b.FieldByIndexErr(f.Index)
		return either(err == nil, y, reflect.Zero(f.Type))
	})
	switch missing := func() bool { return !blank(x) && (!y.IsValid() || blank(y)) }; {
	case f.dropped != "":
		return at.report(f.dropped, !at.trusted && missing())
	case at.trusted && owner.eclipses(f) && missing():
		return at.report(eclipsed, true)
	}
	return c.lost(x, y, at)
}

// repeats ends cycles. Where JSON has been there are few, so only a deep walk pays for it.
// Below a marshaler JSON has not been, and a shallow graph may have very many paths.
func (c *comparison) repeats(a reflect.Value, at place) bool {
	if at.depth < 100 && !at.marshaled && !c.deep {
		return false
	}
	if c.deep = c.deep || at.depth >= 100; c.seen == nil {
		c.seen = map[visit]bool{}
	}
	v := visit{Type: a.Type(), address: a.Pointer()}
	if a.Kind() == reflect.Slice {
		v.length = a.Len()
	}
	repeated := c.seen[v]
	c.seen[v] = true
	return repeated
}

// throughJSON returns what a would come back as in its own type, or an invalid value.
func throughJSON(a reflect.Value) reflect.Value {
	defer func() { _ = recover() }() // in an interface, its unmarshaler may never have been run
	out := reflect.New(a.Type())
	if a.CanAddr() { // never a copy, which would part it from its lock
		a = a.Addr()
	}
	if data, err := json.Marshal(a.Interface()); err != nil || json.Unmarshal(data, out.Interface()) != nil {
		return reflect.Value{}
	}
	return out.Elem()
}

// part returns a part of v, unless v is invalid.
func part(v reflect.Value, get func() reflect.Value) reflect.Value {
	if !v.IsValid() {
		return v
	}
	return get()
}

func either[T any](first bool, a, b T) T {
	if first {
		return a
	}
	return b
}

func timeIn(v reflect.Value) time.Time {
	t, _ := reflect.TypeAssert[time.Time](v)
	return t
}
