package rpc

import (
	"context"
	"fmt"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// ExactFingerprint returns the form of request.
func ExactFingerprint(request proto.Message) []byte { return formOf(request, nil) }

// fingerprint returns what tells request from others, apart from key, which may be nil.
func (s *Server) fingerprint(ctx context.Context, request proto.Message, key protoreflect.FieldDescriptor) ([]byte, error) {
	if s.cfg.Fingerprint == nil {
		return formOf(request, key), nil
	}
	request = copyOf(request) // the handler still needs all of it
	if m := request.ProtoReflect(); key != nil && m.Has(key) {
		m.Clear(key)
	}
	value, err := s.cfg.Fingerprint(ctx, request)
	if err != nil {
		return nil, fmt.Errorf("Config.Fingerprint: %w", err)
	}
	return value, nil
}

// copyOf goes by the wire format where it can, since proto.Clone drops a float that is -0.
func copyOf(request proto.Message) proto.Message {
	copied := request.ProtoReflect().New().Interface()
	if data, err := proto.Marshal(request); err != nil || proto.Unmarshal(data, copied) != nil || !proto.Equal(copied, request) {
		return proto.Clone(request)
	}
	return copied
}
