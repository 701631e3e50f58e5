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
}

// fieldsOf lists the fields that t's author expects back. To learn which of them JSON
// stores, and under what names, it marshals a model of t.
func fieldsOf(t reflect.Type) (fields []field) {
	if t.Kind() != reflect.Struct {
		return nil
	}
	for name, number := range members(model([]reflect.Type{t}, field{}, &fields)) {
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
		f.Index = slices.Concat(outer.Index, d.Index)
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
	data, _ := json.Marshal(v.Interface())
	_ = json.Unmarshal(data, &object)
	return object
}

func isLock(t reflect.Type) bool {
	return pointee(t).PkgPath() == "sync" && pointee(t).Name() != "Map"
}

// isData is false for a field that nobody expects back.
func isData(owner reflect.Type, f reflect.StructField) bool {
	switch {
	case f.Tag.Get("json") == "-" || f.Name == "_" || isLock(owner):
		return false
	case f.Name == "state" || f.Name == "sizeCache":
		return !implements[interface{ ProtoMessage() }](reflect.PointerTo(owner))
	}
	return f.IsExported() || !isLock(f.Type) // JSON stores an exported lock as {}
}

// blank reports whether v holds nothing that anybody would miss.
func blank(v reflect.Value) bool {
	if v.Kind() != reflect.Struct {
		return v.IsZero() || isLock(v.Type()) || (v.Kind() == reflect.Slice || v.Kind() == reflect.Map) && v.Len() == 0
	}
	for f, value := range v.Fields() {
		if isData(v.Type(), f) && !blank(value) {
			return false
		}
	}
	return true
}
