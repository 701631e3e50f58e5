package rpc

import (
	"fmt"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/dynamicpb"
	_ "google.golang.org/protobuf/types/known/anypb"
	_ "google.golang.org/protobuf/types/known/structpb"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// schema returns a message R with fields given as "name number TYPE more".
func schema(syntax string, fields ...string) protoreflect.MessageDescriptor {
	var text strings.Builder
	for _, field := range fields {
		part := strings.SplitN(field+" ", " ", 4)
		fmt.Fprintf(&text, "field {name: %q number: %s type: TYPE_%s %s}\n", part[0], part[1], part[2], part[3])
	}
	if strings.Contains(text.String(), "oneof_index") {
		text.WriteString(`oneof_decl {name: "choice"}`)
	}
	file := &descriptorpb.FileDescriptorProto{}
	if err := prototext.Unmarshal(fmt.Appendf(nil, `name: "r.proto" syntax: %q dependency: "google/protobuf/any.proto"
		enum_type {name: "E" value {name: "ZERO" number: 0}}
		service {name: "S" method {name: "M" input_type: ".R" output_type: ".R"}}
		message_type {name: "R" %s nested_type {name: "LabelsEntry" options {map_entry: true}
			field {name: "key" number: 1 type: TYPE_STRING} field {name: "value" number: 2 type: TYPE_INT32}}}`, syntax, &text), file); err != nil {
		panic(err)
	}
	built, err := protodesc.NewFile(file, protoregistry.GlobalFiles)
	if err != nil {
		panic(err)
	}
	return built.Messages().Get(0)
}

var (
	newer = schema("proto3",
		"request_id 1 STRING", "text 2 STRING", "i32 3 INT32", "s64 4 SINT64", "u64 5 UINT64", "flag 6 BOOL",
		`e 7 ENUM type_name: ".E"`, "f32 8 FIXED32", "sf32 9 SFIXED32", "f64 10 FIXED64", "sf64 11 SFIXED64",
		"single 12 FLOAT", "real 13 DOUBLE", "data 14 BYTES", `child 15 MESSAGE type_name: ".R"`,
		"numbers 16 INT32 label: LABEL_REPEATED", "words 17 STRING label: LABEL_REPEATED",
		`labels 18 MESSAGE label: LABEL_REPEATED type_name: ".R.LabelsEntry"`,
		`any 19 MESSAGE type_name: ".google.protobuf.Any"`, "chosen 20 INT32 oneof_index: 0")
	older = schema("proto3", "request_id 1 STRING", "i32 3 INT32")
)

func fromText(t testing.TB, kind protoreflect.MessageDescriptor, text string) proto.Message {
	t.Helper()
	m := dynamicpb.NewMessage(kind)
	must(t, prototext.Unmarshal([]byte(text), m))
	return m
}

func fromWire(t testing.TB, kind protoreflect.MessageDescriptor, wire string) proto.Message {
	t.Helper()
	m := dynamicpb.NewMessage(kind)
	must(t, proto.Unmarshal([]byte(wire), m))
	return m
}

// fingerprint is the default one.
func fingerprint(request proto.Message) []byte {
	return formOf(request, stringField(request.ProtoReflect().Descriptor(), usualKeyField))
}

// resent is m as a server with that schema gets it, with fields and maps in any order.
func resent(t testing.TB, kind protoreflect.MessageDescriptor, m proto.Message) proto.Message {
	t.Helper()
	wire, err := proto.Marshal(m)
	must(t, err)
	return fromWire(t, kind, string(wire))
}
