package jsonresult

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strconv"
	"strings"
)

// settleNumbers gives each json.Number that the decoder put in an interface its type.
func settleNumbers(v reflect.Value) {
	if !v.IsValid() || planFor(v.Type()).has&interfaces == 0 {
		return
	}
	switch v.Kind() {
	case reflect.Interface:
		if !v.IsNil() {
			v.Set(reflect.ValueOf(settled(v.Interface())))
		}
	case reflect.Pointer:
		settleNumbers(v.Elem())
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			settleNumbers(v.Index(i))
		}
	case reflect.Map:
		if object, ok := reflect.TypeAssert[map[string]any](v); ok {
			settled(object)
			return
		}
		for key, elem := range v.Seq2() {
			elem = addressed(elem)
			settleNumbers(elem)
			v.SetMapIndex(key, elem)
		}
	default:
		for _, f := range planFor(v.Type()).fields {
			settleNumbers(fieldIn(v, &f.StructField))
		}
	}
}

func settled(tree any) any {
	switch node := tree.(type) {
	case json.Number:
		return exact(string(node))
	case []any:
		for i, elem := range node {
			node[i] = settled(elem)
		}
	case map[string]any:
		for key, elem := range node {
			node[key] = settled(elem)
		}
	}
	return tree
}

// exact picks a float64 only if that writes the same digits and, for an integer, equals it.
// The one does not imply the other: 2^60 is written as 1152921504606847000.
func exact(text string) any {
	var buffer [32]byte
	if f, err := strconv.ParseFloat(text, 64); err == nil && digits(string(strconv.AppendFloat(buffer[:0], f, 'e', -1, 64))) == digits(text) &&
		(len(text) < 16 || strings.ContainsAny(text, ".eE") || strconv.FormatFloat(f, 'f', 0, 64) == text) {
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

// isRounded reports whether v is an integer that f only comes near.
func isRounded(v reflect.Value, f float64) bool {
	near := v.CanInt() && float64(v.Int()) == f || v.CanUint() && float64(v.Uint()) == f
	return near && (f >= 1<<53 || f <= -1<<53) && fmt.Sprintf("%d", v.Interface()) != strconv.FormatFloat(f, 'f', 0, 64)
}
