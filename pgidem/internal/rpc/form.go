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
// the wire format with every choice fixed. That way simple fields come out the same whether
// or not the server knows them, and a retry survives a deploy that adds one.
//
// Stored rows hold hashes of this form, so it may never change:
//
//   - Fields go by number, and only those that the message has. A group is a message.
//   - Varints are the shortest, repeated numbers are packed, and NaN is nan32 or nan64.
//   - Map entries omit a zero key or value, and are sorted by their bytes.
//   - A value over 32 bytes has its length, and its SHA-256 in its place.
//   - An Any has the form of its message, or its bytes if the type is not linked in or it lies below maxUnpacking levels.
//   - Unknown fields have their values as they were sent, with the shortest varints.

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

// formOf returns the value of request without key, which may be nil.
func formOf(request proto.Message, key protoreflect.FieldDescriptor) []byte {
	items := messageItems(request.ProtoReflect(), 0)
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
func messageItems(m protoreflect.Message, depth int) []item {
	items := parse(m.GetUnknown()) // Unmarshal has checked them
	m.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		switch {
		case field.IsMap():
			items = append(items, mapItems(field, value.Map(), depth)...)
		case field.IsList():
			items = append(items, listItems(field, value.List(), depth)...)
		case field.FullName() == "google.protobuf.Any.value":
			url := m.Get(m.Descriptor().Fields().ByNumber(1)).String()
			if payload := unpackAny(url, value.Bytes(), depth); len(payload) > 0 {
				items = append(items, item{field.Number(), protowire.BytesType, payload})
			}
		default:
			items = append(items, itemOf(field, value, depth))
		}
		return true
	})
	return items
}

func mapItems(field protoreflect.FieldDescriptor, entries protoreflect.Map, depth int) (items []item) {
	entries.Range(func(key protoreflect.MapKey, value protoreflect.Value) bool {
		entry := []item{itemOf(field.MapKey(), key.Value(), depth), itemOf(field.MapValue(), value, depth)}
		items = append(items, item{field.Number(), protowire.BytesType, join(slices.DeleteFunc(entry, item.isZero))})
		return true
	})
	slices.SortFunc(items, byValue)
	return items
}

// listItems packs numbers, whatever the schema says.
func listItems(field protoreflect.FieldDescriptor, list protoreflect.List, depth int) (items []item) {
	var packed []byte
	for i := range list.Len() {
		if it := itemOf(field, list.Get(i), depth); it.kind == protowire.BytesType {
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

func itemOf(field protoreflect.FieldDescriptor, v protoreflect.Value, depth int) item {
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
		return item{field.Number(), protowire.BytesType, join(messageItems(v.Message(), depth))}
	}
}

// unpackAny returns the form of the message in an Any, which the client has serialized.
// Bytes of no known type stay as they are.
func unpackAny(url string, data []byte, depth int) []byte {
	if kind, err := protoregistry.GlobalTypes.FindMessageByURL(url); err == nil && depth < maxUnpacking {
		if m := kind.New(); (proto.UnmarshalOptions{AllowPartial: true}).Unmarshal(data, m.Interface()) == nil {
			return join(messageItems(m, depth+1))
		}
	}
	return data
}

// parse splits data into fields, or returns nil if it is not in the wire format.
func parse(data []byte) (items []item) {
	for len(data) > 0 {
		number, kind, tagSize := protowire.ConsumeTag(data)
		if tagSize < 0 {
			return nil
		}
		data = data[tagSize:]
		size := protowire.ConsumeFieldValue(number, kind, data)
		if size < 0 {
			return nil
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
	return items
}
