package jsonresult

import (
	"cmp"
	"encoding"
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"
)

// A typeInfo is what is worked out once for a type.
type typeInfo struct {
	fields []field
	// encoding/json calls a pointer's marshaler only on a value that has an address.
	marshals, pointerMarshals, unmarshals bool
	hasInterface, hasArray                bool // at any depth, but not below an unmarshaler
	hasLock                               bool
}

// A field belongs to a struct or to one embedded in it. Its Index starts at the outer struct.
type field struct {
	reflect.StructField
	path, name       string // its selector in Go, and its name in JSON
	pointer          string // the path of the embedded pointer that leads to it, or ""
	tagged, optional bool   // whether its tag gives a name, and lets JSON omit it
	omitsItself      bool   // whether its IsZero method decides if JSON omits it
	dropped          string // why JSON never stores it, or ""
}

// in returns f's value in the struct v. Behind a nil embedded pointer that is zero.
func (f *field) in(v reflect.Value) reflect.Value {
	value, err := v.FieldByIndexErr(f.Index)
	if err != nil {
		return reflect.Zero(f.Type)
	}
	return value
}

var infos sync.Map // reflect.Type to *typeInfo

func infoOf(t reflect.Type) *typeInfo {
	cached, ok := infos.Load(t)
	if ok {
		return cached.(*typeInfo)
	}
	info := &typeInfo{fields: fieldsOf(t), pointerMarshals: marshals(reflect.PointerTo(t)), unmarshals: unmarshals(t)}
	info.marshals = info.pointerMarshals && marshals(t)
	info.hasInterface = contains(t, reflect.Interface, map[reflect.Type]bool{})
	info.hasArray = contains(t, reflect.Array, map[reflect.Type]bool{})
	info.hasLock = t.Kind() == reflect.Struct && slices.ContainsFunc(reflect.VisibleFields(t), isLock)
	infos.Store(t, info)
	return info
}

// fieldsOf lists the fields that t's author expects back. Of those with one name, JSON stores
// the least deeply embedded, then the tagged one, and none if that leaves a tie.
func fieldsOf(t reflect.Type) []field {
	if t.Kind() != reflect.Struct {
		return nil
	}
	fields, writer := flatten(t, field{}, nil), embeddedWriter(t)
	for i, f := range fields {
		for j, rival := range fields {
			prevails := len(f.Index) < len(rival.Index) || len(f.Index) == len(rival.Index) && f.tagged && !rival.tagged
			if i != j && f.name != "" && f.name == rival.name && !prevails {
				fields[i].dropped = clashes
			}
		}
		besideWriter := !slices.Equal(f.Index[:min(len(f.Index), len(writer))], writer)
		if besideWriter && f.IsExported() {
			fields[i].dropped = eclipsed
		}
	}
	return fields
}

func flatten(t reflect.Type, outer field, enclosing []reflect.Type) (fields []field) {
	enclosing = append(enclosing, t)
	for declared := range t.Fields() {
		tag, inner := strings.Split(declared.Tag.Get("json"), ","), pointee(declared.Type)
		f := field{StructField: declared, path: outer.path + "." + declared.Name, pointer: outer.pointer}
		name := nameInTag(tag[0])
		f.tagged = name != ""
		f.Index = slices.Concat(outer.Index, declared.Index)
		embedded := f.Anonymous && inner.Kind() == reflect.Struct
		switch {
		case !isData(t, declared):
			continue
		case !embedded && !f.IsExported():
			f.dropped = unexported
		case !embedded || f.tagged:
			_, hasIsZero := reflect.PointerTo(inner).MethodByName("IsZero")
			f.name = cmp.Or(name, f.Name)
			f.omitsItself = hasIsZero && slices.Contains(tag[1:], "omitzero")
			// From Go 1.27, a field tagged embed has no member of its own.
			f.optional = slices.Contains(tag[1:], "omitempty") || slices.Contains(tag[1:], "omitzero") || slices.Contains(tag[1:], "embed")
		case slices.Contains(enclosing, inner):
			f.dropped = clashes
		default:
			if inner != f.Type {
				f.pointer = f.path
			}
			fields = append(fields, flatten(inner, f, enclosing)...)
			continue
		}
		fields = append(fields, f)
	}
	return fields
}

// nameInTag asks encoding/json what it makes of a tag's name, since versions of Go accept different ones.
func nameInTag(name string) string {
	probe := reflect.StructField{Name: "Untagged_", Type: reflect.TypeFor[int](), Tag: reflect.StructTag(fmt.Sprintf("json:%q", name+","))}
	var object map[string]int
	_ = json.Unmarshal([]byte(marshalEmpty(reflect.StructOf([]reflect.StructField{probe}))), &object)
	delete(object, probe.Name)
	return cmp.Or(slices.Collect(maps.Keys(object))...)
}

// isData is false for a field that nobody expects back, or that cannot be read without a race.
func isData(owner reflect.Type, f reflect.StructField) bool {
	_, isProto := reflect.PointerTo(owner).MethodByName("ProtoMessage")
	protoState := isProto && slices.Contains([]string{"state", "sizeCache", "unknownFields"}, f.Name)
	synchronizes := owner.PkgPath() == "sync" || owner.PkgPath() == "sync/atomic" || isLock(f) && !f.IsExported()
	return f.Tag.Get("json") != "-" && f.Name != "_" && !protoState && !synchronizes
}

func isLock(f reflect.StructField) bool { return pointee(f.Type).PkgPath() == "sync" }

// embeddedWriter returns the index of the embedded field whose marshaler writes all of t, or nil.
// reflect cannot tell a promoted method from a declared one, but with a promoted one an empty struct
// writes just what its embedded field does, or panics if that is a pointer. A null proves nothing.
func embeddedWriter(t reflect.Type) (index []int) {
	for _, f := range reflect.VisibleFields(t) {
		if f.Anonymous && marshals(reflect.PointerTo(pointee(f.Type))) {
			whole := marshalEmpty(t)
			same := whole != "null" && whole == marshalEmpty(pointee(f.Type))
			if same || whole == "" && f.Type == reflect.TypeFor[*time.Time]() {
				index = f.Index
			}
		}
	}
	return index
}

func marshalEmpty(t reflect.Type) string {
	defer func() { _ = recover() }()
	data, _ := json.Marshal(reflect.New(t).Interface())
	return string(data)
}

func contains(t reflect.Type, kind reflect.Kind, seen map[reflect.Type]bool) bool {
	if seen[t] || unmarshals(t) {
		return false
	}
	seen[t] = true
	switch t.Kind() {
	case kind:
		return true
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return contains(t.Elem(), kind, seen)
	default:
		return slices.ContainsFunc(fieldsOf(t), func(f field) bool { return f.dropped == "" && contains(f.Type, kind, seen) })
	}
}

// The methods of json/v2 go by name, since Go 1.26 lacks their interfaces.
func marshals(t reflect.Type) bool {
	_, streams := t.MethodByName("MarshalJSONTo")
	return streams || t.Implements(reflect.TypeFor[json.Marshaler]()) || t.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}

func unmarshals(t reflect.Type) bool {
	t = reflect.PointerTo(t)
	_, streams := t.MethodByName("UnmarshalJSONFrom")
	return streams || t.Implements(reflect.TypeFor[json.Unmarshaler]()) || t.Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

func pointee(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}
