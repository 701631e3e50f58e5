package jsonresult

import (
	"encoding"
	"reflect"
	"unicode/utf8"
)

func (c *comparison) lostInMap(a, b reflect.Value, at place) (found finding) {
	// Keys such as times and pointers come back the same, but not ==.
	var byText map[string]reflect.Value
	if t := a.Type().Key(); t.Kind() != reflect.String && implements[encoding.TextMarshaler](t) {
		if byText = keysByText(a); len(byText) < a.Len() && c.sought == "" {
			return finding{sameKeys}
		}
		byText = keysByText(b)
	}
	at.addressable = false
	key, elem := reflect.New(a.Type().Key()).Elem(), reflect.New(a.Type().Elem()).Elem()
	for entries := a.MapRange(); found == nil && entries.Next(); {
		key.SetIterKey(entries)
		elem.SetIterValue(entries)
		var otherKey, other reflect.Value
		if byText != nil {
			otherKey = byText[keyText(key)]
		}
		if byText != nil || key.Kind() == reflect.String && !utf8.ValidString(key.String()) {
			found = c.lost(key, otherKey, at).under("[key]")
		}
		if b.IsValid() && byText == nil {
			other = b.MapIndex(key)
		} else if otherKey.IsValid() {
			other = b.MapIndex(otherKey)
		}
		if found == nil {
			found = c.report(changed, b.IsValid() && !other.IsValid()).under("[key]")
		}
		if found == nil {
			found = c.lost(elem, other, at).under("[]")
		}
	}
	return found
}

func keysByText(m reflect.Value) map[string]reflect.Value {
	keys := map[string]reflect.Value{}
	if m.IsValid() {
		for key := range m.Seq() {
			keys[keyText(key)] = key
		}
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
