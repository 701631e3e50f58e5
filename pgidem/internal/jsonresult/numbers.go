package jsonresult

import (
	"encoding/json"
	"reflect"
	"strconv"
	"strings"
)

// settleNumbers gives each json.Number that the decoder put in an interface its type.
func settleNumbers(v reflect.Value) {
	if !v.IsValid() || v.Type() == reflect.TypeFor[[]byte]() || infoOf(v.Type()).unmarshals {
		return
	}
	switch v.Kind() {
	case reflect.Interface:
		if !v.IsNil() && v.Elem().Type() == reflect.TypeFor[json.Number]() {
			v.Set(reflect.ValueOf(exact(v.Elem().String())))
		} else {
			settleNumbers(v.Elem())
		}
	case reflect.Pointer:
		settleNumbers(v.Elem())
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			settleNumbers(v.Index(i))
		}
	case reflect.Map:
		elem := reflect.New(v.Type().Elem()).Elem()
		for key, value := range v.Seq2() {
			elem.Set(value)
			settleNumbers(elem)
			v.SetMapIndex(key, elem)
		}
	default:
		for _, f := range infoOf(v.Type()).fields {
			if f.IsExported() || f.Anonymous {
				settleNumbers(v.FieldByIndex(f.Index))
			}
		}
	}
}

// exact picks a float64 only if that writes the same digits and, for an integer, equals it.
// The one does not imply the other: 2^60 is written as 1152921504606847000.
func exact(text string) any {
	f, err := strconv.ParseFloat(text, 64)
	sameDigits := err == nil && digits(strconv.FormatFloat(f, 'e', -1, 64)) == digits(text)
	longInteger := len(text) >= 16 && !strings.ContainsAny(text, ".eE")
	if sameDigits && (!longInteger || strconv.FormatFloat(f, 'f', 0, 64) == text) {
		return f
	}
	if i, err := strconv.ParseInt(text, 10, 64); err == nil {
		return i
	}
	if u, err := strconv.ParseUint(text, 10, 64); err == nil {
		return u
	}
	return json.Number(text)
}

// digits drops what is mere spelling: 1.50 and 15e-1 are 1.5.
func digits(number string) string {
	if exponent := strings.IndexAny(number, "eE"); exponent >= 0 {
		number = number[:exponent]
	}
	return strings.Trim(strings.Replace(number, ".", "", 1), "-0")
}
