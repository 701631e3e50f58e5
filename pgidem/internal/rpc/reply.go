package rpc

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/protoadapt"
)

// A Reply is what a handler answered.
type Reply struct {
	// Message is whatever the framework's codec takes. In a replay it is a proto.Message.
	Message  any
	Metadata []Field
	// Err is the handler's error, for the client as it is, and Status what the client will see of
	// that. The replay of a refusal has only Status.
	Err    error
	Status *status.Status
	// Replayed is true if the handler did not run.
	Replayed bool
}

// toStore returns the response, or the status of an error.
func (r Reply) toStore() any {
	if r.Err != nil {
		return r.Status
	}
	return r.Message
}

// A Field is a header or a trailer that the handler set.
type Field struct {
	// Name is in lower case.
	Name string
	// Values are bytes, not base64, if Name ends in "-bin".
	Values  []string
	Trailer bool
	// Replaces is true if the handler overwrote or deleted what an outer interceptor had set.
	Replaces bool
}

// IsBinary reports whether metadata of that lower-case name is base64 on the wire.
func IsBinary(name string) bool { return strings.HasSuffix(name, "-bin") }

// neverStored are cookies, and the names that belong to a connection or to a protocol.
var neverStored = []string{
	"set-cookie", "set-cookie2", "connection", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade",
	"accept-encoding", "content-encoding", "content-length", "content-type", "date", ReplayHeader,
}

func (f Field) isStored() bool {
	return !slices.Contains(neverStored, f.Name) && !slices.ContainsFunc([]string{":", "grpc-", "connect-", "proxy-"},
		func(prefix string) bool { return strings.HasPrefix(f.Name, prefix) })
}

// check refuses what HTTP/2 does not carry: the client would see an error after the commit.
func (f Field) check() error {
	if f.Name == "" || strings.ContainsFunc(f.Name, func(r rune) bool {
		return r <= ' ' || r > '~' || r >= 'A' && r <= 'Z' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, r)
	}) {
		return fmt.Errorf("%q is not a name for metadata", f.Name)
	}
	for _, value := range f.Values {
		if !IsBinary(f.Name) && strings.ContainsFunc(value, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f }) {
			return fmt.Errorf(`the metadata %s has a control character; only a name that ends in "-bin" takes any bytes`, f.Name)
		}
	}
	return nil
}

// asProto returns message if it is a protobuf message of either API, or nil.
func asProto(message any) proto.Message {
	switch m := message.(type) {
	case protoadapt.MessageV2:
		return m
	case protoadapt.MessageV1:
		return protoadapt.MessageV2Of(m)
	}
	return nil
}

// marshal returns the bytes of reply's message. It runs before the commit, and fails
// where sending would fail after it.
func (s *Server) marshal(call *Call, reply Reply, unstored bool) ([]byte, error) {
	for _, field := range reply.Metadata {
		if field.isStored() {
			if err := field.check(); err != nil {
				return nil, err
			}
		}
	}
	if err := s.checkMetadataSize(call, reply.Metadata); err != nil {
		return nil, err
	}
	message := asProto(reply.toStore())
	switch {
	case reply.toStore() == nil:
		return nil, errors.New("the handler returned neither a response nor an error")
	case message == nil && unstored:
		return nil, nil
	case message == nil:
		return nil, fmt.Errorf("the response, a %T, is not a protobuf message and cannot be stored", reply.Message)
	}
	data, err := proto.Marshal(message)
	if err != nil {
		return nil, fmt.Errorf("marshal the response: %w", err)
	}
	if int64(len(data)) > s.cfg.MaxResponseBytes {
		return nil, fmt.Errorf("the response is %d bytes, over Config.MaxResponseBytes of %d", len(data), s.cfg.MaxResponseBytes)
	}
	if call.JSON {
		if _, err := protojson.Marshal(message); err != nil {
			// Its text may quote the response, and is bound for a log.
			return nil, errors.New("the response has no JSON form, as with an Any of an unknown type, a Timestamp out of range or a Value that is NaN")
		}
	}
	return data, nil
}
