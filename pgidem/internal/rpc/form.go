package rpc

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"math"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
)

// Protobuf's serialization is not canonical, so this file writes one of its own. It is
// the wire format with every choice fixed. That way most fields come out the same whether
// or not the server knows them, and a retry survives a deploy that adds one.
//
// Stored rows hold hashes of this form: it may never change. docs/rpc.md states it.

const (
	// maxUnpacking bounds how deep bytes are parsed as messages, as each level is a pass.
	maxUnpacking = 16
	nan32        = 0x7fc00000
	nan64        = 0x7ff8000000000000
)

// An item is one occurrence of a field.
type item struct {
	number protowire.Number
	kind   protowire.Type
	// value has no tag and no length.
	value []byte
}

// A form writes one request.
type form struct {
	// exact leaves bytes that have no schema as they are.
	exact bool
	// guessed is set once such bytes were read in a way that may make two requests the same.
	guessed bool
}

// of returns the value of request without key, which may be nil.
func (f *form) of(request proto.Message, key protoreflect.FieldDescriptor) []byte {
	items := f.messageItems(request.ProtoReflect(), 0)
	if key != nil {
		items = slices.DeleteFunc(items, func(it item) bool { return it.number == key.Number() })
	}
	return join(items)
}

// join writes items in the order of their numbers. A long value gives way to its hash,
// so that deep nesting does not copy it at every level.
func join(items []item) (b []byte) {
	slices.SortStableFunc(items, byNumber)
	for _, it := range items {
		b = protowire.AppendTag(b, it.number, it.kind)
		if it.kind == protowire.BytesType {
			b = protowire.AppendVarint(b, uint64(len(it.value)))
		}
		if len(it.value) > sha256.Size {
			sum := sha256.Sum256(it.value)
			it.value = sum[:]
		}
		b = append(b, it.value...)
	}
	return b
}

func byNumber(a, b item) int { return cmp.Compare(a.number, b.number) }
func byValue(a, b item) int  { return bytes.Compare(a.value, b.value) }

func (it item) isZero() bool {
	if it.kind == protowire.BytesType {
		return len(it.value) == 0
	}
	return len(bytes.TrimLeft(it.value, "\x00")) == 0
}

// messageItems lists the fields that m has. depth counts the unpacking that led to m.
func (f *form) messageItems(m protoreflect.Message, depth int) []item {
	items, _ := f.unknownItems(m.GetUnknown(), depth) // Unmarshal has checked them
	m.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		switch {
		case field.IsMap():
			items = append(items, f.mapItems(field, value.Map(), depth)...)
		case field.IsList():
			items = append(items, f.listItems(field, value.List(), depth)...)
		case field.FullName() == "google.protobuf.Any.value":
			url := m.Get(m.Descriptor().Fields().ByNumber(1)).String()
			if payload := f.unpackAny(url, value.Bytes(), depth); len(payload) > 0 {
				items = append(items, item{field.Number(), protowire.BytesType, payload})
			}
		default:
			items = append(items, f.itemOf(field, value, depth))
		}
		return true
	})
	return items
}

func (f *form) mapItems(field protoreflect.FieldDescriptor, entries protoreflect.Map, depth int) (items []item) {
	entries.Range(func(key protoreflect.MapKey, value protoreflect.Value) bool {
		entry := []item{f.itemOf(field.MapKey(), key.Value(), depth), f.itemOf(field.MapValue(), value, depth)}
		items = append(items, item{field.Number(), protowire.BytesType, join(slices.DeleteFunc(entry, item.isZero))})
		return true
	})
	slices.SortFunc(items, byValue)
	return items
}

// listItems packs numbers, whatever the schema says.
func (f *form) listItems(field protoreflect.FieldDescriptor, list protoreflect.List, depth int) (items []item) {
	var packed []byte
	for i := range list.Len() {
		if it := f.itemOf(field, list.Get(i), depth); it.kind == protowire.BytesType {
			items = append(items, it)
		} else {
			packed = append(packed, it.value...)
		}
	}
	if packed != nil {
		return []item{{field.Number(), protowire.BytesType, packed}}
	}
	return items
}

