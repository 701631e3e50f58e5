package jsonresult

import (
	"encoding/json"
	"reflect"
	"time"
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
	sameKeys     = ": two keys have the same text in JSON"
	changed      = ": it comes back changed"

	noUnmarshaler = " (%v has a marshaler but no unmarshaler)"
	noAddress     = " (the marshaler of %v needs a pointer here)"
)

// A comparison walks a value, a, beside what came back, b. Where b is of another type,
// as it can be in an interface, b is invalid and a is judged alone.
type comparison struct {
	// sought, if set, is the one reason to look for, in every field and past every marshaler.
	sought string
	seen   map[visit]bool
}

type visit struct {
	reflect.Type
	a, b   uintptr
	length int
}

// A place is where in the result a value stands.
type place struct {
	addressable bool // as encoding/json saw it
	suspect     bool // a method had a hand in storing it, so anything may have changed
	enclosed    bool // by a marshaler whose whole output is compared
	private     bool // JSON would not go there, so it may lead to what other goroutines use
	depth       int
}

func (c *comparison) report(reason string, holds bool) finding {
	if !holds || c.sought != "" && c.sought != reason {
		return nil
	}
	return finding{reason}
}

func (c *comparison) lost(a, b reflect.Value, at place) finding {
	p := planFor(a.Type())
	switch at.depth++; {
	case p.has&risks == 0 && !at.suspect:
		return nil
	case at.enclosed && a.IsZero(): // the marshaler may fill it in, as from the clock
		return nil
	case p.Type == timeType && c.sought != "": // many marshalers keep whole seconds
		return c.report(changed, b.IsValid() && timeIn(a).Sub(timeIn(b)).Abs() >= time.Second)
	case p.Type == timeType: // a zone's offset loses its seconds
		return c.report(changed, b.IsValid() && !timeIn(a).Equal(timeIn(b)))
	case (p.pointerMarshals || p.unmarshals) && c.sought == "":
		return c.lostByMethods(p, addressed(a), addressed(b), at)
	}
	return c.lostByKind(p, a, b, at)
}

func (c *comparison) lostByKind(p *plan, a, b reflect.Value, at place) finding {
	switch kind := p.Kind(); {
	case (kind == reflect.Pointer || kind == reflect.Map || kind == reflect.Slice) && (a.IsNil() || c.repeats(a, b, at)):
		return nil
	case (kind == reflect.Pointer || kind == reflect.Map) && at.private && !paired(a, b):
		return c.report(changed, !b.IsValid() || a.Pointer() != b.Pointer())
	case kind == reflect.String && b.IsValid() && a.String() == b.String():
		return nil
	case kind == reflect.Struct:
		return c.lostInStruct(p, addressed(a), addressed(b), at)
	case kind == reflect.Slice || kind == reflect.Array:
		return c.lostInList(p, a, b, at)
	case kind == reflect.Map:
		return c.lostInMap(a, b, at)
	case kind == reflect.Interface:
		return c.lostInInterface(a, b, at)
	case kind == reflect.Pointer:
		if b.IsValid() && b.IsNil() {
			if a.Elem().Kind() == reflect.Pointer && a.Elem().IsNil() {
				return c.report(pointerToNil, true)
			}
			b, at.suspect = reflect.New(p.Elem()), true
		}
		at.addressable = true
		return c.lost(a.Elem(), reflect.Indirect(b), at)
	case b.IsValid() && (kind == reflect.Func || a.Equal(b)):
		return nil
	case kind == reflect.String && !utf8.ValidString(a.String()) && c.sought != changed:
		return c.report(invalidText, true)
	}
	return c.report(changed, b.IsValid() && (p.Type != reflect.TypeFor[json.Number]() || a.Len() > 0)) // "" is stored as 0
}

// paired reports whether the pointer or map b may be a copy of a.
func paired(a, b reflect.Value) bool {
	return b.IsValid() && !b.IsNil() && a.Pointer() != b.Pointer() && (a.Kind() == reflect.Pointer || a.Len() == b.Len())
}

// repeats ends cycles. Where JSON has been there are few, so only a deep walk pays for it.
func (c *comparison) repeats(a, b reflect.Value, at place) bool {
	if c.seen == nil {
		if at.depth < 100 && c.sought == "" {
			return false
		}
		c.seen = map[visit]bool{}
	}
	v := visit{Type: a.Type(), a: a.Pointer()}
	if b.IsValid() {
		v.b = b.Pointer()
	}
	if a.Kind() == reflect.Slice {
		v.length = a.Len()
	}
	repeated := c.seen[v]
	c.seen[v] = true
	return repeated
}

func (c *comparison) lostInStruct(p *plan, a, b reflect.Value, at place) (found finding) {
	if c.sought != "" {
		for i := 0; i < p.NumField() && found == nil && !isLock(p.Type); i++ {
			f, at := p.Field(i), at
			at.private = at.private || !f.IsExported() && !f.Anonymous || !isData(p.Type, f)
			found = c.lost(fieldIn(a, &f), fieldIn(b, &f), at)
		}
		return found
	}
	for i := 0; i < len(p.fields) && found == nil; i++ {
		f, at := &p.fields[i], at
		if !f.risky && !at.suspect {
			continue
		}
		if _, err := a.FieldByIndexErr(f.Index); err != nil {
			continue
		}
		at.addressable, at.suspect = at.addressable || f.indirect, at.suspect || f.asksIsZero
		if x, y := fieldIn(a, &f.StructField), fieldIn(b, &f.StructField); f.dropped == "" {
			found = c.lost(x, y, at).under(f.path)
		} else {
			found = c.report(f.dropped, missing(x, y)).under(f.path)
		}
	}
	return found
}

func (c *comparison) lostInList(p *plan, a, b reflect.Value, at place) (found finding) {
	if c.sought == invalidText && p.Kind() == reflect.Slice && p.Elem().Kind() == reflect.Uint8 {
		// Bytes are text only if they came back as text, or are what a marshaler has to write.
		return c.report(invalidText, !utf8.Valid(a.Bytes()) && (b.IsValid() && utf8.Valid(b.Bytes()) || !b.IsValid() && p.pointerMarshals))
	}
	if b.IsValid() && a.Len() != b.Len() {
		found, b = c.report(changed, true), reflect.Value{}
	}
	at.addressable = at.addressable || p.Kind() == reflect.Slice
	for i := 0; i < a.Len() && found == nil; i++ {
		other := b
		if b.IsValid() {
			other = b.Index(i)
		}
		found = c.lost(a.Index(i), other, at).under("[]")
	}
	return found
}

func (c *comparison) lostInInterface(a, b reflect.Value, at place) finding {
	value, got := a.Elem(), b
	if b.IsValid() {
		got = b.Elem()
	}
	switch at.addressable = false; {
	case a.IsNil():
		return nil
	case got.IsValid() && got.Type() == value.Type():
		return c.lost(value, got, at)
	case c.sought != changed && got.CanFloat() && isRounded(value, got.Float()):
		return c.report(rounded, true)
	}
	if found := c.lost(value, reflect.Value{}, at); found != nil || !at.suspect || !b.IsValid() {
		return found
	}
	return c.report(changed, c.sought == changed || c.sought == "" && writeApart(a, b))
}
