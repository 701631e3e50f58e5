package jsonresult

import (
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"unicode/utf8"
)

// Each reason ends in a remedy, to which the error adds WithCodec.
const (
	unexported  = `JSON leaves out an unexported field; export it, tag it json:"-"`
	clashes     = `another field has the same name in JSON; rename it, tag it json:"-"`
	eclipsed    = `an embedded field's marshaler writes the whole struct; name the embedded field, tag this one json:"-"`
	invalidText = "JSON replaces bytes that are not UTF-8; use []byte"
	changed     = "it comes back changed; give its type a marshaler and an unmarshaler that agree"
)

// Check returns an error for the first thing that storage lost or changed. decoded is what
// Decode made of value's bytes. JSON has no types, so a struct or an int in an interface value
// comes back as a map or a float64. That alone is no loss.
func Check[T any](value, decoded T) error {
	return place{path: rootPath()}.check(reflect.ValueOf(&value).Elem(), reflect.ValueOf(&decoded).Elem())
}

// A place is where in the result a value stands.
type place struct {
	path           []string
	untyped        bool // the value comes back as another type, so it is compared with itself
	belowMarshaler bool // one that has no unmarshaler
}

func (at place) step(step string) place {
	at.path = append(at.path, step)
	return at
}

func (at place) refuseIf(lost bool, reason string) error {
	if !lost {
		return nil
	}
	return fmt.Errorf("%s: %s, or pass WithCodec", strings.Join(at.path, ""), reason)
}

// check compares a with what came back, b. It follows only the references that JSON followed
// in writing a or made in reading b, so it meets no cycle.
func (at place) check(a, b reflect.Value) (err error) {
	info := infoOf(a.Type())
	hasMarshaler := info.marshals || info.pointerMarshals && a.CanAddr()
	trusted := hasMarshaler && (info.unmarshals || at.untyped)
	if trusted && at.belowMarshaler {
		return at.refuseIf(at.isMissing(a, b), changed)
	}
	at.belowMarshaler = at.belowMarshaler || hasMarshaler
	switch {
	case at.belowMarshaler && info.hasLock:
		return nil
	case a.Kind() == reflect.Struct:
		return at.checkFields(info, a, b, trusted)
	case trusted:
		return nil
	case a.Kind() == reflect.Map:
		return at.checkEntries(a, b)
	case at.belowMarshaler && isBlank(a): // a marshaler may fill in a field, as from the clock
		return nil
	}
	switch a.Kind() {
	case reflect.Slice, reflect.Array:
		err = at.refuseIf(a.Len() != b.Len(), changed)
		isBytes := a.Type().Elem() == reflect.TypeFor[byte]() && !at.belowMarshaler
		for i := 0; err == nil && !isBytes && i < a.Len(); i++ {
			err = at.step("[]").check(a.Index(i), b.Index(i))
		}
		return err
	case reflect.Pointer, reflect.Interface:
		switch {
		case a.IsNil():
			return nil
		case b.IsNil(): // what a refers to was written as null, unless a marshaler left it out
			return at.refuseIf(at.belowMarshaler && !isBlank(a.Elem()), changed)
		case a.Kind() == reflect.Pointer:
			return at.check(a.Elem(), b.Elem())
		case at.belowMarshaler: // JSON may never have seen what the interface holds
			return nil
		}
		at.untyped = true
		return at.check(a.Elem(), a.Elem())
	case reflect.String:
		if !utf8.ValidString(a.String()) {
			return at.refuseIf(at.untyped || !a.Equal(b), invalidText)
		}
		storedAsZero := a.Len() == 0 && a.Type() == reflect.TypeFor[json.Number]()
		return at.refuseIf(!a.Equal(b) && !storedAsZero, changed)
	default:
		return at.refuseIf(a.Comparable() && !a.Equal(b), changed)
	}
}

// A trusted struct has a marshaler that may store it in any form, and may refer to memory that
// other goroutines use. Only an eclipsed field and replaced text are certain losses there.
func (at place) checkFields(info *typeInfo, a, b reflect.Value, trusted bool) (err error) {
	for i := 0; err == nil && i < len(info.fields); i++ {
		f := &info.fields[i]
		x, y, atField := f.in(a), f.in(b), at.step(f.path)
		switch {
		case trusted && f.dropped != eclipsed:
			replaced := f.dropped == "" && y.Kind() == reflect.String && strings.Contains(y.String(), "\ufffd")
			err = atField.refuseIf(replaced && utf8.ValidString(y.String()) && !utf8.ValidString(x.String()), invalidText)
		case f.dropped != "": // JSON does not read the field, so a lock may guard it
			err = atField.refuseIf(!info.hasLock && at.isMissing(x, y), f.dropped)
		case f.omitsItself && at.untyped: // JSON may have skipped a cycle
		default:
			err = atField.check(x, y)
		}
	}
	return err
}

func (at place) checkEntries(a, b reflect.Value) error {
	if at.belowMarshaler { // which may take a lock to read them
		return at.refuseIf(at.isMissing(a, b), changed)
	}
	err, atKey := at.refuseIf(b.Len() < a.Len(), changed), place{path: at.path, untyped: true}
	for entries := a.MapRange(); err == nil && entries.Next(); {
		key, value := entries.Key(), entries.Value()
		atValue, got := at, b.MapIndex(key)
		if !got.IsValid() { // a key such as a time comes back with the same text, yet is not equal
			atValue, got = atKey, value
		}
		err = cmp.Or(atKey.step("[key]").check(key, key), atValue.step("[]").check(value, got))
	}
	return err
}

func (at place) isMissing(a, b reflect.Value) bool { return (at.untyped || isBlank(b)) && !isBlank(a) }

// isBlank reports whether v holds nothing that anybody would miss, or nothing that is safe to read.
func isBlank(v reflect.Value) bool {
	switch v.Kind() {
	case reflect.Struct:
		info := infoOf(v.Type())
		return info.hasLock || !slices.ContainsFunc(info.fields, func(f field) bool { return !isBlank(f.in(v)) })
	case reflect.Slice, reflect.Map:
		return v.Len() == 0
	default:
		return v.IsZero()
	}
}
