package jsonresult

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"time"
	"unicode/utf8"
)

// replacement is how encoding/json writes a byte that is not UTF-8. A true U+FFFD it
// leaves unescaped.
var replacement = []byte(`\ufffd`)

// lostByMethods judges a type that has a marshaler, an unmarshaler or both.
func (c *comparison) lostByMethods(p *plan, a, b reflect.Value, at place) string {
	if p.Type == reflect.TypeFor[time.Time]() {
		if b.IsValid() && !timeIn(a).Equal(timeIn(b)) {
			return changed // a zone's offset loses its seconds
		}
		return ""
	}

	at.suspect = true
	if !p.marshals && (!p.pointerMarshals || !at.addressable) {
		found := c.lostByKind(p, a, b, at)
		if found != "" && p.pointerMarshals {
			found += fmt.Sprintf(noAddress, p.Type)
		}
		return found
	}
	if found := c.lostBesideEmbedded(p, a, b, at); found != "" {
		return found
	}

	// What the type keeps in private is its own affair, so it is judged by what it writes.
	switch {
	case !b.IsValid():
		if written := marshal(a.Addr()); !utf8.Valid(written) || p.Type != reflect.TypeFor[json.RawMessage]() && bytes.Contains(written, replacement) {
			return invalidText
		}
		return ""
	case reflect.DeepEqual(a.Addr().Interface(), b.Addr().Interface()):
		return ""
	case p.unmarshals:
		return rewritten(a, b)
	}
	found := c.lostByKind(p, a, b, at)
	if found == "" {
		found = rewritten(a, b)
	}
	if found != "" {
		found += fmt.Sprintf(noUnmarshaler, p.Type)
	}
	return found
}

func timeIn(v reflect.Value) time.Time {
	t, _ := reflect.TypeAssert[time.Time](v)
	return t
}

// lostBesideEmbedded finds the fields that a promoted marshaler leaves out. reflect
// cannot tell a promoted method from a declared one, but a struct that writes just what
// its embedded field writes has not written the others.
func (c *comparison) lostBesideEmbedded(p *plan, a, b reflect.Value, at place) string {
	if len(p.embedded) == 0 {
		return ""
	}
	whole := marshal(a.Addr())
	i := slices.IndexFunc(p.embedded, func(i int) bool { return bytes.Equal(marshal(opened(a.Field(i)).Addr()), whole) })
	if i < 0 {
		return ""
	}
	for declared := range p.Fields() {
		f, found := field{StructField: declared}, ""
		if f.Index[0] == p.embedded[i] {
			found = c.lost(planFor(f.Type), f.in(a), f.in(b), at)
		} else if isData(p.Type, declared) && missing(f.in(a), f.in(b)) {
			found = eclipsed
		}
		if found != "" {
			return "." + f.Name + found
		}
	}
	return ""
}

// rewritten compares what a and b write.
func rewritten(a, b reflect.Value) string {
	before, after := marshal(a.Addr()), marshal(b.Addr())
	switch {
	case bytes.Count(before, replacement) > bytes.Count(after, replacement) || !utf8.Valid(before) && utf8.Valid(after):
		return invalidText
	case !sameJSON(before, after):
		return changed
	}
	return ""
}

// marshal returns nil on failure. It is also given values that came back empty, which
// their marshalers may never have been written for.
func marshal(v reflect.Value) []byte {
	defer func() { _ = recover() }()
	data, _ := json.Marshal(v.Interface())
	return data
}

// sameJSON ignores the order of members.
func sameJSON(a, b []byte) bool {
	var x, y any
	return bytes.Equal(a, b) || unmarshalNumbers(a, &x) == nil && unmarshalNumbers(b, &y) == nil && reflect.DeepEqual(x, y)
}
