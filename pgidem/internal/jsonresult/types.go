package jsonresult

import (
	"reflect"
	"slices"
	"sync"
)

// A typeInfo is what is worked out once for a type.
type typeInfo struct {
	// fields leaves out those that nobody expects back.
	fields []reflect.StructField
	// encoding/json calls a pointer's marshaler only on a value that has an address.
	marshals, pointerMarshals, unmarshals bool
	hasLock                               bool
	// writer names the embedded field whose marshaler writes the whole struct, if there is one.
	writer string
}

var infos sync.Map // reflect.Type to *typeInfo

func infoOf(t reflect.Type) *typeInfo {
	if cached, ok := infos.Load(t); ok {
		return cached.(*typeInfo)
	}
	pointer := reflect.PointerTo(t)
	info := &typeInfo{pointerMarshals: hasMethod(pointer, marshalers...), unmarshals: hasMethod(pointer, unmarshalers...)}
	info.marshals = info.pointerMarshals && hasMethod(t, marshalers...)
	for i := 0; t.Kind() == reflect.Struct && i < t.NumField(); i++ {
		f := t.Field(i)
		isProtoState := hasMethod(pointer, "ProtoMessage") && slices.Contains([]string{"state", "sizeCache", "unknownFields"}, f.Name)
		// reflect cannot tell a promoted method from a declared one, but an empty struct then writes just what its field does.
		if f.Anonymous && info.pointerMarshals && written(reflect.New(t)) == written(reflect.New(f.Type)) {
			info.writer = f.Name
		}
		if isLock(f.Type) {
			info.hasLock = true
		} else if f.Tag.Get("json") != "-" && f.Name != "_" && !isProtoState {
			info.fields = append(info.fields, f)
		}
	}
	infos.Store(t, info)
	return info
}

// The methods go by name, since Go 1.26 lacks the interfaces of json/v2.
var (
	marshalers   = []string{"MarshalJSON", "MarshalJSONTo", "MarshalText"}
	unmarshalers = []string{"UnmarshalJSON", "UnmarshalJSONFrom", "UnmarshalText"}
)

func hasMethod(t reflect.Type, names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { _, ok := t.MethodByName(name); return ok })
}

func isLock(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t.PkgPath() == "sync" && t.Name() != "Map"
}
