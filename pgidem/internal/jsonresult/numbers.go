package jsonresult

import (
	"encoding/json"
	"math/big"
	"reflect"
	"strconv"
	"strings"
)

// settleNumbers gives each json.Number that the decoder put in an interface its type.
func settleNumbers(p *plan, v reflect.Value) {
	if p.has&interfaces == 0 {
		return
	}
	switch p.Kind() {
	case reflect.Interface:
		if !v.IsNil() {
			v.Set(reflect.ValueOf(settled(v.Interface())))
		}
	case reflect.Pointer:
		if !v.IsNil() {
			settleNumbers(p.elem, v.Elem())
		}
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			settleNumbers(p.elem, v.Index(i))
		}
	case reflect.Map:
		if object, ok := reflect.TypeAssert[map[string]any](v); ok {
			settled(object)
			return
		}
		for key, elem := range v.Seq2() {
			elem = addressed(elem)
			settleNumbers(p.elem, elem)
			v.SetMapIndex(key, elem)
		}
	case reflect.Struct:
		for i := range p.fields {
			if f := &p.fields[i]; f.plan != nil {
				settleNumbers(f.plan, f.in(v))
			}
		}
	default:
	}
}

func settled(tree any) any {
	switch node := tree.(type) {
	case json.Number:
		return exact(node)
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

func exact(n json.Number) any {
	if f, err := n.Float64(); err == nil && writes(f, string(n)) {
		return f
	}
	if i, err := n.Int64(); err == nil {
		return i
	}
	if u, err := strconv.ParseUint(string(n), 10, 64); err == nil {
		return u
	}
	return n
}

// writes reports whether f has the digits of text, which it was parsed from. Zeros at
// either end and the place of the point are mere spelling: 1.50 and 15e-1 are 1.5.
func writes(f float64, text string) bool {
	var buffer [32]byte
	return digits(string(strconv.AppendFloat(buffer[:0], f, 'e', -1, 64))) == digits(text)
}

func digits(number string) string {
	if exponent := strings.IndexAny(number, "eE"); exponent >= 0 {
		number = number[:exponent]
	}
	return strings.Trim(strings.Replace(number, ".", "", 1), "-0")
}

// sameInteger reports whether the integer v, in an interface, comes back as an equal
// number. If got is invalid it works out what comes back. Some do not: a float64 writes
// 2^60 as 1152921504606847000, so the integer with those digits is read as 2^60.
func sameInteger(v, got reflect.Value) bool {
	const small = 1 << 53
	want := new(big.Float)
	switch {
	case v.CanInt() && -small <= v.Int() && v.Int() <= small:
		return !got.CanFloat() || got.Float() == float64(v.Int())
	case v.CanInt():
		want.SetInt64(v.Int())
	default:
		want.SetUint64(v.Uint())
	}
	if !got.IsValid() {
		got = reflect.ValueOf(exact(json.Number(want.Text('f', 0))))
	}
	return !got.CanFloat() || want.Cmp(big.NewFloat(got.Float())) == 0
}
