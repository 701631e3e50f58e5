package jsonresult

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
)

// checkRead refuses value if it has lost part of the data that it was decoded from. It writes
// value again: what is missing then was not read, and what is new is a field that was not set.
func checkRead(data []byte, value reflect.Value, strict bool) error {
	again := written(value)
	if again == string(data) {
		return nil
	}
	d := difference{optional: map[string]bool{}}
	d.noteOptional(value.Type(), map[reflect.Type]bool{})
	var stored, now any
	if json.Unmarshal(data, &stored) == nil && json.Unmarshal([]byte(again), &now) == nil {
		d.find(stored, now)
	}
	// A marshaler may vary its members, so the decoder has to agree that one was not read.
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	switch unread := d.unread && decoder.Decode(reflect.New(value.Type()).Interface()) != nil; {
	case d.overflows:
		return errors.New("more elements are stored than an array holds")
	case unread && d.unset != "":
		return fmt.Errorf("nothing is stored for the field %q, and no field reads one of the stored members", d.unset)
	case unread && strict:
		return errors.New("no field reads one of the stored members")
	}
	return nil
}

// A difference is how stored JSON differs from what its decoded value writes.
type difference struct {
	unread, overflows bool
	unset             string
	// optional has the names that are tagged omitempty, in lower case. JSON writes an empty struct in spite of that tag.
	optional map[string]bool
}

func (d *difference) find(stored, now any) {
	storedList, _ := stored.([]any)
	list, _ := now.([]any)
	d.overflows = d.overflows || len(list) > 0 && len(storedList) > len(list)
	for i := range min(len(storedList), len(list)) {
		d.find(storedList[i], list[i])
	}
	storedObject, wasObject := stored.(map[string]any)
	object, isObject := now.(map[string]any)
	if !wasObject || !isObject {
		return
	}
	unmatched := map[string]any{}
	for name, member := range storedObject {
		if _, same := object[name]; !same {
			unmatched[strings.ToLower(name)] = member
		}
	}
	for name, member := range object {
		before, found := storedObject[name]
		if folded := strings.ToLower(name); !found { // JSON ignores case if it has to
			before, found = unmatched[folded]
			delete(unmatched, folded)
		}
		if found {
			d.find(before, member)
		} else if !d.optional[strings.ToLower(name)] {
			d.unset = max(d.unset, name)
		}
	}
	d.unread = d.unread || len(unmatched) > 0
}

func (d *difference) noteOptional(t reflect.Type, seen map[reflect.Type]bool) {
	if seen[t] {
		return
	}
	seen[t] = true
	if kind := t.Kind(); kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Array || kind == reflect.Map {
		d.noteOptional(t.Elem(), seen)
	}
	for _, f := range infoOf(t).fields {
		if name, options, _ := strings.Cut(f.Tag.Get("json"), ","); strings.Contains(options, "omitempty") && f.Type.Kind() == reflect.Struct {
			d.optional[strings.ToLower(cmp.Or(name, f.Name))] = true
		}
		d.noteOptional(f.Type, seen)
	}
}
