package jsonresult

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
)

// checkRead refuses value if it has lost part of the data that it was decoded from. It writes
// value again: what is missing then was not read, and what is new was not stored.
func checkRead(data []byte, value reflect.Value, strict bool) error {
	again := []byte(written(value))
	if bytes.Equal(again, data) {
		return nil
	}
	d := difference{required: map[string]string{}, arrays: map[int]bool{}}
	d.learn(value.Type(), map[reflect.Type]bool{})
	var stored, now any
	if json.Unmarshal(data, &stored) == nil && json.Unmarshal(again, &now) == nil {
		d.find(stored, now)
	}
	switch {
	case d.overflows:
		return fmt.Errorf("%v: more elements are stored than an array holds", value.Type())
	case d.unread && d.unset != "":
		return fmt.Errorf("%v: nothing is stored for the field %s, and no field reads one of the stored members", value.Type(), d.unset)
	case d.unread && strict:
		return fmt.Errorf("%v: no field reads one of the stored members", value.Type())
	}
	return nil
}

// A difference is how stored JSON differs from what its decoded value writes.
type difference struct {
	unread, overflows bool
	unset             string

	// A marshaler may write members and lists that vary, so only these count: the fields that
	// are always written, by their names in JSON, and the lengths of arrays.
	required map[string]string
	arrays   map[int]bool
}

func (d *difference) find(stored, now any) {
	storedList, _ := stored.([]any)
	list, isList := now.([]any)
	d.overflows = d.overflows || isList && d.arrays[len(list)] && len(storedList) > len(list)
	for i := range min(len(storedList), len(list)) {
		d.find(storedList[i], list[i])
	}
	storedObject, wasObject := stored.(map[string]any)
	object, isObject := now.(map[string]any)
	if !wasObject || !isObject {
		return
	}
	for name, was := range storedObject {
		is, read := member(object, name)
		d.unread = d.unread || !read && was != nil && !isBlank(reflect.ValueOf(was))
		d.find(was, is)
	}
	for name := range object {
		if _, isStored := member(storedObject, name); !isStored {
			d.unset = max(d.unset, d.required[name])
		}
	}
}

// member finds a name as encoding/json does: exactly, or else in any case.
func member(object map[string]any, name string) (any, bool) {
	if value, ok := object[name]; ok {
		return value, true
	}
	for other, value := range object {
		if strings.EqualFold(other, name) {
			return value, true
		}
	}
	return nil, false
}

func (d *difference) learn(t reflect.Type, seen map[reflect.Type]bool) {
	if seen[t] {
		return
	}
	seen[t] = true
	if t.Kind() == reflect.Array && !infoOf(t).unmarshals {
		d.arrays[t.Len()] = true
	}
	if kind := t.Kind(); kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Array || kind == reflect.Map {
		d.learn(t.Elem(), seen)
	}
	for _, f := range infoOf(t).fields {
		if name, options, _ := strings.Cut(f.Tag.Get("json"), ","); f.IsExported() && !strings.Contains(options, "omit") {
			d.required[cmp.Or(name, f.Name)] = f.Name
		}
		d.learn(f.Type, seen)
	}
}
