package jsonresult

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// A mismatch has the first path of each way in which stored JSON differs from a type, or "".
// It never names a stored member, since what is a struct may have been stored as a map.
type mismatch struct {
	unread   string // a struct that has no field for a stored member
	unset    string // a field that is always written, but has no stored member
	overflow string // an array that is too short
}

// checkStored refuses data, which decodes into t, if that loses part of it. The unread member and
// the unset field need not be in one struct, since a field may have moved. allRead is the word of
// encoding/json that no member is unread, which overrules this package's reading of the tags.
func checkStored(t reflect.Type, data []byte, allRead, strict bool) error {
	var stored any
	if err := newDecoder(data).Decode(&stored); err != nil {
		return err
	}
	var m mismatch
	m.find(t, stored, rootPath())
	switch {
	case m.overflow != "":
		return fmt.Errorf("%s: more elements are stored than the array holds", m.overflow)
	case allRead || m.unread == "":
		return nil
	case m.unset != "":
		return fmt.Errorf("%s: nothing is stored for the field, and %s has a stored member that no field reads", m.unset, m.unread)
	case strict:
		return fmt.Errorf("%s: no field reads one of the stored members", m.unread)
	}
	return nil
}

func (m *mismatch) find(t reflect.Type, stored any, path []string) {
	list, _ := stored.([]any)
	object, isObject := stored.(map[string]any)
	switch info := infoOf(t); {
	case info.unmarshals || info.pointerMarshals: // a marshaler may write members that it never needs back
	case t.Kind() == reflect.Pointer:
		m.find(t.Elem(), stored, path)
	case t.Kind() == reflect.Array && len(list) > t.Len():
		note(&m.overflow, path)
	case t.Kind() == reflect.Array || t.Kind() == reflect.Slice:
		for _, elem := range list {
			m.find(t.Elem(), elem, append(path, "[]"))
		}
	case t.Kind() == reflect.Map:
		for _, elem := range object {
			m.find(t.Elem(), elem, append(path, "[]"))
		}
	case t.Kind() == reflect.Struct && isObject:
		m.findInStruct(info.fields, object, path)
	}
}

func (m *mismatch) findInStruct(fields []field, object map[string]any, path []string) {
	set := make([]bool, len(fields))
	written := map[string]bool{"": true} // a nil embedded pointer writes none of its fields
	for name, member := range object {
		i := slices.IndexFunc(fields, func(f field) bool { return f.dropped == "" && f.name == name })
		if i < 0 {
			i = slices.IndexFunc(fields, func(f field) bool { return f.dropped == "" && strings.EqualFold(f.name, name) })
		}
		if i < 0 {
			note(&m.unread, path)
			continue
		}
		set[i], written[fields[i].pointer] = true, true
		m.find(fields[i].Type, member, append(path, fields[i].path))
	}
	for i, f := range fields {
		expected := f.dropped == "" && !f.optional && written[f.pointer]
		if expected && !set[i] {
			note(&m.unset, append(path, f.path))
		}
	}
}

func note(first *string, path []string) {
	if *first == "" {
		*first = strings.Join(path, "")
	}
}
