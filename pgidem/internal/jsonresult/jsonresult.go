// Package jsonresult is the default codec of results. It is encoding/json, which drops and
// changes some things without an error, with checks that refuse such loss. The checks compare
// what went in with what came out, so they need not know the rules of any version of Go.
//
// Errors go to logs. They name fields, and never a value or a map key.
package jsonresult

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
)

// Encode returns the bytes to store.
func Encode[T any](value T) ([]byte, error) { return json.Marshal(&value) }

// Decode reads stored bytes. A number in an interface value is a float64 unless that would
// change it, and then an int64, a uint64 or a json.Number. A stored member that T has no field
// for is an error if a field is also left unset, as after a rename, or if strict is true.
func Decode[T any](data []byte, strict bool) (value T, err error) {
	target := reflect.ValueOf(&value).Elem()
	if err := decode(data, target); err != nil {
		return value, err
	}
	return value, checkRead(data, target, strict)
}

func decode(data []byte, target reflect.Value) (err error) {
	defer func() {
		if recover() != nil { // what was recovered may quote a value
			err = errors.New("an unmarshaler panicked, as that of an embedded pointer does; name the embedded field, or pass WithCodec (not for a Step or a Call)")
		}
	}()
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	if err := decoder.Decode(target.Addr().Interface()); err != nil {
		return err
	}
	if len(bytes.TrimLeft(data[decoder.InputOffset():], " \t\r\n")) > 0 {
		return errors.New("text follows the JSON value")
	}
	settleNumbers(target)
	return nil
}

// written returns what JSON writes for v, or "" if that fails.
func written(v reflect.Value) string {
	defer func() { _ = recover() }() // a marshaler may not expect a value that has come back
	if v.CanAddr() {
		v = v.Addr()
	}
	data, _ := json.Marshal(v.Interface())
	return string(data)
}
