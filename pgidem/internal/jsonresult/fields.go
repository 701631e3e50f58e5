package jsonresult

import (
	"reflect"
	"slices"
	"strings"
	"sync"
	"unicode"
)

// A field belongs to a struct or to one embedded in it. Its Index starts at the outer one.
type field struct {
	reflect.StructField
	// path is the field's selector in Go, and name its name in JSON.
	path, name string
	tagged     bool
	// indirect says that an embedded pointer leads to the field.
	indirect bool
	// asksIsZero says that a method decides whether the field is stored.
	asksIsZero bool
	// dropped is why JSON never stores the field. Otherwise the field has a plan.
	dropped string
	plan    *plan
}

// fieldsOf lists fields by encoding/json's rules, and also those that the rules drop. It
// leaves out the ones that are not meant to be stored.
func fieldsOf(t reflect.Type) (fields []field) {
	depths := map[reflect.Type]int{}
	for queue := []field{{StructField: reflect.StructField{Type: t}}}; len(queue) > 0; queue = queue[1:] {
		outer := queue[0]
		owner := pointee(outer.Type)
		depth, repeated := depths[owner]
		if !repeated {
			depths[owner] = len(outer.Index)
		} else if depth < len(outer.Index) {
			outer.dropped = clashes
			fields = append(fields, outer)
			continue
		}
		for declared := range owner.Fields() {
			if !isData(owner, declared) {
				continue
			}
			f := newField(outer, declared)
			embedded := f.Anonymous && pointee(f.Type).Kind() == reflect.Struct
			switch {
			case embedded && !f.tagged && !repeated:
				queue = append(queue, f)
				continue
			case embedded && !f.tagged:
				f.dropped = clashes
			case !embedded && !f.IsExported():
				f.dropped = unexported
			}
			fields = append(fields, f)
		}
	}

	rivals := slices.Clone(fields)
	for i := range fields {
		for j, rival := range rivals {
			if f := &fields[i]; i != j && f.dropped == "" && rival.dropped == "" && rival.hides(f) {
				f.dropped = clashes
			}
		}
	}
	return fields
}

func newField(outer field, declared reflect.StructField) field {
	f := field{StructField: declared, path: outer.path + "." + declared.Name, name: declared.Name}
	f.Index = slices.Concat(outer.Index, declared.Index)
	f.indirect = outer.indirect || outer.Type.Kind() == reflect.Pointer
	tag := strings.Split(f.Tag.Get("json"), ",")
	if f.tagged = tag[0] != "" && !strings.ContainsFunc(tag[0], barredFromTags); f.tagged {
		f.name = tag[0]
	}
	f.asksIsZero = slices.Contains(tag[1:], "omitzero") && implements[interface{ IsZero() bool }](reflect.PointerTo(pointee(f.Type)))
	return f
}

func barredFromTags(r rune) bool {
	if r > unicode.MaxASCII {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r)
	}
	return unicode.IsControl(r) || strings.ContainsRune("\"'`\\", r)
}

// hides reports whether f keeps other out of the JSON. Equals hide each other.
func (f *field) hides(other *field) bool {
	depth, otherDepth := len(f.Index), len(other.Index)
	return f.name == other.name && (depth < otherDepth || depth == otherDepth && (f.tagged || !other.tagged))
}

var locks = []reflect.Type{
	reflect.TypeFor[sync.Mutex](), reflect.TypeFor[sync.RWMutex](), reflect.TypeFor[sync.Once](),
	reflect.TypeFor[sync.WaitGroup](), reflect.TypeFor[sync.Cond](), reflect.TypeFor[sync.Locker](),
}

// isData is false for a field that nobody expects back.
func isData(owner reflect.Type, f reflect.StructField) bool {
	switch {
	case f.Tag.Get("json") == "-" || f.Name == "_" || isLock(owner):
		return false
	case f.IsExported(): // even a lock, which JSON stores as {}
		return true
	case f.Name == "state" || f.Name == "sizeCache":
		return !implements[interface{ ProtoMessage() }](reflect.PointerTo(owner))
	}
	return !isLock(f.Type)
}

func isLock(t reflect.Type) bool { return slices.Contains(locks, pointee(t)) }

func pointee(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}

// in returns the field of the struct v, or its zero value if a nil pointer is in the way.
func (f *field) in(v reflect.Value) reflect.Value {
	if !v.IsValid() {
		return v
	}
	v, err := v.FieldByIndexErr(f.Index)
	if err != nil {
		return reflect.New(f.Type).Elem()
	}
	return opened(v)
}

// opened lifts reflect's ban on using what came from an unexported field. v must have
// an address.
func opened(v reflect.Value) reflect.Value {
	if v.CanInterface() {
		return v
	}
	return reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem()
}

// addressed returns v, or a copy of it that has an address.
func addressed(v reflect.Value) reflect.Value {
	if !v.IsValid() || v.CanAddr() {
		return v
	}
	copied := reflect.New(v.Type()).Elem()
	copied.Set(v)
	return copied
}
