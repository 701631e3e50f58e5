// Package jsonresult is the default codec of results. It is encoding/json, which drops
// and changes some things without an error, with the means to notice when it has.
//
// Descriptions go to logs. They name a field's path, such as "result.Lines[].cents",
// and never a value or a map key.
package jsonresult

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
)

const root = "result"

// Encode returns the bytes to store.
func Encode[T any](value T) ([]byte, error) { return json.Marshal(&value) }

// Decode reads stored bytes. A number in an interface value is a float64 if that gives
// it back digit for digit, and otherwise an int64, a uint64 or a json.Number. unread
// describes the first stored member that T has no field for, or is "".
func Decode[T any](data []byte) (value T, unread string, err error) {
	p := planFor(reflect.TypeFor[T]())
	if p.has&interfaces == 0 {
		err = json.Unmarshal(data, &value)
	} else if err = unmarshalNumbers(data, &value); err == nil {
		settleNumbers(p, reflect.ValueOf(&value).Elem())
	}
	if err == nil && p.has&fixedShapes != 0 {
		s := scanner{data: data}
		unread = rooted(s.unread(p))
	}
	return value, unread, err
}

// Lost describes the first thing that storage lost or changed, or is "". decoded is
// what Decode made of value's bytes.
//
// JSON has no types, so a struct or an int in an interface value comes back as a map or
// a float64. That alone is no loss.
func Lost[T any](value, decoded T) string {
	p := planFor(reflect.TypeFor[T]())
	if p.has&risks == 0 {
		return ""
	}
	// Copies, so that only calls that get this far allocate.
	pair := [2]T{value, decoded}
	var c comparison
	return rooted(c.lost(p, reflect.ValueOf(&pair[0]).Elem(), reflect.ValueOf(&pair[1]).Elem(), place{addressable: true}))
}

func rooted(finding string) string { return under(root, finding) }

// under puts a step before the path of a finding, if there is one. Paths are built on
// the way out, so that a walk that finds nothing builds none.
func under(step, finding string) string {
	if finding == "" {
		return ""
	}
	return step + finding
}

// unmarshalNumbers is json.Unmarshal with a json.Number for each number in an interface.
func unmarshalNumbers[T any](data []byte, value *T) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	if err := decoder.Decode(value); err != nil {
		return err
	}
	if len(bytes.TrimLeft(data[decoder.InputOffset():], space)) > 0 {
		return errors.New("json: more data follows the value")
	}
	return nil
}
