package jsonresult

import (
	"reflect"
	"slices"
	"sync"
	"time"
)

var locks = []reflect.Type{
	reflect.TypeFor[sync.Mutex](), reflect.TypeFor[sync.RWMutex](), reflect.TypeFor[sync.Once](),
	reflect.TypeFor[sync.WaitGroup](), reflect.TypeFor[sync.Cond](), reflect.TypeFor[sync.Locker](),
}

func isLock(t reflect.Type) bool { return slices.Contains(locks, pointee(t)) }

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

// missing reports whether a field that JSON left out held something that is not back.
func missing(a, b reflect.Value) bool {
	return !blank(a) && (!b.IsValid() || !reflect.DeepEqual(a.Interface(), b.Interface()))
}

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

func timeIn(v reflect.Value) time.Time {
	t, _ := reflect.TypeAssert[time.Time](v)
	return t
}

func pointee(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}

// fieldIn returns a field of the struct v, or its zero value if a nil pointer is in the way.
// It lifts reflect's ban on using an unexported field, for which v must have an address.
func fieldIn(v reflect.Value, f *reflect.StructField) reflect.Value {
	if !v.IsValid() {
		return v
	}
	switch v, err := v.FieldByIndexErr(f.Index); {
	case err != nil:
		return reflect.New(f.Type).Elem()
	case v.CanInterface():
		return v
	default:
		return reflect.NewAt(f.Type, v.Addr().UnsafePointer()).Elem()
	}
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
