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
	invalidText = "JSON replaces bytes that are not UTF-8; use []byte"
	changed     = `it comes back changed, as when another field has its name or a marshaler leaves it out; mend its type, tag it json:"-"`
)

// Check returns an error for the first thing that storage lost or changed. decoded is what
// Decode made of value's bytes. JSON has no types, so a struct or an int in an interface value
// comes back as a map or a float64. That alone is no loss.
func Check[T any](value, decoded T) error {
	path := append(make([]string, 0, 8), "result") // with room, so that few steps allocate
	return place{path: path}.check(reflect.ValueOf(&value).Elem(), reflect.ValueOf(&decoded).Elem())
}

// A place is where in the result a value stands.
type place struct {
	path                        []string
	inInterface, belowMarshaler bool
}

func (at place) step(step string) place {
	at.path = append(at.path, step)
	return at
}

func (at place) refuseIf(lost bool, reason string) error {
	if !lost {
		return nil
	}
	return fmt.Errorf("%s: %s, or pass WithCodec (not for a Step or a Call)", strings.Join(at.path, ""), reason)
}

// check compares a with what came back, b. It goes only as deep as b does, so it meets no cycle.
func (at place) check(a, b reflect.Value) (err error) {
	info := infoOf(a.Type())
	if info.marshals || info.pointerMarshals && a.CanAddr() {
		switch {
		case info.hasLock: // only its own methods may read it
			return nil
		case info.unmarshals:
			return at.checkTrusted(a, b)
		case at.inInterface: // where it is never read back into its type
			return nil
		}
		at.belowMarshaler = true // what that writes must find its way back into the fields
	}
	if at.belowMarshaler && isBlank(a) { // a marshaler may fill in a field, as from the clock
		return nil
	}
	switch a.Kind() {
	case reflect.Struct:
		for _, f := range info.fields {
			x, y, atField := a.FieldByIndex(f.Index), b.FieldByIndex(f.Index), at.step("."+f.Name)
			if f.IsExported() || f.Anonymous && reflect.Indirect(x).Kind() == reflect.Struct {
				err = cmp.Or(err, atField.check(x, y))
			} else {
				err = cmp.Or(err, atField.refuseIf(isMissing(x, y), unexported))
			}
		}
	case reflect.Slice, reflect.Array:
		err = at.refuseIf(a.Len() != b.Len(), changed)
		for i := 0; err == nil && i < a.Len() && a.Type() != reflect.TypeFor[[]byte](); i++ {
			err = at.step("[]").check(a.Index(i), b.Index(i))
		}
	case reflect.Map:
		err = at.refuseIf(b.Len() < a.Len(), changed)
		for entries := a.MapRange(); err == nil && entries.Next(); {
			if got := b.MapIndex(entries.Key()); got.IsValid() {
				err = at.step("[]").check(entries.Value(), got)
			} else { // a key such as a time comes back with the same text, yet is not equal
				err = cmp.Or(at.step("[key]").checkAlone(entries.Key()), at.step("[]").checkAlone(entries.Value()))
			}
		}
	case reflect.Pointer, reflect.Interface:
		switch {
		case a.IsNil():
		case b.IsNil() && at.inInterface && a.Kind() == reflect.Interface && a.NumMethod() > 0:
			return at.checkAlone(a.Elem())
		case b.IsNil():
			return at.refuseIf(!isBlank(a.Elem()) && written(a) != "null", changed)
		case a.Elem().Type() == b.Elem().Type():
			return at.check(a.Elem(), b.Elem())
		case !a.Elem().CanInt() && !a.Elem().CanUint() && !a.Elem().CanFloat(): // Decode keeps a number exact
			return at.checkAlone(a.Elem())
		}
	case reflect.String:
		storedAsZero := a.Len() == 0 && a.Type() == reflect.TypeFor[json.Number]()
		return cmp.Or(at.refuseIf(!a.Equal(b) && !utf8.ValidString(a.String()), invalidText), at.refuseIf(!a.Equal(b) && !storedAsZero, changed))
	default:
		return at.refuseIf(a.Comparable() && !a.Equal(b), changed)
	}
	return err
}

// checkAlone is for a value that comes back as another type. It takes it through JSON in its own.
func (at place) checkAlone(a reflect.Value) error {
	b := reflect.New(a.Type()).Elem()
	_ = decode([]byte(written(a)), b) // its type need not be able to read all that it writes
	at.inInterface = true
	return at.check(a, b)
}

// checkTrusted is for a type with a marshaler and an unmarshaler, which may store it in any form.
// It reads nothing that a refers to, and refuses only what is certain to be lost.
func (at place) checkTrusted(a, b reflect.Value) (err error) {
	info := infoOf(a.Type())
	for _, f := range info.fields {
		x, y, atField := a.FieldByIndex(f.Index), b.FieldByIndex(f.Index), at.step("."+f.Name)
		switch {
		case f.Name == info.writer:
			err = cmp.Or(err, atField.check(x, y))
		case info.writer != "":
			err = cmp.Or(err, atField.refuseIf(isMissing(x, y), changed))
		case x.Kind() == reflect.String && !utf8.ValidString(x.String()):
			err = cmp.Or(err, atField.refuseIf(!x.Equal(y) && strings.Contains(y.String(), "\ufffd"), invalidText))
		}
	}
	return cmp.Or(err, at.refuseIf(isMissing(a, b) && written(a) != written(b), changed))
}

func isMissing(a, b reflect.Value) bool { return isBlank(b) && !isBlank(a) }

// isBlank reports whether v holds nothing that anybody would miss.
func isBlank(v reflect.Value) bool {
	switch v.Kind() {
	case reflect.Struct:
		return !slices.ContainsFunc(infoOf(v.Type()).fields, func(f reflect.StructField) bool { return !isBlank(v.FieldByIndex(f.Index)) })
	case reflect.Slice, reflect.Map:
		return v.Len() == 0
	default:
		return v.IsZero()
	}
}
