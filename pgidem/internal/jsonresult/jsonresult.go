// Package jsonresult is the default codec of results. It is encoding/json, which drops and
// changes some things without an error, with checks that refuse such loss.
//
// Errors go to logs. They name a field's path, such as "result.Lines[].cents", and never
// a value or a map key.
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
	defer func() {
		if recover() != nil { // what was recovered may quote a value
			err = errors.New("result: an unmarshaler panicked, as that of an embedded pointer does; name the embedded field, or pass WithCodec")
		}
	}()
	t := reflect.TypeFor[T]()
	isScalar := t.Kind() <= reflect.Float64 || t.Kind() == reflect.String
	if isScalar || !json.Valid(data) { // a Decoder costs more, and would ignore what follows a value
		err = json.Unmarshal(data, &value)
		return value, err
	}
	decoder := newDecoder(data)
	decoder.DisallowUnknownFields()
	allRead := decoder.Decode(&value) == nil
	if !allRead {
		value = *new(T)
		err = newDecoder(data).Decode(&value)
	}
	if err == nil && (!allRead || infoOf(t).hasArray) { // the decoder lets an array overflow
		err = checkStored(t, data, allRead, strict)
	}
	settleNumbers(reflect.ValueOf(&value).Elem())
	return value, err
}

func newDecoder(data []byte) *json.Decoder {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	return decoder
}

// rootPath has room to grow, so that few steps of a walk allocate.
func rootPath() []string { return append(make([]string, 0, 8), "result") }
