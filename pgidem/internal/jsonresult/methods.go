package jsonresult

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"unicode/utf8"
)

// lostByMethods judges a type that has a marshaler, an unmarshaler or both. A marshaler
// writes all that is below it, so only the outermost is run: the cost stays linear.
func (c *comparison) lostByMethods(p *plan, a, b reflect.Value, at place) finding {
	at.suspect = true
	switch {
	case !p.marshals && (!p.pointerMarshals || !at.addressable):
		return explained(c.lostByKind(p, a, b, at), p.pointerMarshals, noAddress, p)
	case p.unmarshals || !b.IsValid():
		if found := c.lostBesideEmbedded(p, a, b, at); found != nil {
			return found
		}
		return rewritten(a, b)
	}
	// With no unmarshaler, what it writes must find its way back into its fields.
	enclosed := at.enclosed
	at.enclosed = true
	found := c.lostByKind(p, a, b, at)
	if found == nil && !enclosed {
		found = rewritten(a, b)
	}
	return explained(found, true, noUnmarshaler, p)
}

// explained adds a note to a reason that has none yet.
func explained(found finding, applies bool, note string, p *plan) finding {
	if found != nil && applies && !strings.HasSuffix(found[0], ")") {
		found[0] += fmt.Sprintf(note, p.Type)
	}
	return found
}

// lostBesideEmbedded finds the fields that a promoted marshaler leaves out. reflect
// cannot tell a promoted method from a declared one, but a struct that writes just what
// its embedded field writes has not written the others.
func (c *comparison) lostBesideEmbedded(p *plan, a, b reflect.Value, at place) finding {
	for i := 0; p.Kind() == reflect.Struct && i < p.NumField(); i++ {
		e := p.Field(i)
		if !e.Anonymous || !marshals(e.Type) && !marshals(reflect.PointerTo(e.Type)) || !bytes.Equal(marshal(a), marshal(fieldIn(a, &e))) {
			continue
		}
		for f := range p.Fields() {
			if f.Index[0] != i && isData(p.Type, f) && missing(fieldIn(a, &f), fieldIn(b, &f)) {
				return finding{eclipsed, "." + f.Name}
			}
		}
		return c.lost(fieldIn(a, &e), fieldIn(b, &e), at).under("." + e.Name)
	}
	return nil
}

// rewritten wants a loss to show both in the values and in what they write. Values alone
// differ in caches and precision, and output alone with the clock.
func rewritten(a, b reflect.Value) finding {
	finds := func(reason string) bool {
		return (&comparison{sought: reason}).lost(a, b, place{suspect: true}) != nil
	}
	switch {
	case b.IsValid() && (reflect.DeepEqual(a.Addr().Interface(), b.Addr().Interface()) || !finds(changed)):
	case finds(invalidText) && bytes.ContainsRune(contents(a), utf8.RuneError):
		return finding{invalidText}
	case b.IsValid() && (finds(rounded) || writeApart(a, b)):
		return finding{changed}
	}
	return nil
}

// writeApart reports whether a and b write different things. It ignores order, which may
// be a map's, and trusts an a that does not write the same before and after b.
func writeApart(a, b reflect.Value) bool {
	before, other := contents(a), contents(b)
	steady := bytes.Equal(before, contents(a))
	var surplus [256]int
	for _, c := range before {
		surplus[c]++
	}
	for _, c := range other {
		surplus[c]--
	}
	return steady && surplus != [256]int{}
}

// contents is what v writes, free of the escapes that an encoder may choose.
func contents(v reflect.Value) []byte {
	var tree any
	return fmt.Append(nil, decode(marshal(v), &tree) == nil, tree)
}

// marshal returns nil on failure. It is also given values that came back empty, which
// their marshalers may never have been written for.
func marshal(v reflect.Value) []byte {
	defer func() { _ = recover() }()
	data, _ := json.Marshal(addressed(v).Addr().Interface())
	return data
}
