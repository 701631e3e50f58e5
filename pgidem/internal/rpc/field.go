package rpc

import (
	"context"
	"fmt"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

const defaultKeyField = "request_id"

// likelyKeyFields are names that APIs give to a key.
var likelyKeyFields = []protoreflect.Name{
	"idempotency_key", "idempotency_token", "idempotency_id", "client_token", "client_request_token", "client_request_id",
	"idempotencyKey", "idempotencyToken", "clientToken", "requestId",
}

// keyFieldName returns the name of the field that is to hold method's key, or "" for none.
func (c *Config) keyFieldName(method string) string {
	if c.KeyField == nil {
		return defaultKeyField
	}
	return c.KeyField(method)
}

// stringField returns the field of that name if it can hold a key, or nil.
func stringField(request protoreflect.MessageDescriptor, name string) protoreflect.FieldDescriptor {
	field := request.Fields().ByName(protoreflect.Name(name))
	if field != nil && field.Kind() == protoreflect.StringKind && !field.IsList() {
		return field
	}
	return nil
}

// checkKeyField returns an error if name, which has given no field, is likely to be a mistake.
// The default name is not one: it is what a KeyField returns for the methods that it leaves alone.
func checkKeyField(method, name string) error {
	if name == "" || name == defaultKeyField {
		return nil
	}
	return fmt.Errorf(`Config.KeyField: the request of %s has no top-level string field %q; `+
		`return its name as in the .proto file, or "" for metadata alone`, method, name)
}

// warnOfFields logs where a client may take a field for its key, and the server does not.
func (s *Server) warnOfFields(ctx context.Context, method string, request proto.Message, key callKey) {
	if request == nil {
		return
	}
	m := request.ProtoReflect()
	fields := m.Descriptor().Fields()
	switch {
	case key.field != nil || key.fieldName == "":
	case fields.ByName(protoreflect.Name(key.fieldName)) != nil:
		s.warnOnce(ctx, method, key.fieldName+" is not a string, so it is no idempotency key; "+
			"make it one, or have clients send "+KeyHeader+" metadata")
	case s.cfg.KeyField != nil:
		s.warnOnce(ctx, method, "the request has no field "+key.fieldName+", so only metadata can carry its idempotency key; "+
			`have Config.KeyField return the right name, or ""`)
	}
	if s.cfg.KeyField != nil {
		return
	}
	for _, name := range likelyKeyFields {
		field := fields.ByName(name)
		if field == nil || !m.Has(field) {
			continue
		}
		outer, _ := Key(ctx)
		if value := m.Get(field).String(); value != key.value && value != outer.Value {
			s.warnOnce(ctx, method, "the field "+string(name)+" is not read as the idempotency key, so a retry may run again; "+
				"set Config.KeyField, to name it if it is a string that holds the key")
		}
	}
}
