package rpc

import (
	"bytes"
	"errors"
	"fmt"

	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/dynamicpb"
)

// A stored reply is replyFormat and then this message. Readers skip other fields.
//
//	message Reply {
//	  string type = 1; // the response's full name
//	  bytes message = 2;
//	  repeated Field metadata = 3;
//	  bool failed = 4; // the message is the google.rpc.Status of a refusal that followed a step
//	}
//	message Field {
//	  string name = 1;
//	  repeated bytes values = 2;
//	  bool trailer = 3;
//	  bool replaces = 4;
//	}
const replyFormat = 'R' // idemhttp's is 1

func appendBytes(b []byte, number protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(b, number, protowire.BytesType), value)
}

func appendFlag(b []byte, number protowire.Number, set bool) []byte {
	if !set {
		return b
	}
	return append(protowire.AppendTag(b, number, protowire.VarintType), 1)
}

// encodeReply stores a reply whose message is marshalled already. schema may be nil.
func encodeReply(reply Reply, message []byte, schema protoreflect.MethodDescriptor) ([]byte, error) {
	name := proto.MessageName(asProto(reply.toStore()))
	if _, err := responseType(name, schema); err != nil {
		return nil, err
	}
	b := appendBytes([]byte{replyFormat}, 1, []byte(name))
	b = appendBytes(b, 2, message)
	for _, field := range reply.Metadata {
		if !field.isStored() {
			continue
		}
		f := appendBytes(nil, 1, []byte(field.Name))
		for _, value := range field.Values {
			f = appendBytes(f, 2, []byte(value))
		}
		b = appendBytes(b, 3, appendFlag(appendFlag(f, 3, field.Trailer), 4, field.Replaces))
	}
	return appendFlag(b, 4, reply.Err != nil), nil
}

var errDamaged = errors.New("the stored RPC response is damaged")

func decodeReply(data []byte, schema protoreflect.MethodDescriptor) (reply Reply, err error) {
	data, ok := bytes.CutPrefix(data, []byte{replyFormat})
	if !ok {
		return reply, errors.New("it is not an RPC response in a known format")
	}
	items := parse(data)
	if len(items) < 2 || items[0].number != 1 || items[1].number != 2 {
		return reply, errDamaged
	}
	failed := false
	for _, it := range items {
		failed = failed || it.number == 4
		if it.number == 3 {
			field, ok := decodeField(it.value)
			if !ok {
				return Reply{}, errDamaged
			}
			reply.Metadata = append(reply.Metadata, field)
		}
	}
	if failed {
		reply.Status = &status.Status{}
		return reply, proto.Unmarshal(items[1].value, reply.Status)
	}
	kind, err := responseType(protoreflect.FullName(items[0].value), schema)
	if err != nil {
		return Reply{}, err
	}
	message := kind.New().Interface()
	if err := proto.Unmarshal(items[1].value, message); err != nil {
		return Reply{}, err
	}
	reply.Message = message
	return reply, nil
}

func decodeField(data []byte) (field Field, ok bool) {
	items := parse(data)
	for _, it := range items {
		switch it.number {
		case 1:
			field.Name = string(it.value)
		case 2:
			field.Values = append(field.Values, string(it.value))
		case 3:
			field.Trailer = !it.isZero()
		case 4:
			field.Replaces = !it.isZero()
		default:
		}
	}
	return field, field.Name != ""
}

// responseType returns the type of that name or, if a deploy has renamed it or it was
// never generated, the type that the method returns.
func responseType(name protoreflect.FullName, schema protoreflect.MethodDescriptor) (protoreflect.MessageType, error) {
	if kind, err := protoregistry.GlobalTypes.FindMessageByName(name); err == nil {
		return kind, nil
	}
	if schema == nil {
		return nil, fmt.Errorf("neither the type %s nor the method is in the protobuf registry, so a replay cannot be decoded", name)
	}
	if kind, err := protoregistry.GlobalTypes.FindMessageByName(schema.Output().FullName()); err == nil {
		return kind, nil
	}
	return dynamicpb.NewMessageType(schema.Output()), nil
}
