package rpc

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/pgidem/idempotency/pgidem"
	"github.com/pgidem/idempotency/pgidem/internal/keyheader"
	"github.com/pgidem/idempotency/pgidem/internal/protocol"
)

// The names in metadata.
const (
	KeyHeader    = "idempotency-key"
	ReplayHeader = "idempotent-replayed"
)

const keyFieldName = "request_id"

// Key returns the key of the call that ctx belongs to.
func Key(ctx context.Context) (key pgidem.Key, ok bool) {
	if a := protocol.Served(ctx); a != nil {
		key = pgidem.Key(a.Key)
	}
	return key, key.Value != ""
}

// Skips reports whether call is to pass through untouched, for having no key.
func (s *Server) Skips(ctx context.Context, call Call) bool {
	if !s.cfg.SkipKeyless {
		return false
	}
	value, err := s.keyValue(ctx, &call, asProto(call.Request))
	return err == nil && value == ""
}

// keyField returns the field of a request that holds its key, or nil.
func keyField(request protoreflect.MessageDescriptor) protoreflect.FieldDescriptor {
	if field := request.Fields().ByName(keyFieldName); field != nil && field.Kind() == protoreflect.StringKind && !field.IsList() {
		return field
	}
	return nil
}

// keyValue returns the key that call carries, or "" if it has none. request may be nil.
func (s *Server) keyValue(ctx context.Context, call *Call, request proto.Message) (string, error) {
	value, err := headerKey(call.Keys)
	if err == nil {
		switch inField := s.fieldKey(ctx, call.Method, request); {
		case inField == "":
		case value != "" && value != inField:
			err = errors.New(keyFieldName + " and the " + KeyHeader + " metadata differ")
		default:
			value, err = inField, protocol.CheckValue(inField)
		}
	}
	switch {
	case err != nil:
		return "", badRequest("IDEMPOTENCY_KEY_INVALID", fmt.Sprintf("The idempotency key is invalid: %v.", err))
	case value == "" && s.cfg.RequireKey:
		return "", badRequest("IDEMPOTENCY_KEY_MISSING", "An idempotency key is required, in "+keyFieldName+" or the "+KeyHeader+" metadata.")
	}
	return value, nil
}

func (s *Server) fieldKey(ctx context.Context, method string, request proto.Message) string {
	if request == nil {
		return ""
	}
	m := request.ProtoReflect()
	if field := keyField(m.Descriptor()); field != nil {
		if m.Has(field) { // a default of proto2's would be the key of every call
			return m.Get(field).String()
		}
	} else if m.Descriptor().Fields().ByName(keyFieldName) != nil {
		if _, seen := s.warned.LoadOrStore(method, true); !seen {
			s.Logger().WarnContext(ctx, s.name+": "+keyFieldName+" is not a string, so it is no idempotency key; "+
				"make it one, or have clients send "+KeyHeader+" metadata", "method", method)
		}
	}
	return ""
}

// headerKey returns the one key that all values of the metadata spell, or "" if there
// are no values.
func headerKey(values []string) (string, error) {
	if len(values) == 0 {
		return "", nil
	}
	key, err := keyheader.Parse(values)
	if err != nil {
		return "", err
	}
	return key, protocol.CheckValue(key)
}
