package jsonresult

import (
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// A field belongs to a struct or to one embedded in it. Its Index starts at the outer one.
type field struct {
	reflect.StructField
	path, name string // its selector in Go, and its name in JSON
	dropped    string // why JSON never stores it, or ""
	asksIsZero bool   // a method may decide whether it is stored
	risky      bool   // some value of it may not survive
	indirect   bool   // an embedded pointer leads to it
}

// fieldsOf lists the fields that t's author expects back. To learn which of them JSON
// stores, and under what names, it marshals a model of t.
func fieldsOf(t reflect.Type) (fields []field) {
	if t.Kind() != reflect.Struct {
		return nil
	}
	for name, number := range members(model([]reflect.Type{t}, field{StructField: reflect.StructField{Type: t}}, &fields)) {
		if n, err := strconv.Atoi(strings.Trim(string(number), `"{:}`)); err == nil {
			fields[n-1].name, fields[n-1].dropped = name, ""
		}
	}
	slices.SortStableFunc(fields, func(f, g field) int { return cmp.Compare(len(f.Index), len(g.Index)) })
	return fields
}

// model returns a struct with the names, tags and embedding of owners[0], and no methods.
// Each field holds its place in fields, counted from 1 so that none is empty.
func model(owners []reflect.Type, outer field, fields *[]field) reflect.Value {
	var declared []reflect.StructField
	var values []reflect.Value
	for d := range owners[0].Fields() {
		if !isData(owners[0], d) {
			continue
		}
		f, inner := field{StructField: d, path: outer.path + "." + d.Name, dropped: clashes}, pointee(d.Type)
		f.Index, f.indirect = slices.Concat(outer.Index, d.Index), outer.indirect || outer.Type.Kind() == reflect.Pointer
		f.asksIsZero = strings.Contains(string(d.Tag), "omitzero") && implements[interface{ IsZero() bool }](reflect.PointerTo(inner))
		// The tag keeps the models of different types apart.
		m := reflect.StructField{Name: d.Name, Tag: d.Tag + reflect.StructTag(fmt.Sprintf(` of:"%p"`, owners[0]))}
		if m.Anonymous = d.Anonymous && inner.Kind() == reflect.Struct; m.Anonymous && !d.IsExported() {
			m.Name = "Unexported_" + d.Name // StructOf would refuse it
		}
		switch flat := inner.Kind() == reflect.Struct && (m.Anonymous || d.IsExported()) && flattens(m); {
		case flat && !slices.Contains(owners, inner):
			declared, values = append(declared, m), append(values, model(append([]reflect.Type{inner}, owners...), f, fields))
			continue
		case !m.Anonymous && !d.IsExported():
			f.dropped = unexported
		case !flat:
			number := reflect.ValueOf(len(*fields) + 1)
			if inner.Kind() == reflect.Map { // from Go 1.27, a tag can lift a map's entries
				number = reflect.ValueOf(map[string]int{"": len(*fields) + 1})
			}
			m.Anonymous = false
			declared, values = append(declared, m), append(values, number)
		}
		*fields = append(*fields, f)
	}
	return structOf(declared, values...)
}

// flattens reports whether JSON lifts the fields of a struct that is declared as d.
func flattens(d reflect.StructField) bool {
	return string(members(structOf([]reflect.StructField{d}, reflect.ValueOf(struct{ N int }{1})))["N"]) == "1"
}

func structOf(declared []reflect.StructField, values ...reflect.Value) reflect.Value {
	for i, value := range values {
		declared[i].Type = value.Type()
	}
	v := reflect.New(reflect.StructOf(declared)).Elem()
	for i, value := range values {
		v.Field(i).Set(value)
	}
	return v
}

// members returns what v writes, if that is an object.
func members(v reflect.Value) (object map[string]json.RawMessage) {
	_ = json.Unmarshal(marshal(v), &object)
	return object
}
