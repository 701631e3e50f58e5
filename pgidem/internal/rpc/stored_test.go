package rpc

import (
	"reflect"
	"testing"

	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// Rows hold these bytes, so they must decode for ever.
const golden = "R" + "\x0a\x1bgoogle.protobuf.StringValue" + "\x12\x05\x0a\x03tea" +
	"\x1a\x0b\x0a\x01a\x12\x011\x12\x012\x20\x01" + "\x1a\x0c\x0a\x05b-bin\x12\x01\xff\x18\x01"

func TestTheStoredFormatNeverChanges(t *testing.T) {
	message := wrapperspb.String("tea")
	kept := []Field{{Name: "a", Values: []string{"1", "2"}, Replaces: true}, {Name: "b-bin", Values: []string{"\xff"}, Trailer: true}}
	all := append([]Field{{Name: "set-cookie"}, {Name: "grpc-status"}, {Name: "content-type"}, {Name: ReplayHeader}}, kept...)
	data, err := encodeReply(Reply{Message: message, Metadata: all}, []byte("\x0a\x03tea"), nil)
	must(t, err)
	if string(data) != golden {
		t.Errorf("stored %q, want %q", data, golden)
	}
	for _, stored := range []string{golden, golden + "\x48\x01"} { // a later version may add fields
		reply, err := decodeReply([]byte(stored), nil)
		must(t, err)
		if !proto.Equal(asProto(reply.Message), message) || !reflect.DeepEqual(reply.Metadata, kept) {
			t.Errorf("decoded %+v", reply)
		}
	}
}

func TestTheFormatOfARefusalNeverChanges(t *testing.T) {
	const golden = "R" + "\x0a\x11google.rpc.Status" + "\x12\x06\x08\x09\x12\x02no" + "\x20\x01"
	refusal := &status.Status{Code: 9, Message: "no"}
	data, err := encodeReply(Reply{Err: errDamaged, Status: refusal}, []byte("\x08\x09\x12\x02no"), nil)
	must(t, err)
	reply, err := decodeReply([]byte(golden), nil)
	must(t, err)
	if string(data) != golden || !proto.Equal(reply.Status, refusal) || reply.Message != nil {
		t.Errorf("stored %q, and decoded %+v", data, reply)
	}
}

func TestForeignAndDamagedRowsAreErrors(t *testing.T) {
	for _, stored := range []string{"", "R", `{"id":1}`, "\x01\x00\xc8\x01", golden[:20], golden[:len(golden)-1], golden + "\x1a\x01\xff"} {
		if _, err := decodeReply([]byte(stored), nil); err == nil {
			t.Errorf("%q decoded", stored)
		}
	}
}

func TestATypeThatIsNotLinkedInNeedsTheMethod(t *testing.T) {
	method := newer.ParentFile().Services().Get(0).Methods().Get(0)
	reply := Reply{Message: fromText(t, newer, "i32: 1")}
	if _, err := encodeReply(reply, []byte("\x18\x01"), nil); err == nil {
		t.Error("stored what cannot be replayed")
	}
	data, err := encodeReply(reply, []byte("\x18\x01"), method)
	must(t, err)
	replay, err := decodeReply(data, method)
	must(t, err)
	if !proto.Equal(asProto(replay.Message), asProto(reply.Message)) {
		t.Errorf("replayed %v", replay.Message)
	}
}