func (f *form) itemOf(field protoreflect.FieldDescriptor, v protoreflect.Value, depth int) item {
	varint := func(n uint64) item { return item{field.Number(), protowire.VarintType, protowire.AppendVarint(nil, n)} }
	fixed32 := func(n uint32) item {
		return item{field.Number(), protowire.Fixed32Type, protowire.AppendFixed32(nil, n)}
	}
	fixed64 := func(n uint64) item {
		return item{field.Number(), protowire.Fixed64Type, protowire.AppendFixed64(nil, n)}
	}
	switch field.Kind() {
	case protoreflect.BoolKind:
		return varint(protowire.EncodeBool(v.Bool()))
	case protoreflect.EnumKind:
		return varint(uint64(v.Enum()))
	case protoreflect.Int32Kind, protoreflect.Int64Kind:
		return varint(uint64(v.Int()))
	case protoreflect.Sint32Kind, protoreflect.Sint64Kind:
		return varint(protowire.EncodeZigZag(v.Int()))
	case protoreflect.Uint32Kind, protoreflect.Uint64Kind:
		return varint(v.Uint())
	case protoreflect.Sfixed32Kind:
		return fixed32(uint32(v.Int()))
	case protoreflect.Fixed32Kind:
		return fixed32(uint32(v.Uint()))
	case protoreflect.Sfixed64Kind:
		return fixed64(uint64(v.Int()))
	case protoreflect.Fixed64Kind:
		return fixed64(v.Uint())
	case protoreflect.FloatKind:
		if math.IsNaN(v.Float()) { // languages differ in its bits
			return fixed32(nan32)
		}
		return fixed32(math.Float32bits(float32(v.Float())))
	case protoreflect.DoubleKind:
		if math.IsNaN(v.Float()) {
			return fixed64(nan64)
		}
		return fixed64(math.Float64bits(v.Float()))
	case protoreflect.StringKind:
		return item{field.Number(), protowire.BytesType, []byte(v.String())}
	case protoreflect.BytesKind:
		return item{field.Number(), protowire.BytesType, v.Bytes()}
	default: // a message or a group
		return item{field.Number(), protowire.BytesType, join(f.messageItems(v.Message(), depth))}
	}
}

// unpackAny returns the form of the message in an Any, which the client has serialized.
func (f *form) unpackAny(url string, data []byte, depth int) []byte {
	if kind, err := protoregistry.GlobalTypes.FindMessageByURL(url); err == nil && depth < maxUnpacking {
		if m := kind.New(); (proto.UnmarshalOptions{AllowPartial: true}).Unmarshal(data, m.Interface()) == nil {
			return join(f.messageItems(m, depth+1))
		}
	}
	unpacked, parsed := f.unpackUnknown(data, depth)
	f.guessed = f.guessed || parsed && len(data) > 0
	return unpacked
}

// unpackUnknown takes bytes of no known type for a message, if they parse as one.
func (f *form) unpackUnknown(data []byte, depth int) (unpacked []byte, parsed bool) {
	if depth < maxUnpacking && !f.exact {
		if items, ok := f.unknownItems(data, depth+1); ok {
			return join(items), true
		}
	}
	return data, false
}

// unknownItems lists fields for which there is no schema. It has to guess, and leans to
// calling two requests the same: the handler does not know these fields either.
func (f *form) unknownItems(data []byte, depth int) (items []item, ok bool) {
	parsed, ok := parse(data)
	if f.exact {
		return parsed, ok
	}
	slices.SortStableFunc(parsed, byNumber)
	for len(parsed) > 0 {
		n := 1
		for n < len(parsed) && parsed[n].number == parsed[0].number {
			n++
		}
		field := parsed[:n]
		parsed = parsed[n:]
		isMap := n > 1 && !slices.ContainsFunc(field, func(it item) bool { return !it.isMapEntry() })
		for i, it := range field {
			if it.kind == protowire.BytesType {
				field[i].value, _ = f.unpackUnknown(it.value, depth)
				f.guessed = f.guessed || !bytes.Equal(field[i].value, it.value)
			}
		}
		if n == 1 && field[0].isZero() { // some encoders write defaults
			continue
		}
		if isMap && !slices.IsSortedFunc(field, byValue) {
			f.guessed = true
			slices.SortFunc(field, byValue)
		}
		items = append(items, field...)
	}
	return items, ok
}

func (it item) isMapEntry() bool {
	fields, ok := parse(it.value)
	return it.kind == protowire.BytesType && ok && !slices.ContainsFunc(fields, func(f item) bool { return f.number > 2 })
}

// parse splits data into fields, or reports false if it is not in the wire format.
func parse(data []byte) (items []item, ok bool) {
	for len(data) > 0 {
		number, kind, tagSize := protowire.ConsumeTag(data)
		if tagSize < 0 {
			return nil, false
		}
		data = data[tagSize:]
		size := protowire.ConsumeFieldValue(number, kind, data)
		if size < 0 {
			return nil, false
		}
		it := item{number, kind, data[:size]}
		switch kind {
		case protowire.VarintType:
			n, _ := protowire.ConsumeVarint(data)
			it.value = protowire.AppendVarint(nil, n)
		case protowire.BytesType:
			it.value, _ = protowire.ConsumeBytes(data)
		case protowire.StartGroupType:
			it.kind = protowire.BytesType
			it.value, _ = protowire.ConsumeGroup(number, data)
		default:
		}
		items, data = append(items, it), data[size:]
	}
	return items, true
}
