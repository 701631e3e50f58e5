// Package jsonresult is the default codec of results. It is encoding/json, which drops
// and changes some things without an error, with the means to notice when it has. It
// learns what that package does by running it, since the rules differ between versions of Go.
//
// Descriptions go to logs. They name a field's path, such as "result.Lines[].cents",
// and never a value or a map key.
package jsonresult

import (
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
	if p.has&(structs|arrays|interfaces) == 0 {
		err = json.Unmarshal(data, &value)
		return value, "", err
	}
	fits := decodeStrictly(p, data, &value)
	if !fits {
		value = *new(T)
		if err = decode(data, &value); err != nil {
			return value, "", err
		}
	}
	if p.has&interfaces != 0 {
		settleNumbers(reflect.ValueOf(&value).Elem())
	}
	// The strict decoder gives no path, and lets an array overflow.
	if !fits || p.has&arrays != 0 {
		unread = unreadBy(p, newDecoder(data)).String()
	}
	return value, unread, nil
}

// Lost describes the first thing that storage lost or changed, or is "". decoded is
// what Decode made of value's bytes. JSON has no types, so a struct or an int in an
// interface value comes back as a map or a float64. That alone is no loss.
func Lost[T any](value, decoded T) string {
	if planFor(reflect.TypeFor[T]()).has&risks == 0 {
		return ""
	}
	pair := reflect.ValueOf(&[2]T{value, decoded}).Elem()
	return new(comparison).lost(pair.Index(0), pair.Index(1), place{addressable: true}).String()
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
