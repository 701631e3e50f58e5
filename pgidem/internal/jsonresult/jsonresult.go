// Package jsonresult is the default codec of results. It is encoding/json, which drops
// and changes some things without an error, with the means to notice when it has. It
// learns what that package does by running it, since the rules differ between versions of Go.
//
// Descriptions go to logs. They name a field's path, such as "result.Lines[].cents",
// and never a value or a map key.
package jsonresult

import (
	"bytes"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
)

const root = "result"

// Encode returns the bytes to store.
func Encode[T any](value T) ([]byte, error) { return json.Marshal(&value) }

// Decode reads stored bytes. A number in an interface value is a float64 unless that would
// change it, and then an int64, a uint64 or a json.Number. unread describes the first
// stored member that T has no field for, or is "".
func Decode[T any](data []byte) (value T, unread string, err error) {
	p := planFor(reflect.TypeFor[T]())
	if !p.has(reflect.Struct, reflect.Array, reflect.Interface) || !json.Valid(data) { // a Decoder ignores what follows a value
		err = json.Unmarshal(data, &value)
		return value, "", err
	}
	strict := newDecoder(data)
	strict.DisallowUnknownFields()
	// Its error gives no path, and it lets an array overflow.
	if strict.Decode(&value) != nil || p.has(reflect.Array) {
		var tree any
		value, _ = *new(T), newDecoder(data).Decode(&tree) // which takes any JSON
		if err := newDecoder(data).Decode(&value); err != nil {
			return value, "", err
		}
		unread = unreadBy(p, tree).String()
	}
	settleNumbers(reflect.ValueOf(&value).Elem())
	return value, unread, nil
}

func newDecoder(data []byte) *json.Decoder {
	d := json.NewDecoder(bytes.NewReader(data))
	d.UseNumber()
	return d
}

// Lost describes the first thing that storage lost or changed, or is "". decoded is
// what Decode made of value's bytes. JSON has no types, so a struct or an int in an
// interface value comes back as a map or a float64. That alone is no loss.
func Lost[T any](value, decoded T) string {
	return new(comparison).lost(reflect.ValueOf(&value).Elem(), reflect.ValueOf(&decoded).Elem(), place{}).String()
}

// A finding is a reason and then the steps from there to the root, or nil. It grows on the
// way out, so that a walk that finds nothing builds no path.
type finding []string

func (f finding) under(step string) finding {
	if f == nil {
		return nil
	}
	return append(f, step)
}

func (f finding) String() string {
	steps := slices.Clone(f.under(root))
	slices.Reverse(steps)
	return strings.Join(steps, "")
}
