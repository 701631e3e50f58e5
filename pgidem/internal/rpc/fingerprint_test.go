package rpc

import (
	"bytes"
	"crypto/sha256"
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/structpb"
)

var long = strings.Repeat("~", 33)

// everything sets each field, in the form that it has for ever. The bytes follow from the
// rules in form.go; they are not the function's output.
var everything = []struct{ text, form string }{
	{`request_id: "k"`, ""},
	{`text: "tea"`, "\x12\x03tea"},
	{`i32: -1`, "\x18\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"},
	{`s64: -2`, "\x20\x03"},
	{`u64: 300`, "\x28\xac\x02"},
	{`flag: true`, "\x30\x01"},
	{`e: 5`, "\x38\x05"},
	{`f32: 1`, "\x45\x01\x00\x00\x00"},
	{`sf32: -2`, "\x4d\xfe\xff\xff\xff"},
	{`f64: 1`, "\x51\x01\x00\x00\x00\x00\x00\x00\x00"},
	{`sf64: -2`, "\x59\xfe\xff\xff\xff\xff\xff\xff\xff"},
	{`single: 1.5`, "\x65\x00\x00\xc0\x3f"},
	{`real: 1.5`, "\x69\x00\x00\x00\x00\x00\x00\xf8\x3f"},
	{`data: "` + long + `"`, "\x72\x21" + hash(long)},
	{`child {flag: true request_id: "n"}`, "\x7a\x05\x0a\x01n\x30\x01"},
	{`numbers: [2, 0, 1]`, "\x82\x01\x03\x02\x00\x01"},
	{`words: ["b", "", "a"]`, "\x8a\x01\x01b\x8a\x01\x00\x8a\x01\x01a"},
	{`labels {key: "b" value: 1} labels {key: "a" value: 0}`, "\x92\x01\x03\x0a\x01a\x92\x01\x05\x0a\x01b\x10\x01"},
	{`any {type_url: "/x" value: "\x08\x01\x10\x01"}`, "\x9a\x01\x0a\x0a\x02/x\x12\x04\x08\x01\x10\x01"},
}

func hash(s string) string {
	sum := sha256.Sum256([]byte(s))
	return string(sum[:])
}

func TestTheFingerprintNeverChanges(t *testing.T) {
	var text, want string
	for _, field := range everything {
		text, want = field.text+" "+text, want+field.form
	}
	for range 20 {
		if got := fingerprint(resent(t, newer, fromText(t, newer, text))); string(got) != want {
			t.Fatalf("\n got %x\nwant %x", got, want)
		}
	}
	// A server that does not know a scalar or a list agrees, so a deploy may add one.
	for _, field := range everything {
		if strings.Contains(field.text, "{") {
			continue
		}
		if got := fingerprint(resent(t, older, fromText(t, newer, field.text))); string(got) != field.form {
			t.Errorf("with %s unknown: got %x, want %x", field.text, got, field.form)
		}
	}
	want = "\x65\x00\x00\xc0\x7f" + "\x69\x00\x00\x00\x00\x00\x00\xf8\x7f" + "\xa0\x01\x00"
	if got := fingerprint(fromText(t, newer, "single: nan real: nan chosen: 0")); string(got) != want {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestSpellingsOfOneRequest(t *testing.T) {
	for name, c := range map[string]struct {
		kind protoreflect.MessageDescriptor
		a, b string
	}{
		"another key":              {newer, "\x0a\x01a", "\x0a\x01b"},
		"field order":              {newer, "\x18\x01\x30\x01", "\x30\x01\x18\x01"},
		"a written default":        {newer, "\x12\x00\x18\x00", ""},
		"the last value wins":      {newer, "\x18\x02\x18\x01", "\x18\x01"},
		"packed or not":            {newer, "\x80\x01\x01\x80\x01\x02", "\x82\x01\x02\x01\x02"},
		"the bits of NaN":          {newer, "\x69\x01\x00\x00\x00\x00\x00\xf8\x7f", "\x69\x00\x00\x00\x00\x00\x00\xf8\xff"},
		"unknown, in order or not": {older, "\x20\x01\x30\x01", "\x30\x01\x20\x01"},
		"an unknown long varint":   {older, "\x20\x81\x00", "\x20\x01"},
	} {
		if !bytes.Equal(fingerprint(fromWire(t, c.kind, c.a)), fingerprint(fromWire(t, c.kind, c.b))) {
			t.Errorf("%s: the fingerprints differ", name)
		}
	}
}

func TestDifferentRequestsDiffer(t *testing.T) {
	texts := []string{
		"", `text: "a"`, `data: "a"`, `text: "` + long + `"`, `text: "` + long + `~"`, `text: "` + long[1:] + `!"`, `real: -0`,
		`numbers: [0]`, `numbers: [1, 2]`, `numbers: [2, 1]`, `words: ["a", "b"]`, `words: ["b", "a"]`, `words: ["ab"]`,
		`labels {key: "a"}`, `labels {key: "a" value: 1}`, `child {request_id: "a"}`, `child {request_id: "b"}`,
		`any {type_url: "/x"}`, `any {type_url: "/y"}`, `any {type_url: "/x" value: "\xff"}`,
	}
	check := func(kind protoreflect.MessageDescriptor, texts ...string) {
		seen := map[string]string{}
		for _, text := range texts {
			form := string(fingerprint(resent(t, kind, fromText(t, newer, text))))
			if other, ok := seen[form]; ok {
				t.Errorf("with %d fields known, %q and %q are the same", kind.Fields().Len(), text, other)
			}
			seen[form] = text
		}
	}
	check(older, texts...)
	check(newer, append(texts, `chosen: 0`, `child {}`, `words: [""]`, `labels {}`)...)
}

func TestMapsInsideAnAny(t *testing.T) {
	build := func(last float64) []byte {
		inner := map[string]any{"a": 1, "b": 2, "c": 3, "d": last}
		value, err := structpb.NewStruct(map[string]any{"x": inner, "y": inner, "z": "text"})
		must(t, err)
		packed, err := anypb.New(value)
		must(t, err)
		packed, err = anypb.New(packed)
		must(t, err)
		request := fromText(t, newer, "").ProtoReflect()
		request.Set(newer.Fields().ByName("any"), protoreflect.ValueOfMessage(packed.ProtoReflect()))
		return fingerprint(resent(t, newer, request.Interface()))
	}
	want := build(4)
	for range 20 {
		if !bytes.Equal(build(4), want) {
			t.Fatal("an honest retry differs")
		}
	}
	if bytes.Equal(build(5), want) {
		t.Error("another value is the same")
	}
}

func TestUnpackingStopsAtAFixedDepth(t *testing.T) {
	nested := func(wire string, depth int) []byte {
		packed := &anypb.Any{TypeUrl: "/google.protobuf.Any", Value: []byte(wire)}
		for range depth - 1 {
			var err error
			packed, err = anypb.New(packed)
			must(t, err)
		}
		return fingerprint(packed)
	}
	const a, b = "\x0a\x02/x\x12\x01v", "\x12\x01v\x0a\x02/x"
	if !bytes.Equal(nested(a, 16), nested(b, 16)) || bytes.Equal(nested(a, 17), nested(b, 17)) {
		t.Error("the limit is not 16 levels")
	}
}
